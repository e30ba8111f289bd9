"""All that an earlier release stored otherwise, migrated once, on loading.

Every release up to run folder format 1 and checkpoint format 4 called itself 0.1.0, so what such a
file lacks tells its age. The values here are history: they must not follow today's defaults or
wording. The last section keeps released names working.
"""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Collection, Mapping
from enum import StrEnum, auto
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from premov.nesting import parse_yaml
from premov.notes import Code
from premov.resources import CONF

if TYPE_CHECKING:
    import pandas as pd


# Settings

# Each setting that a stored config may lack, with the value that premov then behaved as.
_ADDED_SETTINGS: dict[str, Any] = {
    "preprocess": {"align": "none", "fill_in": False, "inputs": "eeg", "checks": True},
    "split": {
        "test_fraction": 0.2,
        "n_folds": 5,
        "shuffle": False,
        "repeats": 1,
        "by": "trial",
        "val_subjects": False,
        "train_minutes": None,
    },
    "window": {"gap_ms": 0.0},
    "classify": {"enabled": None},
    "include_rest": False,
    "pool": False,
    "refit": None,
    "augment": None,
    "ensemble": 1,
    "device": {"enabled": False, "low": None, "high": None, "max_speed": None},
    "adapt": {"freeze": None, "lr": None},
}
_ADDED_GROUPS = {  # whose keys depend on their class, so that none is added to a stored one
    "optimizer": {
        "name": "adamw",
        "_target_": "torch.optim.AdamW",
        "lr": None,
        "weight_decay": None,
    },
    "scheduler": {"name": "none"},
    "loss": {"name": "mse", "_target_": "torch.nn.MSELoss"},
}
_ADDED_TUNE_KEYS = {
    "scope": "subject",
    "metric": None,
    "timeout_min": None,
    "sampler": {"_target_": "optuna.samplers.TPESampler"},
    "pruner": None,
    "legacy": True,
}
_PLAIN_NETWORKS = ("premovnet_mlp", "premovnet_cnn_lstm", "mlr_gradient")
_RECIPE_OF_0_1 = {"augment": "standard", "scale_output_layer": True}


def run_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Complete the config of a run or a study with the settings that were added since."""
    config = copy.deepcopy(dict(stored))
    for key, added in copy.deepcopy(_ADDED_SETTINGS | _ADDED_GROUPS).items():
        value = config.setdefault(key, added)
        if key in _ADDED_SETTINGS and isinstance(added, dict) and isinstance(value, dict):
            config[key] = value | {name: v for name, v in added.items() if name not in value}
    if "search" in config or "tune" in config:
        config["tune"] = copy.deepcopy(_ADDED_TUNE_KEYS) | (config.get("tune") or {})
    if isinstance(config.get("trainer"), dict):
        config["trainer"] = trainer_options(config["trainer"])
    if isinstance(config.get("model"), dict):
        config["model"] = without_mlr_label(model_options(config["model"]))
    if isinstance(data := config.get("data"), dict) and "_target_" not in data:
        config["data"] = copy.deepcopy(_data_defaults(str(data.get("name")))) | data
    return config


def trainer_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Add the keys that came later. The trainer's name once decided ``use_model_recipe``."""
    added = {"whiten": False, "refit_fraction": None}
    return {"use_model_recipe": stored.get("name") != "paper", **added, **stored}


def applied_augment(stored: Any) -> Any:
    """Drop the ``augment`` keys that were beside no ``_target_``, which format 1 ignored."""
    if not isinstance(stored, dict) or "_target_" in stored:
        return stored
    return {
        key: applied_augment(value)
        for key, value in stored.items()
        if key == "name" or "_target_" in str(value)
    }


def trainer_name_warning(name: str, use_model_recipe: bool) -> str:
    """Return a warning for a copy of the old ``paper`` preset, which now inherits the recipe."""
    if name != "paper" or not use_model_recipe:
        return ""
    return (
        "trainer.name=paper is only a label, so this network gets its recipe and a refit. To train "
        "as in the paper, add trainer.use_model_recipe=false."
    )


def model_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Add the training recipe that was once part of the PreMovNets' code."""
    if _is_plain_network(stored) and "recipe" not in stored:
        return {**stored, "recipe": dict(_RECIPE_OF_0_1)}
    return dict(stored)


def without_mlr_label(model: Mapping[str, Any]) -> dict[str, Any]:
    """Name a class after itself, if ``+model._target_=`` has left it the default model's name."""
    if model.get("name") != "mlr" or not isinstance(model.get("_target_"), str):
        return dict(model)
    return {**model, "name": model["_target_"].rpartition(".")[2]}


