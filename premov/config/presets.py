"""The presets in ``conf/``, composed without Hydra's global state.

``hydra.compose`` needs the global Hydra, which a user's own ``@hydra.main`` may be holding, and it
refuses a sweep's overrides. So this module, and no other, builds a loader from Hydra's internals.
"""

import logging
import threading
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins import structured_config_source
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from premov.config.settings import Settings, TrainerSettings
from premov.config.typed import unknown
from premov.errors import PremovError
from premov.nesting import check_yaml
from premov.resources import CONF

log = logging.getLogger("premov")
_HYDRA_LOCK = threading.Lock()  # its parser and its registries are shared by all threads


def configure(**choices: str | type) -> Settings:
    """Make the settings that ``premov train`` has with these presets.

    Args:
        **choices: A preset for each group, as in ``configure(model="ridge", split="kfold")``.
            ``data`` only picks the recipe that suits that source. ``model`` may also be an
            ``nn.Module`` class of your own.

    Change single keys with `Settings.replace`.
    """
    groups = {file.parent.name for file in CONF.glob("*/*.yaml")} - {"search"}
    for group in choices.keys() - groups:
        raise unknown("group of presets", group, sorted(groups))
    network = {"model": choices.pop("model")} if isinstance(choices.get("model"), type) else {}
    if not isinstance(model := choices.get("model"), str | None):
        name = type(model).__name__
        raise PremovError(
            f"Give the model as a class, since each fold makes its own: configure(model={name})"
            '.replace({"model.KEY": VALUE}) passes it arguments.'
        )
    overrides = [f"{group}={_known(group, name)}" for group, name in choices.items() if name]
    return Settings.from_plain(_compose("config", overrides) | network)


def preset_trainer(settings: Settings) -> TrainerSettings:
    """Return the ``trainer`` keys as their preset has them, to tell which the user has changed."""
    name = settings.trainer.name
    return configure(trainer=name if name in preset_names("trainer") else "fast").trainer


def with_fast_trainer(settings: Settings, warn: bool = True) -> Settings:
    """Undo the PreMovNets' ``trainer=short``, except for the keys that the user has set."""
    if settings.trainer.name != "short":
        return settings
    if warn:
        log.warning("An earlier release began this work, so it keeps trainer=fast.")
    fast, short = configure().trainer, configure(trainer="short").trainer
    restored = {
        key: getattr(fast, key)
        for key, value in vars(short).items()
        if getattr(settings.trainer, key) == value and f"trainer.{key}" not in settings.overridden
    }
    return replace(settings, trainer=replace(settings.trainer, **restored))


def search_space(model: str) -> dict[str, Any]:
    """Return the search space in ``conf/search`` for the model of that name."""
    return dict(_compose(f"search/{_known('search', model)}", [])["search"])


def tune_preset(group: str, name: str) -> dict[str, Any]:
    """Return the keys that ``tune/sampler=name`` or ``tune/pruner=name`` gives."""
    return dict(_compose(f"tune/{group}/{_known(f'tune/{group}', name)}", [])["tune"][group])


def data_preset(name: str) -> dict[str, Any]:
    """Return the ``data`` keys that ``data=name`` gives."""
    return dict(_compose("config", [f"data={_known('data', name)}"])["data"])


def preset_names(group: str) -> list[str]:
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


def job_config(config: DictConfig) -> dict[str, Any]:
    """Resolve a composed config to plain values, without Hydra's own keys."""
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    content = OmegaConf.to_container(job, resolve=True)
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def _known(group: str, name: object) -> str:
    if name not in (names := preset_names(group)):
        raise unknown(f"{group} preset", name, names)
    return str(name)


def _compose(config_name: str, overrides: list[str]) -> dict[str, Any]:
    """Compose a config, and cache it until a preset is edited. A fit asks for many."""
    edited_ns = max(file.stat().st_mtime_ns for file in CONF.rglob("*.yaml"))
    with _HYDRA_LOCK:
        return deepcopy(_composed(config_name, tuple(overrides), edited_ns))


@lru_cache(maxsize=256)
def _composed(config_name: str, overrides: tuple[str, ...], edited_ns: int) -> dict[str, Any]:
    loader = config_loader(hide_user_schemas=True)
    return job_config(loader.load_configuration(config_name, list(overrides), RunMode.RUN))


def shadowed_presets(config_dir: Path) -> list[Path]:
    """List the files in a user's folder that have the name of one of premov's presets."""
    names = sorted(file.relative_to(CONF) for file in CONF.rglob("*.yaml"))
    return [config_dir / name for name in names if (config_dir / name).is_file()]


def search_order(config_dir: Path | None) -> list[Path]:
    """Order the folders of presets. A user's experiment replaces premov's of that name.

    No other preset does, so a folder that shadows any other comes second.
    """
    if config_dir is None:
        return [CONF]
    groups = {file.parent for file in shadowed_presets(config_dir)}
    folders = [CONF, config_dir.absolute()]
    return folders[::-1] if groups == {config_dir / "experiment"} else folders


def config_loader(
    config_dir: Path | None = None, *, hide_user_schemas: bool = False
) -> ConfigLoader:
    """Make a loader with the search path that ``@hydra.main`` has for this ``--config-dir``."""
    first, *others = search_order(config_dir)
    search_path = create_config_search_path(f"file://{first}")
    store = search_path.get_path().pop().path  # the ConfigStore, which must come last
    for folder in others:
        search_path.append("command-line", f"file://{folder}")
    if hide_user_schemas:
        Plugins.instance().register(StructuredConfigSource)
        store = f"{StructuredConfigSource.scheme()}://"
    search_path.append("schema", store)
    loader = ConfigLoaderImpl(search_path)
    loader.repository = _CheckedRepository(search_path)
    return loader


class _CheckedRepository(ConfigRepository):
    """Refuses a user's preset that is too deep or too large, before OmegaConf builds it."""

    def load_config(self, config_path: str) -> ConfigResult | None:
        for source in self.sources:
            file = Path(source.path, config_path.removesuffix(".yaml") + ".yaml")
            if source.scheme() == "file" and Path(source.path) != CONF and file.is_file():
                check_yaml(file.read_text("utf-8", "replace"), file)
        return super().load_config(config_path)


class StructuredConfigSource(structured_config_source.StructuredConfigSource):
    """The ConfigStore without the schemas of a user's own application.

    Hydra would validate our ``config.yaml`` against a schema that they had stored as ``config``.
    It recognises this source by the name of its class, which must therefore stay.
    """

    @staticmethod
    def scheme() -> str:
        return "structured-hydra"

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            raise ConfigLoadError(f"{config_path} is not one of Hydra's own configs")
        return super().load_config(config_path)

    def is_group(self, config_path: str) -> bool:
        return config_path.startswith("hydra") and super().is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        is_builtin = config_path.startswith(("hydra/", "_dummy_empty_config_"))
        return is_builtin and super().is_config(config_path)
