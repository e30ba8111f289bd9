"""Hashes of a run's data, so that no stored result is reused after the data has changed."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from premov.datasets.base import Dataset
from premov.datasets.bids import Bids
from premov.datasets.files import Files
from premov.datasets.several import owner
from premov.datasets.simulated import Simulated
from premov.preprocessing.cache import file_hash
from premov.recording import Recording
from premov.storage.hashes import fingerprint

log = logging.getLogger("premov")


def source_files(dataset: Dataset, subject: str) -> list[Path]:
    """Return the files that, with the dataset's keys, fully determine what it loads.

    The list is empty for a user's own class, whose output can change with its code, its helpers or
    a global variable. No hash covers all of those.
    """
    dataset, subject = owner(dataset, subject)
    return dataset.files(subject) if is_built_in(dataset) else []


def is_built_in(dataset: Dataset) -> bool:
    return type(dataset).__module__.startswith("premov.datasets.")


def files_hash(dataset: Dataset, files: Sequence[Path], remember: bool) -> str:
    """Hash the files' contents and relative paths, since folders name runs and subjects."""
    root = getattr(dataset, "root", ".")
    return fingerprint([(os.path.relpath(f, root), file_hash([f], remember)) for f in files])


def subject_hash(dataset: Dataset, subject: str, remember: bool) -> str:
    """Hash the subject's files or, if those do not determine the data, the loaded recordings."""
    dataset, subject = owner(dataset, subject)
    if type(dataset) is Simulated:  # fully determined by its keys
        return ""
    if files := source_files(dataset, subject):
        return files_hash(dataset, files, remember)
    return fingerprint(*map(_recording_hash, dataset.load(subject)))


def matches_single_hash(stored: str, dataset: Dataset, folder: Path, remember: bool) -> bool:
    """Check the data against an older run, whose ``data_files`` is one hash of all its files.

    That hash covers less than `subject_hash`. Where it could miss a change, this logs a warning.
    """
    files, is_complete = [], True
    for subject in dataset.chosen_subjects():
        if isinstance(dataset, Files | Bids) and type(dataset).files in (Files.files, Bids.files):
            hashed = dataset._files_of_single_hash(subject)
        else:
            hashed = dataset.files(subject)
        files += hashed
        sources = {file.resolve() for file in source_files(dataset, subject)}
        if not sources or not sources <= {file.resolve() for file in hashed}:
            is_complete = False
    if file_hash(files, remember) != stored:
        return False
    if not is_complete and type(dataset) is not Simulated:
        log.warning(
            "%s was written by an older premov, which recorded too little to tell whether this "
            "data has changed. If you have since changed the recordings, their bad channels or "
            "the code that reads them, its results are out of date: train into another folder.",
            folder,
        )
    return True


def _recording_hash(recording: Recording) -> str:
    raw, targets, annotations = recording.raw, recording.targets, recording.raw.annotations
    return fingerprint(
        raw.get_data(),
        (raw.ch_names, raw.get_channel_types(), sorted(raw.info["bads"]), recording.sfreq),
        annotations.onset - raw.first_time,
        annotations.duration,
        annotations.description.tolist(),
        *(() if targets is None else (targets.values, targets.names, targets.units)),
        (recording.subject, recording.run, recording.name, recording.start_s),
        (recording.trials, recording.simulated),
        *(["steps"] if targets and targets.steps else []),
    )
