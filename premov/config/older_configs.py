"""Configs that an earlier release stored, completed so that they compare with today's."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from typing import Any

import yaml

from premov.config.settings import Settings
from premov.config.sources import CONF
from premov.config.typed import plain
from premov.storage.run_folder import Manifest


def with_newer_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config, with the default of each setting that has been added since it was written.

    So the default of a new setting must be what premov did before it had that setting.
    """
    completed = _with_defaults(config, Settings)
    if isinstance(data := config.get("data"), Mapping) and "_target_" not in data:
        completed["data"] = _data_defaults(data.get("name")) | dict(data)
    return completed


def with_newer_facts(manifest: Manifest, model: str, was_solved: bool) -> Manifest:
    """A stored manifest, with what an earlier release knew from the ``model``'s name alone."""
    if manifest.reads is not None:
        return manifest
    reads = {
        "long_ridge": "each channel's means over stretches of its past",
        "fusion_net": "each channel's means and band power over stretches of the last 4 s",
    }
    reads |= dict.fromkeys(("kalman", "causal_net", "fbcsp"), "a window of EEG, and its own memory")
    return replace(manifest, reads=reads.get(model, ""), refitted=was_solved, on_crops=False)


def _data_defaults(source: object) -> dict[str, Any]:
    """The keys in the preset of one of premov's own sources."""
    for file in (CONF / "data").glob("*.yaml"):
        if file.stem == source:
            preset = yaml.safe_load(file.read_text("utf-8"))
            return {key: value for key, value in preset.items() if key != "defaults"}
    return {}


def _with_defaults(config: Mapping[str, Any], group: type) -> dict[str, Any]:
    completed = dict(config)
    for setting in fields(group):
        if setting.name in config:
            if isinstance(setting.type, type) and is_dataclass(setting.type):
                completed[setting.name] = _with_defaults(config[setting.name], setting.type)
        elif setting.default is not MISSING:
            completed[setting.name] = plain(setting.default)
        # An empty default is a holder of further keys, such as Training.extra, and not a key.
        elif setting.default_factory is not MISSING and (default := setting.default_factory()):
            completed[setting.name] = plain(default)
    return completed
