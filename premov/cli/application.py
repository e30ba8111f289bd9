"""A command as a Hydra application. Single runs and sweeps alike go through ``@hydra.main``."""

import argparse
import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import env_override, setup_globals
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from premov.cli.folders import TIMESTAMP, dir_override, dir_template, job_name, output_folder
from premov.cli.job_folders import JobNames
from premov.cli.logs import log_to_root, restoring_root_logger
from premov.cli.user_configs import overridden_keys
from premov.config.presets import config_loader, job_config, search_order
from premov.errors import PremovError
from premov.nesting import check_overrides, too_deep
from premov.process import importable

CONFIG_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError, RecursionError)
# These groups pass further keys to a class.
_OPEN_GROUPS = ("trainer", "optimizer", "scheduler", "loss", "augment")
# Hydra's own text lists flags that premov does not take, such as --shell-completion.
_HYDRA_HELP = """\
premov reads its keys with Hydra ${hydra.runtime.version} (https://hydra.cc).
--help lists the flags, and --cfg hydra prints the hydra keys.

These groups configure Hydra itself, as in hydra/launcher=joblib:

$HYDRA_CONFIG_GROUPS"""


@dataclass(frozen=True)
class Job:
    """A single run, or one job of a sweep.

    ``config`` is resolved, and has none of Hydra's own keys. ``overridden`` lists the keys that the
    user has set. ``launch_dir`` is where the command started, which ``hydra.job.chdir`` may leave.
    With ``keeps_fast_trainer``, its sweep began before the PreMovNets had ``trainer=short``.
    """

    config: dict[str, Any]
    overridden: list[str]
    folder: Path
    launch_dir: Path
    keeps_fast_trainer: bool = False

    @property
    def has_changed_dir(self) -> bool:
        return Path.cwd() != self.launch_dir

    def input_path(self, path: str | Path) -> str:
        """Make a path absolute, if it is relative to a folder that the job has left."""
        if self.has_changed_dir and os.path.lexists(self.launch_dir / path):
            return str(self.launch_dir / path)
        return str(path)

    def output_path(self, path: str | Path) -> str:
        """Do the same for a path that need not exist yet."""
        return str(self.launch_dir / Path(path).expanduser() if self.has_changed_dir else path)


Work = Callable[[Job], object]
"""What a command does for one job. A launcher must be able to pickle it."""


def current_job(config: DictConfig, folder: Path) -> Job:
    """Describe the job that Hydra is running with this config."""
    hydra_config = HydraConfig.get()
    with explaining_errors():
        plain_config = job_config(config)
    overridden = overridden_keys(GlobalHydra.instance().config_loader(), hydra_config)
    return Job(plain_config, overridden, folder, Path(hydra_config.runtime.cwd))


def has_job_logging(hydra_config: Any) -> bool:
    """Tell whether the user has replaced premov's ``hydra/job_logging=none``."""
    return OmegaConf.select(hydra_config, "job_logging.root") is not None


class Application:
    """The presets and overrides of one command."""

    def __init__(
        self, config_name: str, overrides: Sequence[str], config_dir: Path | None = None
    ) -> None:
        if config_dir and not config_dir.is_dir():
            raise PremovError(f"--config-dir {config_dir} is not a folder. Check the path.")
        check_overrides(overrides)
        setup_globals()
        OmegaConf.register_new_resolver("job_name", job_name, replace=True)  # for users' configs
        OmegaConf.register_new_resolver("job_folder", JobNames().folder, replace=True)
        self.config_name, self.config_dir = config_name, config_dir
        # Other projects add these two groups with a plus. Here they are already in the defaults.
        self.overrides = [re.sub(r"^\+(?=(experiment|debug)=)", "", word) for word in overrides]
        # Without the key, a network would get the default recipe, as older presets need.
        self.overrides = [re.sub(r"^~(model\.recipe)$", r"\1=null", w) for w in self.overrides]
        self.loader = config_loader(config_dir)

    def preview(self) -> DictConfig:
        """Compose the config as a sweeper sees it, before anything is written or imported."""
        with explaining_errors(self.overrides):
            return self.loader.load_configuration(
                self.config_name, self.overrides, RunMode.MULTIRUN
            )

    def is_group(self, key: str) -> bool:
        options = self.loader.get_group_options(
            key, config_name=self.config_name, overrides=self.overrides
        )
        return bool(options)

    def check_presets(self, overrides: Sequence[str]) -> None:
        """Load the presets that these overrides choose. Hydra's own loader limits no size."""
        with explaining_errors():
            self.loader.compute_defaults_list(self.config_name, list(overrides), RunMode.MULTIRUN)

    def require_single_values(self) -> None:
        for override in parse_overrides(self.overrides):
            if override.is_sweep_override():
                raise PremovError(
                    f"{override.input_line} has several values. Add -m to sweep them, or write a "
                    "list as [a,b]."
                )

    def show(self, args: argparse.Namespace) -> None:
        """Print what ``--hydra-help``, ``--info`` or ``--cfg`` asks for."""
        if args.hydra_help:
            arguments = [f"hydra.hydra_help.template='{_HYDRA_HELP}'", "--hydra-help"]
        else:
            self.require_single_values()
            self.check_presets(self.overrides)
            arguments = [*self.overrides, *_show_arguments(args)]
        try:
            with explaining_errors(self.overrides):
                self.main(lambda config: None, arguments)
        except SystemExit as stop:
            if stop.code:
                raise PremovError("Give --package one of the keys that --cfg prints.") from stop

    def run_once(self, preview: DictConfig, work: Work) -> None:
        """Do ``work`` as a single run."""
        self.require_single_values()
        with explaining_errors(), _keeping_hydras_state():
            HydraConfig.instance().set_config(preview)  # for ${hydra:...} in the folder's name
            run_dir = Path(str(preview.hydra.run.dir))
        if has_job_logging(preview.hydra):
            log_to_root()
        is_timestamped = TIMESTAMP in dir_template(preview.hydra.run)
        with output_folder(run_dir, unique=is_timestamped) as folder:
            self._run_in(folder.absolute() if preview.hydra.job.chdir else folder, work)

    def _run_in(self, folder: Path, work: Work) -> None:
        has_started = False
        after_mistake, redirection = io.StringIO(), ExitStack()

        def task(config: DictConfig) -> object:
            nonlocal has_started
            has_started = True
            try:
                return work(current_job(config, folder))
            except PremovError:
                redirection.enter_context(redirect_stderr(after_mistake))
                raise  # so that the user's callbacks see a failed job

        try:
            with redirection:
                self.main(task, [*self.overrides, dir_override("hydra.run.dir", folder)])
        except Exception as error:
            if has_started:
                raise
            raise explained(error, self.overrides) from error
        finally:
            # Hydra's last line repeats all the overrides, which would bury the cause of a mistake.
            sys.stderr.writelines(after_mistake.getvalue().splitlines(keepends=True)[:-1])

    def main(self, task: Callable[[DictConfig], object], arguments: Sequence[str]) -> None:
        """Run ``task`` under ``@hydra.main``, as if ``arguments`` were the command line."""
        first, *others = search_order(self.config_dir)
        flags = [f"--config-dir={folder}" for folder in others]
        with (
            _keeping_hydras_state(),
            _command_line(["premov", *arguments, *flags]),
            env_override({"HYDRA_FULL_ERROR": "1"}),  # or Hydra prints an error and exits with 1
            restoring_root_logger(),
            importable(Path.cwd()),  # for the user's callbacks, and after hydra.job.chdir
        ):
            hydra.main(str(first), self.config_name, version_base="1.3")(task)()


