"""Where Hydra looks for presets: ``conf/``, ``experiments/``, and a user's own folder."""

import pickle
from pathlib import Path
from typing import cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins import file_config_source, structured_config_source
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult

from premov.nesting import check_yaml

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent  # a wheel, or a checkout
CONF, EXPERIMENTS = _ROOT / "conf", _ROOT / "experiments"
# Hydra changes what it is given, so it gets copies. Unpickling is the fastest way to make one.
_PARSED: dict[tuple[str, ...], bytes] = {}


def config_loader(own: Path | None = None, *, within_application: bool = False) -> ConfigLoader:
    """A loader that is not Hydra's global one, which a user's ``@hydra.main`` may be holding.

    ``own`` is a further folder of presets. ``within_application`` hides the caller's ConfigStore.
    """
    Plugins.instance().register(ExperimentSource)
    search_path = create_config_search_path(f"file://{CONF}")
    store = search_path.get_path().pop().path  # the ConfigStore, which must come last
    if own:
        search_path.append("command-line", f"file://{own.resolve()}")
    search_path.append("premov", f"{ExperimentSource.scheme()}://{EXPERIMENTS}")
    if within_application:
        Plugins.instance().register(StructuredConfigSource)
        store = f"{StructuredConfigSource.scheme()}://"
    search_path.append("schema", store)
    loader = ConfigLoaderImpl(search_path)
    loader.repository = _CheckedRepository(search_path)
    return loader


class _CheckedRepository(ConfigRepository):
    """Refuses a user's preset that is too deep or too large, before Hydra builds it.

    Hydra would parse every file twice for each job of a sweep. Here it does so once for each text.
    """

    def load_config(self, config_path: str) -> ConfigResult | None:
        texts = []
        for source in self.sources:
            file = Path(source.path, config_path.removesuffix(".yaml") + ".yaml")
            if source.scheme() == "file" and file.is_file():
                texts.append(file.read_text("utf-8", "replace"))
                if Path(source.path) != CONF:
                    check_yaml(texts[-1], file)
        key = (config_path, *(source.full_path() for source in self.sources), *texts)
        if key in _PARSED:
            return cast(ConfigResult, pickle.loads(_PARSED[key]))
        result = super().load_config(config_path)
        if result and result.path.startswith(("file://", "pkg://hydra.conf")):
            _PARSED[key] = pickle.dumps(result)
        return result


class ExperimentSource(file_config_source.FileConfigSource):
    """A folder as the group ``experiment``. Hydra's ``file://`` needs a folder of that name."""

    @staticmethod
    def scheme() -> str:
        return "experiments"

    def load_config(self, config_path: str) -> ConfigResult:
        return super().load_config(config_path.removeprefix("experiment/"))

    def is_group(self, config_path: str) -> bool:
        return config_path in ("", "experiment")

    def is_config(self, config_path: str) -> bool:
        group, _, name = config_path.partition("/")
        return group == "experiment" and super().is_config(name)

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        if not config_path:
            return [] if results_filter is ObjectType.CONFIG else ["experiment"]
        names = sorted(file.stem for file in Path(self.path).glob("*.yaml"))
        return [] if results_filter is ObjectType.GROUP else names


class StructuredConfigSource(structured_config_source.StructuredConfigSource):
    """The ConfigStore without the schemas of a user's own application.

    Hydra would hold our ``config.yaml`` to a schema that they had stored as ``config``. It knows
    this source by the name of its class, which must therefore stay.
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
        is_hydras = config_path.startswith(("hydra/", "_dummy_empty_config_"))
        return is_hydras and super().is_config(config_path)