def changed_preset(stored: Mapping[str, Any], config: Mapping[str, Any]) -> str:
    """Return how to get the ``stored`` run's model again, if its preset has changed since."""
    if "lengths_s" not in config["model"].keys() - stored.get("model", {}).keys():
        return ""
    return (
        "This network's preset has changed since. To go on with the old one, add "
        'window.lag_ms=990 "~model.lengths_s" "~model.reads_hz" and the preprocess.band_hz of that '
        "config.yaml. For the new one, choose another folder."
    )


def _is_plain_network(options: Mapping[str, Any]) -> bool:
    is_external = options.keys() & {"_target_", "class_digest", "module", "network"}
    return options.get("name") in _PLAIN_NETWORKS and not is_external


@cache
def _data_defaults(source: str) -> dict[str, Any]:
    """Read the preset of a built-in dataset. A new key's default there is the old behaviour."""
    for file in (CONF / "data").glob("*.yaml"):
        if file.stem == source:
            preset = yaml.safe_load(file.read_text("utf-8"))
            unstored = ("defaults", "checks", "repair")  # the last two are stored only when set
            return {key: value for key, value in preset.items() if key not in unstored}
    return {}


# Run folders


class Legacy(StrEnum):
    """How an old run was made differently, which no migration can undo."""

    NO_RECIPE = auto()  # its network had no augmentation, scaled output layer or refit
    CLEANED_ON_ALL_EEG = auto()  # a left-out subject's cleaning saw more than their first minute
    AUDIT_WITHOUT_CONDITIONS = auto()  # which gave no cautions either
    AUDIT_WITHOUT_LEAST_R = auto()  # a verdict needed significance alone


_READS_OF_0_1 = {
    "long_ridge": "each channel's means over stretches of its past",
    "fusion_net": "each channel's means and band power over stretches of the last 4 s",
    **dict.fromkeys(("kalman", "causal_net", "fbcsp"), "a window of EEG, and its own memory"),
}


