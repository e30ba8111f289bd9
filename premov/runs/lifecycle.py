"""Claiming a run folder without losing what it holds, and recording how the run ended."""

import contextlib
import logging
import os
import platform
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from filelock import Timeout

from premov.config.older_configs import with_newer_keys
from premov.config.settings import HASHES, NO_EFFECT, keys_marked
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.folds.data_hashes import matches_single_hash
from premov.memory import memory_errors
from premov.notes import listing
from premov.storage.files import new_folder, write_text
from premov.storage.locks import locked
from premov.storage.run_folder import Manifest, RunFolder

log = logging.getLogger("premov")
_PACKAGES = ("premov", "torch", "pytorch-lightning", "hydra-core", "numpy", "scipy", "mne")
_MORE_PACKAGES = ("scikit-learn", "braindecode", "python-picard", "pandas", "optuna")
_REMEDY = "Choose another folder (hydra.run.dir or hydra.sweep.dir), or delete this one."
_OLDER_PRESET = (
    "This network's preset has changed since. To go on with the old one, add window.lag_ms=990 "
    '"~model.lengths_s" "~model.reads_hz" and the preprocess.band_hz of that config.yaml. For the '
    "new one, choose another folder."
)
_OURS = ("config.yaml", "results.csv", "predictions.csv", "audit.csv", "notes.csv", "report.html")


def versions() -> dict[str, str]:
    packages = {name: _version(name) for name in _PACKAGES + _MORE_PACKAGES}
    return {"python": platform.python_version(), **packages}


@cache
def _version(package: str) -> str:
    """Asked once, since an upgrade on disk does not change the code that this process runs."""
    return version(package)


