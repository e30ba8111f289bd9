"""Lock a run folder, check that it belongs to this run, and never overwrite other results."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import Timeout

from premov import compat
from premov.config.classes import network_code, with_class_names
from premov.config.presets import with_fast_trainer
from premov.config.settings import HASHES, NO_EFFECT, Settings, keys_marked
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.folds.data_hashes import matches_single_hash, subject_hash
from premov.folds.loading import data_config
from premov.notes import listing
from premov.storage.files import checkpoint_stems, new_folder
from premov.storage.locks import FolderInUse, locked
from premov.storage.run_folder import (
    RunFolder,
    predates_short_trainer,
    record_failure,
    record_start,
)

log = logging.getLogger("premov")
_REMEDY = "Choose another folder (hydra.run.dir or hydra.sweep.dir), or delete this one."
_RUN_FILES = (
    "config.yaml",
    "results.csv",
    "predictions.csv",
    "audit.csv",
    "notes.csv",
    "report.html",
)


def scratch_folder(run: RunFolder) -> Path:
    """Return the folder from which interrupted training resumes. A finished run has none."""
    return run.path / ".progress"


@contextlib.contextmanager
def lock_run(
    run: RunFolder, config: Mapping[str, Any], dataset: Dataset, wait: bool
) -> Iterator[bool]:
    """Lock the folder, and yield whether there is work left. Record a failure in ``run.json``."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(run.path / ".lock", wait=wait))
        except Timeout as error:
            raise FolderInUse(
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
        move_to_earlier(run, _stale_files(run, config, dataset))
        record_start(run, config)
        try:
            yield True
        except Exception as error:
            record_failure(run, config, error)
            raise
        shutil.rmtree(scratch_folder(run), ignore_errors=True)


def is_finished(run: RunFolder, config: Mapping[str, Any], dataset: Dataset) -> bool:
    """Return whether the same run has finished in the folder. Refuse another run's results."""
    if not (run.path / "run.json").exists():
        for name in _RUN_FILES:
            if (run.path / name).exists():
                raise PremovError(f"{run.path} already holds a {name}. {_REMEDY}")
        return False
    if not run.has_scores and run.manifest.status != "finished":
        return False
    require_same(run.config, config, dataset, run.path)
    return run.is_whole


def with_recipe_as_begun(run: RunFolder, settings: Settings) -> Settings:
    """Return the settings with which the same command made this run under an earlier release."""
    return with_fast_trainer(settings) if predates_short_trainer(run) else settings


def _stale_files(run: RunFolder, config: Mapping[str, Any], dataset: Dataset) -> list[Path]:
    """List the files that another run has left, and those that were edited after this run."""
    study_files = [run.path / name for name in ("study.log", "study.id", "tuning.csv")]
    # premov tune checks and fills its study before it locks the folder, so that study is current.
    stale = [] if "search" in config else study_files
    if (run.path / "run.json").exists():
        if run.manifest.status == "finished":
            damaged = run.damaged()
            names = listing([file.name for file in damaged], 3)
            log.warning(
                "%s is trained again, since files are missing or changed: %s.", run.path, names
            )
            stale += [file for file in damaged if file not in study_files]
        try:
            require_same(run.config, config, dataset, run.path)
        except (PremovError, LookupError):  # a job that failed early has only a part of a config
            stale += [*set(run.outputs) - set(study_files), run.path / "figures", run.path / "logs"]
    return [path for path in dict.fromkeys(stale) if path.exists()]


def move_to_earlier(run: RunFolder, paths: Sequence[Path]) -> None:
    """Move these files of the run to a new ``.earlier`` folder, with a warning."""
    if not paths:
        return
    earlier = new_folder(run.path / ".earlier")
    for path in paths:
        (earlier / path.parent.relative_to(run.path)).mkdir(exist_ok=True)
        path.rename(earlier / path.relative_to(run.path))
    log.warning("What an earlier run left in %s is now in %s.", run.path, earlier)


def require_same(
    stored: Mapping[str, Any], config: Mapping[str, Any], dataset: Dataset, path: Path
) -> None:
    """Refuse the results at ``path`` if they come from other settings, data or code."""
    stored, config = compat.run_config(stored), compat.run_config(config)
    ignored = (*keys_marked(NO_EFFECT), *HASHES)
    keys = [key for key in {**stored, **config} if key not in ignored]
    if changed := [key for key in keys if stored.get(key) != config.get(key)]:
        raise PremovError(
            f"{path} holds results for other settings ({', '.join(changed)}). "
            f"{compat.changed_preset(stored, config) or _REMEDY}"
        )
    if edited := edited_classes(stored, config):
        raise PremovError(f"{path} holds results for {edited[0]} before it was edited. {_REMEDY}")
    if data := changed_data(stored, config, dataset, path):
        raise PremovError(f"{path} holds results for {data}. {_REMEDY}")


def edited_classes(stored: Mapping[str, Any], config: Mapping[str, Any]) -> list[str]:
    """List the user's classes whose code has changed since the ``stored`` config was written."""
    before, now = stored.get("network_code", {}), config.get("network_code", {})
    return [name for name, digest in before.items() if now.get(name, digest) != digest]


def changed_data(
    stored: Mapping[str, Any], config: Mapping[str, Any], dataset: Dataset, path: Path
) -> str:
    """Describe for a message which data has changed since ``stored``, or return "" if none."""
    before, now = stored.get("data_files", {}), config["data_files"]
    if isinstance(before, str):  # the first release stored one hash for all subjects
        if matches_single_hash(before, dataset, path, remember=config["cache"]):
            return ""
        detail = ""
    else:
        changed = [subject for subject in before | now if before.get(subject) != now.get(subject)]
        if not changed:
            return ""
        detail = f", for subject {listing(changed)}"
    return f"data that has since changed (data_files in its config.yaml{detail})"


def describe_source_data(source: str) -> str:
    """Describe the training data of a source, to follow "trained on" in the methods paragraph.

    Only the source's run folder knows it, so return "" if ``source`` is no run or part of one.
    """
    path = Path(source)
    if not path.exists():
        return ""
    run = RunFolder(path if path.is_dir() else path.absolute().parent.parent)
    try:
        config, inherited = run.config, run.manifest.source_data
        subjects = list(run.table("results")["subject"].unique())
        data = f"data={config['data']['name']}"
    except (PremovError, KeyError):
        return ""
    if "source" in config:  # a run of evaluate holds copies of the decoders that it scored
        return inherited
    if not config.get("pool") and config["split"]["name"] != "leave_one_subject_out":
        checkpoints = run.checkpoints if path.is_dir() else [path]
        subjects = [subject for subject in subjects if _has_checkpoint(subject, checkpoints)]
        if len(subjects) > 1:
            return f"the same subject ({data})"
    count = f"{len(subjects)} subjects" if len(subjects) > 1 else "one subject"
    description = f"{count} ({listing(subjects, 12)}; {data})"
    if "adapted_from" in config:
        description += f", starting from a decoder of {inherited or config['adapted_from']['name']}"
    return description


def _has_checkpoint(subject: str, checkpoints: Sequence[Path]) -> bool:
    """Match the start of a file's name, since a classifier's classes may follow the subject."""
    prefixes = tuple(f"{stem}_" for stem in checkpoint_stems(subject))
    return any(f"{file.stem}_".startswith(prefixes) for file in checkpoints)


def run_config(dataset: Dataset, settings: Settings) -> dict[str, Any]:
    """Return the content of ``config.yaml``: the settings, and hashes of the data and the code."""
    config: dict[str, Any] = {"data": data_config(dataset)}
    config["data_files"] = {
        str(subject): subject_hash(dataset, subject, remember=settings.cache)
        for subject in dataset.chosen_subjects()
    }
    if code_hashes := network_code(settings.model):
        config["network_code"] = code_hashes
    return dict(with_class_names(config | plain(settings)))