def run_manifest(stored: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Complete a ``run.json`` of format 1 from the other files in its ``folder``."""
    if stored["format"] > 1:
        return dict(stored)
    manifest = {key: value for key, value in stored.items() if value is not None}
    legacy = []
    if "reads" not in manifest and (folder / "results.csv").exists():
        is_network = (folder / "curves.csv").exists()
        manifest["reads"] = _READS_OF_0_1.get(_model_name(folder / "config.yaml"), "")
        manifest["refitted"] = not is_network
        legacy.append(Legacy.CLEANED_ON_ALL_EEG)
        if is_network:
            legacy.append(Legacy.NO_RECIPE)
    if (folder / "audit.csv").exists():
        with (folder / "audit.csv").open(encoding="utf-8", errors="replace") as file:
            columns = file.readline().strip().split(",")
        if "cautions" not in columns:
            legacy.append(Legacy.AUDIT_WITHOUT_CONDITIONS)
        if "r_eyes_replaced" not in columns:
            legacy.append(Legacy.AUDIT_WITHOUT_LEAST_R)
    return manifest | {"legacy": legacy}


def _model_name(file: Path) -> str:
    try:
        return str(parse_yaml(file.read_text("utf-8"), file)["model"]["name"])
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):
        return ""  # RunFolder.config reports the damage


# Version 0.1.0 stored sentences and no codes. These match its "item: reason" for each note that
# code reads, and a group is a field.
_NOTES_OF_0_1 = {
    Code.CHANNELS_INTERPOLATED: r"(?P<channels>.*): missing or bad, and filled in from .*",
    Code.CHANNEL_FAILS_LATER: r"(?P<channels>.*): missing or bad, and filled in where .*",
    Code.EPOCH_SPAN: r"epoch: (?P<start_s>\S+) to (?P<stop_s>\S+) s",
    Code.EOG_REGRESSION_SKIPPED: r"EOG regression: skipped.*",
    Code.ICA_SKIPPED: r"ICA eye removal: skipped.*",
    Code.SAMPLES_NEAR_HELD_OUT: r"training samples too near a held-out trial: .*",
    Code.HELD_OUT_READS_TRAINING: r"The training trials: .* window from the (?P<split>\w+) .*",
    Code.TRAINING_READS_VALIDATION: r"The training trials: .* out of the validation trials.*",
    Code.AUGMENTATION: r"augmentation: (?P<transforms>.*)",
    Code.FROZEN_LAYERS: r"layers that stay as in the source: (?P<layers>.*)",
    Code.FIXED_EPOCHS: r"epochs, of which the last was kept: (?P<n_epochs>\d+)",
    Code.NO_DETECTOR: r"No detector of rest: .*",
    Code.CONSTANT_TARGET: r"(?P<target>.*): the target is constant .*r is NaN",
    Code.CONSTANT_OUTPUT: r"(?P<target>.*): the decoder's output is constant, so r is NaN",
    Code.TIME_COURSE_SKIPPED: r"The accuracy over time: skipped.*",
    Code.BLOCK_SPLIT_SKIPPED: r"The split by block: skipped.*",
    Code.TRAINED_ON_TEST: r"Not held out: .*",
    Code.PREPROCESSING_UNKNOWN: r"The decoder: It does not record how .*",
    Code.NO_ALIGNMENT: r"The decoder: This decoder is aligned to nobody.*",
    Code.SOURCE_KEPT: r"The source for (?P<subject>.*): it was kept unchanged: (?P<cause>.*)",
}
_NUMERIC_FIELDS = {"start_s": float, "stop_s": float, "n_epochs": int}


def notes_table(stored: pd.DataFrame) -> pd.DataFrame:
    """Add the columns ``code`` and ``fields`` to a ``notes.csv`` that lacks them."""
    if stored.empty or "code" in stored:
        return stored
    coded = [_note_code(f"{row.item}: {row.reason}") for row in stored.itertuples()]
    return stored.assign(code=[code for code, _ in coded], fields=[fields for _, fields in coded])


def _note_code(sentence: str) -> tuple[str, str]:
    for code, pattern in _NOTES_OF_0_1.items():
        if match := re.fullmatch(pattern, sentence, re.DOTALL):
            fields = {k: _NUMERIC_FIELDS.get(k, str)(v) for k, v in match.groupdict().items()}
            return str(code), json.dumps(fields)
    return "", "{}"


# Checkpoints and exports

# What stands in for the keys that a checkpoint format lacks.
_LACKS: dict[int, dict[str, Any]] = {4: {"cap": None, "rename": {}}}
_LACKS[3] = _LACKS[4] | {"probe": None, "ensemble": 1}
_LACKS[2] = _LACKS[3] | {"rest_tested": False, "warning": ""}
_LACKS[2] |= dict.fromkeys(("eeg_range", "limits", "detection"))
_LACKS[1] = _LACKS[2] | {"gap": 0, "trained_with": {}, "trained_on": []}
_DECODER_WARNINGS_OF_0_1 = {
    Code.NO_ALIGNMENT: "This decoder is aligned to nobody.",
    Code.POOR_DETECTOR: "The detector of rest is poor:",
}
_EXPORT_DEFAULTS = {"rename": {}, "for_device": False, "warning": "", "reason": "", "offset": None}
_EXPORT_DEFAULTS |= {"checks": True}


def checkpoint(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate a checkpoint's content to format 5."""
    if stored["format"] >= 5:
        return dict(stored)
    content = _LACKS.get(stored["format"], {}) | dict(stored)
    if stored["format"] < 4 and _is_plain_network(content["model"]):  # stored without its adapter
        content["weights"] = {f"network.{key}": w for key, w in content["weights"].items()}
    content["model"] = model_options(content["model"])
    content["classifier"] = set(content["units"]) == {"class probability"}
    content["warning_codes"] = [
        str(code) for code, text in _DECODER_WARNINGS_OF_0_1.items() if text in content["warning"]
    ]
    return content


def migrate_state_dict(stored: Mapping[str, Any], expected: Collection[str]) -> Mapping[str, Any]:
    """Unwrap a Lightning checkpoint's weights, as `build_model` once wrapped braindecode's."""
    unwrapped = {key.replace("network.network.", "network.", 1): w for key, w in stored.items()}
    return unwrapped if unwrapped.keys() == set(expected) else stored


def export_attribute(decoder: object, name: str) -> Any:
    """Read an attribute that an old TorchScript file lacks, and which cannot be added to it."""
    return getattr(decoder, name, _EXPORT_DEFAULTS[name])


# Released names


class Renamed:
    """An attribute's released name, which reads and writes its ``new`` one."""

    def __init__(self, new: str) -> None:
        self.new = new

    def __get__(self, instance: object, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self.new)

    def __set__(self, instance: object, value: Any) -> None:
        setattr(instance, self.new, value)


def move_renamed_attributes(subclass: type, base: type) -> None:
    """Move what a subclass defines under a `Renamed` name of ``base`` to the new name."""
    for old, alias in vars(base).items():
        if isinstance(alias, Renamed) and old in vars(subclass):
            setattr(subclass, alias.new, vars(subclass)[old])
            delattr(subclass, old)
