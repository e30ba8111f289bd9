"""Hydra: from ``key=value`` words to a dataset, settings and a folder."""

import argparse
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from premov.cli.job_names import job_name
from premov.cli.own_configs import check_main_config, main_file
from premov.config.presets import job_config
from premov.config.settings import Settings
from premov.config.sources import CONF, config_loader
from premov.datasets.base import Dataset
from premov.datasets.opening import build_dataset
from premov.errors import PremovError
from premov.nesting import check_overrides, too_deep
from premov.storage.files import LONGEST_NAME, new_folder, shortened

NOW = "${now:%Y-%m-%d_%H-%M-%S}"
_OPEN_GROUPS = (
    "trainer",
    "optimizer",
    "scheduler",
    "loss",
    "augment",
)  # they pass further keys to a class


@contextmanager
def composer(args: argparse.Namespace) -> Iterator[tuple[Hydra, list[str]]]:
    """Hydra and the overrides to give it. Its errors come out in plain words.

    ``@hydra.main`` would do this too, but it reads ``sys.argv`` itself and ends the process.
    """
    if args.config_dir and not args.config_dir.is_dir():
        raise PremovError(f"--config-dir {args.config_dir} is not a folder. Check the path.")
    check_overrides(args.overrides)
    version.setbase("1.3")
    OmegaConf.register_new_resolver("job_name", job_name, replace=True)
    # Other projects add these two groups with a plus. Here they are already in the defaults.
    overrides = [re.sub(r"^\+(?=(experiment|debug)=)", "", word) for word in args.overrides]
    before = HydraConfig.instance().cfg
    try:
        yield Hydra("premov", config_loader(args.config_dir)), overrides
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise PremovError(_in_plain_words(error)) from error
    except RecursionError:  # as when a preset has itself among its defaults
        raise too_deep("A preset or a key") from None
    finally:
        HydraConfig.instance().cfg = before


def show(args: argparse.Namespace, primary: str) -> bool:
    """Print what ``--cfg``, ``--info`` or ``--hydra-help`` asks for, and say whether one did.

    Every command that reads keys begins here, so a user's own configs are checked here too.
    """
    if (args.resolve or args.package) and not args.cfg:
        raise PremovError("--resolve and --package say what --cfg prints. Add --cfg job.")
    name = args.config_name or primary
    if (file := main_file(args.config_dir, args.config_name, primary)) and not args.info:
        with composer(args) as (hydra, overrides):
            composed = hydra.compose_config(name, overrides, RunMode.MULTIRUN)
            check_main_config(file, composed, overrides, primary)
    if not (args.cfg or args.info or args.hydra_help):
        return False
    with composer(args) as (hydra, overrides):
        if args.hydra_help:
            hydra.hydra_help(name, args.parser, argparse.Namespace(overrides=[]))
        elif args.info:
            hydra.show_info(args.info, name, overrides)
        else:
            if args.resolve:  # a user's preset may ask for ${hydra:runtime.output_dir}
                overrides.append("hydra.runtime.output_dir=${hydra:run.dir}")
            try:
                hydra.show_cfg(name, overrides, args.cfg, args.package, args.resolve)
            except SystemExit as error:
                raise PremovError("Give --package one of the keys that --cfg prints.") from error
    return True


@contextmanager
def one_run(args: argparse.Namespace, primary: str) -> Iterator[tuple[dict[str, Any], Path]]:
    """The config and the folder of a single run. ``--config-name`` replaces ``primary``."""
    with ExitStack() as stack:
        with composer(args) as (hydra, overrides):
            config = hydra.compose_config(args.config_name or primary, overrides, RunMode.RUN)
            HydraConfig.instance().set_config(config)  # for ${hydra:...} in a user's preset
            folder = Path(str(config.hydra.run.dir))
            if NOW in dir_as_written(config.hydra.run):
                folder = stack.enter_context(own_folder(folder))
            with read_write(config.hydra.runtime):
                config.hydra.runtime.output_dir = str(folder.absolute())
            content = job_config(config)
        yield content, folder


@contextmanager
def own_folder(wanted: Path) -> Iterator[Path]:
    """One that is named after the time is made at once, since two commands may start together."""
    made = [parent for parent in wanted.parents if not parent.exists()]
    folder = new_folder(wanted.with_name(shortened(wanted.name, LONGEST_NAME)))
    try:
        yield folder
    finally:
        with suppress(OSError):  # unless it holds anything
            for empty in (folder, *made):
                empty.rmdir()


def dir_as_written(place: DictConfig) -> str:
    return str(dict(place.items_ex(resolve=False))["dir"])


def dataset_and_settings(config: dict[str, Any]) -> tuple[Dataset, Settings]:
    settings = Settings.from_plain(config)
    return build_dataset(config.get("data", {})), settings


def _in_plain_words(error: Exception) -> str:
    text = str(error).partition("Config search path")[0].strip()
    if key := re.match(r"Could not override '([^']+)'", text):
        group, _, last = key[1].rpartition(".")
        files = [CONF / "config.yaml", *(CONF / group).glob("*.yaml")]
        known = {name for file in files for name in re.findall(r"(\w+):", file.read_text("utf-8"))}
        close = get_close_matches(last, known - {last}, n=1)
        hint = f" Did you mean {key[1].removesuffix(last)}{close[0]}?" if close else ""
        if group in _OPEN_GROUPS:
            hint += f" To give the {group} a further argument, write +{key[1]}=..."
        return f"There is no setting {key[1]} with these presets.{hint} --cfg lists the settings."
    if preset := re.search(r"Could not find '([\w/]+)/([^']*)'", text):
        options = ", ".join(re.findall(r"^\t(\S+)$", text, re.MULTILINE))
        return f"There is no {preset[1]}={preset[2]}. Choose from: {options}."
    if primary := re.match(r"Cannot find primary config '(.*)'", text):
        return f"There is no config {primary[1]}. Give the folder that holds it as --config-dir."
    if type(error).__name__ == "OverrideParseException":
        return (
            f"Cannot read {getattr(error, 'override', '')!r} ({text.splitlines()[0]}). Write "
            """key=value, and quote text with brackets, commas or spaces twice: "key='a b'"."""
        )
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep them, or write a list as [a,b]."
    return "\n".join((text or str(error.__cause__)).splitlines()[:6])
