"""The settings that distinguish runs, and the labels made from them for tables and legends."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any

from premov.config.settings import HASHES, NO_EFFECT, REPLICATE, keys_marked

DATA_VERSION = "data_version"
"""A pseudo-setting that separates runs whose data changed while their settings did not."""
MINUTES = "split.train_minutes"
LAG = "window.lag_ms"
TUNED = "tuned"
"""The value of a searched key whose winners differ between subjects, folds or seeds."""

# Runs that differ only in these keys are pooled. data.subjects is not a field of Settings.
POOLED = (*keys_marked(NO_EFFECT), *keys_marked(REPLICATE), "data.subjects", *HASHES)

Flat = Mapping[str, str]  # a run's settings, as `flatten` spells them

# Any other value of these keys changes what the model is, so its label always shows it.
_DEFAULTS = {"ensemble": "1", "pool": "false", MINUTES: "null", "tune": ""}
_TEMPLATES = {
    "ensemble": "ensemble of {}",
    "pool": "pooled",
    "tune": "tuned",
    MINUTES: "{} min",
    LAG: "{} ms window",
    "target": "{}",
    "source": "from {}",
    "adapted_from": "from {}",
}
_MAX_VALUE_LENGTH = 40


class Origin(StrEnum):
    """Where a run's weights came from."""

    TRAINED = auto()
    PRETRAINED = auto()
    ADAPTED = auto()


@dataclass(frozen=True)
class Label:
    """A `family`, and the ``words`` for each setting that sets these runs apart within it."""

    family: str
    words: dict[str, str]
    origin: Origin = Origin.TRAINED

    def text(self, without: Collection[str] = ()) -> str:
        kept = (words for key, words in self.words.items() if words and key not in without)
        return ", ".join([self.family, *kept])


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Flatten a config to command-line spelling: ``model``, ``window.lag_ms``, ``[0.5, 3]``."""
    flat = {}
    for key, value in config.items():
        if (name := f"{prefix}{key}") in POOLED:
            continue
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{name}."))
        else:
            flat[name.removesuffix(".name")] = _spell(value)
    return flat


def differing(runs: Sequence[Mapping[str, str]]) -> list[str]:
    """List the keys that differ, except ``model`` and those implied by their group's preset."""
    values = defaultdict(set)
    for key in {key for run in runs for key in run}:
        for run in runs:
            if "." in key:
                group = key.partition(".")[0]
                # Being tuned implies a search space, as a preset implies its keys.
                preset = run.get("tune" if group == "search" else group)
                values[key, preset].add(run.get(key))
            elif key in run:
                values[key, None].add(run[key])
    return sorted({key for (key, _), seen in values.items() if len(seen) > 1} - {"model"})


def column_name(key: str) -> str:
    """Rename the setting ``target`` (position, speed), which would clash with the column."""
    return "kinematics" if key == "target" else key


def defines_task(key: str) -> bool:
    """Return whether a setting changes what is scored, so that no best is chosen across it."""
    groups = ("data", DATA_VERSION, "target", "split", "classify", "include_rest")
    return key.partition(".")[0] in groups or key == "window.gap_ms"


def natural(text: str) -> tuple[float, str]:
    """Return a sort key that puts 50 before 150."""
    return (float(text) if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", text) else float("inf"), text)


def network(settings: Flat) -> str:
    """Return the model's name, or the class name of a user's or a braindecode network."""
    key = {"custom": "model.module", "braindecode": "model.network"}.get(settings["model"], "")
    return settings[key].rpartition(".")[2] if key in settings else settings["model"]


def origin(settings: Flat) -> Origin:
    if settings["adapted_from"]:
        return Origin.ADAPTED
    return Origin.PRETRAINED if settings["source"] else Origin.TRAINED


def family(settings: Flat) -> str:
    """Return the `network`, prefixed by ``pretrained`` or ``adapted`` where that applies."""
    if origin(settings) is Origin.TRAINED:
        return network(settings)
    return f"{origin(settings)} {network(settings)}"


def shared_keys(label: Label, labels: Sequence[Label]) -> set[str]:
    """Return the settings that a table of ``labels`` can omit, as this whole family shares them."""
    siblings = [other.words for other in labels if other.family == label.family]
    shared = {
        key
        for key, text in label.words.items()
        if all(words.get(key) == text for words in siblings)
    }
    return shared - set(map(column_name, _DEFAULTS))


def label_runs(runs: Sequence[Flat]) -> list[Label]:
    """Label each run. Runs share a label if and only if they are pooled."""
    keys, labels = ["model", *differing(runs)], {}
    for name in dict.fromkeys(map(family, runs)):
        members = {i: run for i, run in enumerate(runs) if family(run) == name}
        varying = differing(list(members.values()))
        if _n_distinct(members.values(), varying) < _n_distinct(members.values(), keys):
            # Different models share this name, such as a user's class called ridge.
            varying = [key for key in keys if _n_distinct(members.values(), [key]) > 1]
        for i, run in members.items():
            unusual = [key for key, usual in _DEFAULTS.items() if run.get(key, usual) != usual]
            named = sorted({*varying, *unusual})
            words = {column_name(key): _describe_setting(key, run, runs) for key in named}
            labels[i] = Label(name, words, origin(run))
    return [labels[i] for i in range(len(runs))]


def _spell(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spell, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _n_distinct(runs: Iterable[Flat], keys: Sequence[str]) -> int:
    return len({tuple(run.get(key, "") for key in keys) for run in runs})


def _describe_setting(key: str, run: Flat, runs: Sequence[Flat]) -> str:
    """Describe a run's value of ``key`` for its label, or return "" if it goes without saying."""
    value, short_key = run.get(key, ""), key.removeprefix("model.").removeprefix("options.")
    if value in ("", TUNED, _DEFAULTS.get(key)):
        return "all data" if value and key == MINUTES else ""
    if len(value) > _MAX_VALUE_LENGTH:  # such as every channel's name, which the report spells out
        values = list(dict.fromkeys(other[key] for other in runs if other.get(key)))
        return f"{short_key} #{values.index(value) + 1}"
    return _TEMPLATES[key].format(value) if key in _TEMPLATES else f"{short_key}={value}"