def _show_arguments(args: argparse.Namespace) -> list[str]:
    if args.info:
        return [f"--info={args.info}"]
    arguments = [f"--cfg={args.cfg}"]
    if args.package:
        arguments.append(f"--package={args.package}")
    if args.resolve:  # a user's preset may ask for ${hydra:runtime.output_dir}
        arguments = ["hydra.runtime.output_dir=${hydra:run.dir}", *arguments, "--resolve"]
    return arguments


@contextmanager
def _command_line(argv: list[str]) -> Iterator[None]:
    previous, sys.argv = sys.argv, argv
    try:
        yield
    finally:
        sys.argv = previous


@contextmanager
def _keeping_hydras_state() -> Iterator[None]:
    """Set aside the Hydra of an application that has called `premov.cli.main.main`."""
    application, config = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = application, config


def parse_overrides(words: Sequence[str], loader: ConfigLoader | None = None) -> list[Override]:
    """Parse ``key=value`` words. Only a ``glob(...)`` sweep needs the ``loader``."""
    check_overrides(words)
    with explaining_errors():
        return OverridesParser.create(loader).parse_overrides(list(words))


@contextmanager
def explaining_errors(overrides: Sequence[str] = ()) -> Iterator[None]:
    try:
        yield
    except CONFIG_ERRORS as error:
        raise explained(error, overrides) from error


def explained(error: Exception, overrides: Sequence[str]) -> PremovError:
    """Turn an error of Hydra's into one that names the remedy."""
    if isinstance(error, RecursionError):  # as when a preset has itself among its defaults
        return too_deep("A preset or a key")
    if isinstance(error, OverrideParseException):
        return PremovError(
            f"Cannot read {error.override!r} ({error.message.splitlines()[0]}). Write key=value, "
            """and quote text with brackets, commas or spaces twice: "key='a b'"."""
        )
    if isinstance(error, MissingConfigException):
        return _missing_preset(error)
    if isinstance(error.__cause__, ConfigAttributeError | ConfigKeyError):
        return _unknown_key(error.__cause__, overrides)
    text = str(error).strip() or str(error.__cause__)
    return PremovError("\n".join(text.splitlines()[:6]))


def _missing_preset(error: MissingConfigException) -> PremovError:
    name = str(error.missing_cfg_file)
    if not error.options:
        return PremovError(
            f"There is no config {name}. Give the folder that holds it as --config-dir."
        )
    group, _, choice = name.rpartition("/")
    return PremovError(f"There is no {group}={choice}. Choose from: {', '.join(error.options)}.")


def _unknown_key(error: OmegaConfBaseException, overrides: Sequence[str]) -> PremovError:
    missing = str(error.full_key)  # as far as the first part that does not exist
    typed = (word.partition("=")[0] for word in overrides)
    key = next((key for key in typed if key.startswith(f"{missing}.")), missing)
    siblings = [str(name) for name in error.parent_node or ()]
    hints = [
        f"Did you mean {missing.removesuffix(str(error.key))}{close}{key.removeprefix(missing)}?"
        for close in get_close_matches(str(error.key), siblings, n=1)
    ]
    if (group := key.rpartition(".")[0]) in _OPEN_GROUPS:
        hints.append(f"To give the {group} a further argument, write +{key}=...")
    cause = f"There is no setting {key} with these presets."
    return PremovError(" ".join([cause, *hints, "--cfg lists the settings."]))