def working_dir(run: RunFolder) -> str:
    """As seen from the run, so that it still holds when a whole project is moved."""
    try:
        return Path(os.path.relpath(Path.cwd(), run.path.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(Path.cwd())


def scratch_folder(run: RunFolder) -> Path:
    """Where interrupted training resumes from. It is removed once the run has finished."""
    return run.path / ".progress"


@contextlib.contextmanager
def claim(
    run: RunFolder, config: Mapping[str, Any], dataset: Dataset, wait: bool
) -> Iterator[bool]:
    """Hold the folder for this run, and yield whether there is work left to do."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(run.path / ".lock", wait=wait))
        except Timeout as error:
            raise PremovError(
                f"Another run is writing {run.path}. Choose another folder."
            ) from error
        except OSError as error:
            raise PremovError(
                f"Cannot write {run.path}: {error}. Choose another folder."
            ) from error
        if is_finished(run, config, dataset):
            yield False
            return
        if not wait:  # in a shared study, another worker may be writing tuning.csv just now
            for partial in run.path.rglob(".*.partial"):  # left by a process that was killed
                partial.unlink()
        set_aside(run, _left_by_others(run, config, dataset))
        _start(run, config, Manifest("running", versions=versions()))
        try:
            yield True
        except Exception as error:
            record_failure(run, config, error)
            raise
        shutil.rmtree(scratch_folder(run), ignore_errors=True)


@contextlib.contextmanager
def naming_stored_decoders(run: RunFolder) -> Iterator[None]:
    """Add to an error after training where the decoders are, and how to resume the run."""
    try:
        with memory_errors():
            yield
    except Exception as error:
        names = listing([file.name for file in run.checkpoints], 3)
        advice = (
            f"The training is not lost: {run.path / 'checkpoints'} holds {names}, ready for premov "
            "export. To resume without training a network again, run the same command with "
            f"hydra.run.dir={run.path} (for a sweep, with the same hydra.sweep.dir)."
        )
        if isinstance(error, PremovError):  # the command line prints only its message
            raise PremovError(f"{error} {advice}") from error
        error.add_note(advice)
        raise


def is_finished(run: RunFolder, config: Mapping[str, Any], dataset: Dataset) -> bool:
    """Whether this very run has finished there. Another run's results are an error."""
    if not (run.path / "run.json").exists():
        for name in _OURS:
            if (run.path / name).exists():
                raise PremovError(f"{run.path} already holds a {name}. {_REMEDY}")
        return False
    if not run.has_scores and run.manifest.status != "finished":
        return False
    require_same(run.config, config, dataset, run.path)
    return run.is_whole


def _left_by_others(run: RunFolder, config: Mapping[str, Any], dataset: Dataset) -> list[Path]:
    """What this run would not write anew, or would overwrite after somebody has changed it."""
    study = [run.path / "study.log", run.path / "tuning.csv"]
    found = [] if "search" in config else study  # a study is checked, and filled, before the claim
    if (run.path / "run.json").exists():
        if run.manifest.status == "finished":
            damaged = run.damaged()
            names = listing([file.name for file in damaged], 3)
            log.warning("%s is trained anew, as it has lost or changed %s.", run.path, names)
            found += [file for file in damaged if file not in study]
        try:
            require_same(run.config, config, dataset, run.path)
        except (PremovError, LookupError):  # a job that failed early has only a part of a config
            found += [*set(run.outputs) - set(study), run.path / "figures", run.path / "logs"]
    return [path for path in dict.fromkeys(found) if path.exists()]


def set_aside(run: RunFolder, paths: Sequence[Path]) -> None:
    """Move these files of the run to a new ``.earlier`` folder, with a warning."""
    if not paths:
        return
    aside = new_folder(run.path / ".earlier")
    for path in paths:
        (aside / path.parent.relative_to(run.path)).mkdir(exist_ok=True)
        path.rename(aside / path.relative_to(run.path))
    log.warning("What an earlier run left in %s is now in %s.", run.path, aside)


def require_same(
    stored: Mapping[str, Any], config: Mapping[str, Any], dataset: Dataset, path: Path
) -> None:
    """Refuse the results at ``path`` if they come from other settings, data or code."""
    stored, config = with_newer_keys(stored), with_newer_keys(config)
    ignored = (*keys_marked(NO_EFFECT), *HASHES)
    keys = [key for key in {**stored, **config} if key not in ignored]
    if changed := [key for key in keys if stored.get(key) != config.get(key)]:
        is_older = "lengths_s" in config["model"].keys() - stored.get("model", {}).keys()
        raise PremovError(
            f"{path} holds results for other settings ({', '.join(changed)}). "
            f"{_OLDER_PRESET if is_older else _REMEDY}"
        )
    if edited := edited_classes(stored, config):
        raise PremovError(f"{path} holds results for {edited[0]} before it was edited. {_REMEDY}")
    if data := changed_data(stored, config, dataset, path):
        raise PremovError(f"{path} holds results for {data}. {_REMEDY}")


def edited_classes(stored: Mapping[str, Any], config: Mapping[str, Any]) -> list[str]:
    before, now = stored.get("network_code", {}), config.get("network_code", {})
    return [name for name, digest in before.items() if now.get(name, digest) != digest]


def changed_data(
    stored: Mapping[str, Any], config: Mapping[str, Any], dataset: Dataset, path: Path
) -> str:
    """Words for the data of the ``stored`` config, if it is no longer that of ``config``."""
    before, now = stored.get("data_files", {}), config["data_files"]
    if isinstance(before, str):
        if matches_single_hash(before, dataset, path, remember=config["cache"]):
            return ""
        whose = ""
    elif changed := [s for s in {**before, **now} if before.get(s) != now.get(s)]:
        whose = f", for subject {listing(changed)}"
    else:
        return ""
    return f"data that has since changed (data_files in its config.yaml{whose})"


def record_failure(run: RunFolder, config: Mapping[str, Any], error: Exception) -> None:
    cause = str(error) if isinstance(error, PremovError) else f"{type(error).__name__}: {error}"
    cause = "\n".join([cause, *getattr(error, "__notes__", ())])
    with contextlib.suppress(PremovError):  # the disk may be full; the first error matters more
        _start(run, config, Manifest("failed", cause, versions=versions()))


def _start(run: RunFolder, config: Mapping[str, Any], manifest: Manifest) -> None:
    run.write_manifest(replace(manifest, working_dir=working_dir(run)))
    text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
    write_text(run.path / "config.yaml", text)
