"""Hydra: from ``key=value`` words to a dataset, settings and a folder."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from hashlib import sha256
from pathlib import Path
from typing import Any

import yaml
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import premov
from premov.errors import PremovError
from premov.presets import CONF, EXPERIMENTS
from premov.settings import Settings

# These say how a sweep is run, not what a job computes, so they may change when it is run again.
_NOT_IN_JOB_NAME = re.compile(r"[+~]*(logger|cache|threads|checkpoint_dir)\b")


@contextmanager
def composer(args: argparse.Namespace) -> Iterator[tuple[Any, list[str]]]:
    """Hydra and the overrides to give it. Its errors come out in plain words."""
    for file in EXPERIMENTS.glob("*.yaml"):
        node = yaml.safe_load(file.read_text(encoding="utf-8"))
        ConfigStore.instance().store(file.stem, node, group="experiment", package="_global_")
    OmegaConf.register_new_resolver("job_name", job_name, replace=True)
    overrides = list(args.overrides)
    if args.config_dir:
        if not args.config_dir.is_dir():
            raise PremovError(f"--config-dir {args.config_dir} is not a folder. Check the path.")
        folder = str(args.config_dir.resolve()).replace("'", "\\'")
        overrides.append(f"hydra.searchpath=['file://{folder}']")
    try:
        with initialize_config_dir(str(CONF), job_name="premov", version_base="1.3"):
            yield GlobalHydra.instance().hydra, overrides
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise PremovError(_in_plain_words(error)) from error


def compose_one(args: argparse.Namespace, primary: str) -> tuple[dict[str, Any], Path]:
    """The config and the folder of a single run. ``--cfg`` prints the config."""
    with composer(args) as (hydra, overrides):
        config = hydra.compose_config(primary, overrides, RunMode.RUN, from_shell=True)
        content = resolved(OmegaConf.masked_copy(config, [key for key in config if key != "hydra"]))
        if args.cfg:
            print(OmegaConf.to_yaml(content), end="")
        return content, Path(str(config.hydra.run.dir))


def dataset_and_settings(config: dict[str, Any]) -> tuple["premov.Dataset", Settings]:
    settings = Settings.from_plain(config)
    return premov.open_dataset(**config["data"]), settings


def job_name(overrides: Sequence[str]) -> str:
    """A sweep job's folder. It depends on the job's settings, not on its place in the sweep."""
    words = sorted(word for word in overrides if not _NOT_IN_JOB_NAME.match(word))
    short = [word for word in words if re.fullmatch(r"[\w.]+=[\w.-]{1,24}", word)]
    short.sort(key=lambda word: not word.startswith(("model", "window", "seed", "data.subjects")))
    return f"{','.join(short)[:120]}_{sha256(' '.join(words).encode()).hexdigest()[:6]}"


def resolved(config: DictConfig) -> dict[str, Any]:
    content = OmegaConf.to_container(config, resolve=True)
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def _in_plain_words(error: Exception) -> str:
    text = str(error).partition("Config search path")[0].strip()
    if key := re.match(r"Could not override '([^']+)'", text):
        group, _, last = key[1].rpartition(".")
        files = [CONF / "config.yaml", *(CONF / group).glob("*.yaml")]
        known = {name for file in files for name in re.findall(r"(\w+):", file.read_text("utf-8"))}
        close = get_close_matches(last, known - {last}, n=1)
        hint = f" Did you mean {key[1].removesuffix(last)}{close[0]}?" if close else ""
        return f"There is no setting {key[1]} with these presets.{hint} --cfg lists the settings."
    if preset := re.search(r"Could not find '([\w/]+)/([^']*)'", text):
        options = ", ".join(re.findall(r"^\t(\S+)$", text, re.MULTILINE))
        return f"There is no {preset[1]}={preset[2]}. Choose from: {options}."
    if type(error).__name__ == "OverrideParseException":
        return (
            f"Cannot read {getattr(error, 'override', '')!r} ({text.splitlines()[0]}). Write "
            """key=value, and quote text with brackets, commas or spaces twice: key='"a b"'."""
        )
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep them, or write a list as [a,b]."
    return "\n".join(text.splitlines()[:6])
