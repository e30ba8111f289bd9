"""The named presets in ``conf/`` and ``experiments/``, composed by Hydra for Python callers."""

import threading
from copy import deepcopy
from functools import lru_cache
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from premov.config.settings import Settings
from premov.config.sources import CONF, EXPERIMENTS, config_loader
from premov.config.typed import unknown

_HYDRA = threading.Lock()  # its parser and its registries are shared by all threads


def configure(**choices: str | type) -> Settings:
    """Make the settings that ``premov train`` has with these presets.

    Args:
        **choices: A preset for each group, as in ``configure(model="ridge", split="kfold")``.
            ``data`` only picks the recipe that suits that source. ``model`` may also be an
            ``nn.Module`` class of your own.

    Change single keys with `Settings.replace`.
    """
    groups = {file.parent.name for file in CONF.glob("*/*.yaml")} - {"search"} | {"experiment"}
    for group in choices.keys() - groups:
        raise unknown("group of presets", group, sorted(groups))
    own = {"model": choices.pop("model")} if isinstance(choices.get("model"), type) else {}
    overrides = [f"{group}={_known(group, name)}" for group, name in choices.items() if name]
    return Settings.from_plain(_compose("config", overrides) | own)


def search_space(model: str) -> dict[str, Any]:
    """The space in ``conf/search`` for the model of that name."""
    return dict(_compose(f"search/{_known('search', model)}", [])["search"])


def data_preset(name: str) -> dict[str, Any]:
    """The ``data`` keys that ``data=name`` gives."""
    return dict(_compose("config", [f"data={_known('data', name)}"])["data"])


def preset_names(group: str) -> list[str]:
    folder = EXPERIMENTS if group == "experiment" else CONF / group
    return sorted(file.stem for file in folder.glob("*.yaml"))


def job_config(config: DictConfig) -> dict[str, Any]:
    """A composed config as plain values, resolved and without Hydra's own keys."""
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    content = OmegaConf.to_container(job, resolve=True)
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def _known(group: str, name: object) -> str:
    if name not in (names := preset_names(group)):
        raise unknown(f"{group} preset", name, names)
    return str(name)


def _compose(primary: str, overrides: list[str]) -> dict[str, Any]:
    """Composing takes a tenth of a second, so it is remembered until a preset is edited."""
    files = [*CONF.rglob("*.yaml"), *EXPERIMENTS.glob("*.yaml")]
    edited = max(file.stat().st_mtime_ns for file in files)
    with _HYDRA:
        return deepcopy(_composed(primary, tuple(overrides), edited))


@lru_cache(maxsize=256)
def _composed(primary: str, overrides: tuple[str, ...], edited: int) -> dict[str, Any]:
    loader = config_loader(within_application=True)
    return job_config(loader.load_configuration(primary, list(overrides), RunMode.RUN))
