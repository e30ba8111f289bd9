"""The named presets in ``conf/`` and ``experiments/``, for Python callers who have no Hydra."""

from pathlib import Path
from typing import Any

import yaml

from premov.settings import Settings
from premov.typed import unknown

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF, EXPERIMENTS = _ROOT / "conf", _ROOT / "experiments"


def configure(**choices: str) -> Settings:
    """The settings that ``premov train`` has with these choices of preset.

    For example ``configure(data="iackd", model="ridge", split="kfold")``. ``data`` only picks the
    recipe that suits that source. Change single keys with `Settings.replace`.
    """
    config = yaml.safe_load((CONF / "config.yaml").read_text(encoding="utf-8"))
    del config["hydra"]
    chosen = {g: name for entry in config.pop("defaults")[1:] for g, name in entry.items()}
    chosen = {group: name for group, name in chosen.items() if "hydra" not in group}
    for group in choices.keys() - chosen.keys():
        raise unknown("group of presets", group, list(chosen))
    brought: dict[str, str] = {}
    presets = []
    for group, default in reversed(chosen.items()):  # a later group overrides an earlier one
        if name := choices.get(group, brought.get(group, default)):
            presets += _read(group, name, brought)
    for preset in reversed(presets):
        _merge(config, preset)
    return Settings.from_plain(config)


def search_space(model: str) -> dict[str, Any]:
    """The space in ``conf/search`` for the model of that name."""
    config: dict[str, Any] = {}
    for preset in reversed(_read("search", model, {})):
        _merge(config, preset)
    return dict(config["search"])


def _read(group: str, name: str, brought: dict[str, str]) -> list[dict[str, Any]]:
    """A preset and then its bases. The presets that it asks for are added to ``brought``."""
    folder = EXPERIMENTS if group == "experiment" else CONF / group
    if name not in (names := sorted(file.stem for file in folder.glob("*.yaml"))):
        raise unknown(f"{group} preset", name, names)
    text = (folder / f"{name}.yaml").read_text(encoding="utf-8")
    content = yaml.safe_load(text)
    defaults = content.pop("defaults", [])
    content.pop("hydra", None)
    presets = [content if text.startswith("# @package _global_") else {group: content}]
    for entry in reversed(defaults):
        if isinstance(entry, dict):
            for key, choice in entry.items():
                brought.setdefault(key.removeprefix("override /").partition("@")[0], choice)
        elif entry != "_self_":
            presets += _read(group, entry, brought)
    return presets


def _merge(config: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(config.get(key), dict):
            _merge(config[key], value)
        else:
            config[key] = value
