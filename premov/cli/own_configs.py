"""A user's ``--config-dir`` and ``--config-name``. Hydra says nothing of what it passes over."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import Container, DictConfig, OmegaConf

from premov.config.presets import configure, preset_names
from premov.config.source_keys import FIXED
from premov.config.sources import CONF
from premov.config.typed import plain
from premov.errors import PremovError
from premov.shell import quoted

log = logging.getLogger("premov")
_LABELLED = ("preprocess", "trainer", "optimizer", "loss", "augment")  # name decides nothing there


def main_file(folder: Path | None, name: str | None, command: str) -> Path | None:
    """The user's main config, if they name one. Hydra reads premov's file of a name, not theirs."""
    if folder is None or folder.resolve() == CONF:
        return None
    if (folder / "run.json").is_file():
        raise PremovError(
            f"{folder} is a run, and not a folder of presets. To repeat it: premov rerun "
            f"{quoted(folder)}"
        )
    file = folder / f"{name.removesuffix('.yaml')}.yaml" if name else None
    for ours in sorted(CONF.rglob("*.yaml")):
        if (theirs := folder / ours.relative_to(CONF)).is_file():
            hidden = f"{theirs} is not read, since premov has one of that name. Rename it"
            if theirs == file:
                raise PremovError(f"{hidden}, and begin it with defaults: [{command}, _self_].")
            log.warning("%s.", hidden)
    return file if file and file.is_file() else None


def check_main_config(file: Path, composed: DictConfig, words: Sequence[str], command: str) -> None:
    """Refuse, or point out, the keys of ``file`` and of ``words`` that would have no effect."""
    own, config = _unresolved(OmegaConf.load(file)), _unresolved(composed)
    defaults = own.pop("defaults", [])
    typed = dict(word.lstrip("+~").partition("=")[::2] for word in words)
    lost = [key for key in _differing(own, config) if not any(_overlap(key, t) for t in typed)]
    if lost and "_self_" in defaults:
        cause = f"{file} sets {', '.join(lost[:6])}, but what follows _self_ in its defaults wins"
        if any(isinstance(entry, str) for entry in defaults[defaults.index("_self_") + 1 :]):
            raise PremovError(f"{cause}. Put _self_ last.")
        log.warning("%s.", cause)
    for group, choice in composed.hydra.runtime.choices.items():
        keys = own.get(group)
        if not isinstance(keys, dict) or (name := keys.get("name")) in (None, choice):
            continue
        remedy = f"Replace that key by 'override {group}: {name}' in its defaults, before _self_."
        if group in typed and config[group].get("name") == name:
            raise PremovError(
                f"{file} sets {group}.name, which wins over {group}={typed[group]}. {remedy}"
            )
        if group in _LABELLED and name in preset_names(group):
            preset = plain(getattr(configure(**{group: name}), group))
            if {key.partition(".")[0] for key in _differing(preset, config[group])} - keys.keys():
                raise PremovError(f"{file} sets {group}.name, which is only a label. {remedy}")
    if fixed := [key for key in FIXED.get(command, ()) if key in own]:
        log.warning("The source decides %s, and not %s.", ", ".join(fixed), file)


def _unresolved(config: Container) -> dict[Any, Any]:
    content = OmegaConf.to_container(config)
    assert isinstance(content, dict)
    return content


def _differing(wanted: Mapping[str, Any], found: Mapping[Any, Any]) -> Iterator[str]:
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(found.get(key), dict):
            yield from (f"{key}.{inner}" for inner in _differing(value, found[key]))
        elif value != "???" and found.get(key) != value:
            yield key


def _overlap(one: str, other: str) -> bool:
    return all(a == b for a, b in zip(one.split("."), other.split("."), strict=False))
