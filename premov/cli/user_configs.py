"""A user's own presets and overrides: which keys they set, and which Hydra would silently drop."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf

from premov.config.presets import configure, preset_names, search_order, shadowed_presets
from premov.config.source_keys import FIXED
from premov.config.typed import dotted_keys, plain
from premov.errors import PremovError
from premov.resources import CONF
from premov.shell import quoted

log = logging.getLogger("premov")
# In these groups, ``name`` is only a label.
_LABELLED = ("preprocess", "trainer", "optimizer", "loss", "augment")


def overridden_keys(loader: ConfigLoader, hydra_config: HydraConf) -> list[str]:
    """List the keys that a job's overrides, or the user's presets that it has chosen, set."""
    words = list(hydra_config.overrides.task)
    keys: set[str] = set()
    for override in OverridesParser.create().parse_overrides(words):
        is_group = override.key_or_group in hydra_config.runtime.choices
        if isinstance(value := override.value(), dict) or not (is_group or override.is_delete()):
            keys.update(dotted_keys({override.key_or_group: value}))
    for file, package in _user_presets(loader, hydra_config):
        if isinstance(preset := OmegaConf.to_container(OmegaConf.load(file)), dict):
            values = {str(key): value for key, value in preset.items() if key != "defaults"}
            keys.update(dotted_keys({package: values} if package else values))
    return sorted(keys)


def _user_presets(
    loader: ConfigLoader, hydra_config: HydraConf
) -> Iterator[tuple[Path, str | None]]:
    """Yield each of the user's files in the job's defaults list, with the package that it fills."""
    sources = hydra_config.runtime.config_sources
    folders = [Path(hydra_config.runtime.cwd, s.path) for s in sources if s.schema == "file"]
    if folders == [CONF]:
        return
    words = [*hydra_config.overrides.hydra, *hydra_config.overrides.task]
    defaults = loader.compute_defaults_list(hydra_config.job.config_name, words, RunMode.RUN)
    for default in defaults.defaults:
        name = f"{default.config_path.removesuffix('.yaml')}.yaml"
        folder = next((folder for folder in folders if (folder / name).is_file()), CONF)
        if folder != CONF:
            yield folder / name, default.package


def check_config_dir(folder: Path, config_name: str | None, command: str) -> None:
    """Point out the user's files that Hydra skips, because premov has one of the same name."""
    if folder.resolve() == CONF:
        return
    if (folder / "run.json").is_file():
        raise PremovError(
            f"{folder} is a run, and not a folder of presets. To repeat it: premov rerun "
            f"{quoted(folder)}"
        )
    for file in shadowed_presets(folder) if search_order(folder)[0] == CONF else ():
        if file == _preset_file(folder, config_name):
            raise PremovError(
                f"{_shadowed(file)}, and begin it with defaults: [{command}, _self_]."
            )
        log.warning("%s.", _shadowed(file))


def check_user_presets(
    folder: Path, composed: DictConfig, overrides: Sequence[str], command: str
) -> None:
    """Refuse a chosen experiment or main config of the user's that would not take effect."""
    if folder.resolve() == CONF:
        return
    experiment = composed.hydra.runtime.choices.get("experiment")
    file = _preset_file(folder / "experiment", experiment)
    if file and experiment in preset_names("experiment") and search_order(folder)[0] == CONF:
        raise PremovError(f"{_shadowed(file)}.")
    name = composed.hydra.job.config_name
    if (file := _preset_file(folder, name)) and not _preset_file(CONF, name):
        _check_main_config(file, composed, overrides, command)


def _preset_file(folder: Path, name: object) -> Path | None:
    file = folder / f"{str(name).removesuffix('.yaml')}.yaml"
    return file if name and file.is_file() else None


def _shadowed(file: Path) -> str:
    return f"{file} is not read, since premov has one of that name. Rename it"


def _check_main_config(
    file: Path, composed: DictConfig, overrides: Sequence[str], command: str
) -> None:
    """Refuse, or point out, the keys of ``file`` and the overrides that would have no effect."""
    written, config = _unresolved(OmegaConf.load(file)), _unresolved(composed)
    defaults = written.pop("defaults", [])
    typed = dict(word.lstrip("+~").partition("=")[::2] for word in overrides)

    lost = [key for key in _differing(written, config) if not any(_overlap(key, t) for t in typed)]
    if lost and "_self_" in defaults:
        cause = f"{file} sets {', '.join(lost[:6])}, but what follows _self_ in its defaults wins"
        if any(isinstance(entry, str) for entry in defaults[defaults.index("_self_") + 1 :]):
            raise PremovError(f"{cause}. Put _self_ last.")
        log.warning("%s.", cause)

    for group, choice in composed.hydra.runtime.choices.items():
        keys = written.get(group)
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

    if fixed := [key for key in FIXED.get(command, ()) if key in written]:
        log.warning("The source decides %s, and not %s.", ", ".join(fixed), file)


def _unresolved(config: Container) -> dict[Any, Any]:
    content = OmegaConf.to_container(config)
    assert isinstance(content, dict)
    return content


def _differing(expected: Mapping[str, Any], actual: Mapping[Any, Any]) -> Iterator[str]:
    for key, value in expected.items():
        if isinstance(value, dict) and isinstance(actual.get(key), dict):
            yield from (f"{key}.{inner}" for inner in _differing(value, actual[key]))
        elif value != "???" and actual.get(key) != value:
            yield key


def _overlap(key: str, other: str) -> bool:
    """Tell whether one of two dotted keys lies within the other."""
    return all(a == b for a, b in zip(key.split("."), other.split("."), strict=False))
