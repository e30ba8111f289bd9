"""What a run's data is known by, so that no stored result stands for data that has changed."""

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


def deciding_files(dataset: Dataset, subject: str) -> list[Path]:
    """The files that, with the dataset's keys, decide what it loads. None if more than they do.

    A user's own class can change with its code, its helpers or a global, and no hash sees them all.
    """
    dataset, subject = owner(dataset, subject)
    return dataset.files(subject) if is_built_in(dataset) else []


def is_built_in(dataset: Dataset) -> bool:
    return type(dataset).__module__.startswith("premov.datasets.")


def files_hash(dataset: Dataset, files: Sequence[Path], remember: bool) -> str:
    """Their content and their places, since folders name runs and subjects."""
    root = getattr(dataset, "root", ".")
    return fingerprint([(os.path.relpath(f, root), file_hash([f], remember)) for f in files])


def subject_hash(dataset: Dataset, subject: str, remember: bool) -> str:
    """A hash of the subject's files or, where those do not decide them, of their recordings."""
    dataset, subject = owner(dataset, subject)
    if type(dataset) is Simulated:  # its keys decide everything
        return ""
    if files := deciding_files(dataset, subject):
        return files_hash(dataset, files, remember)
    return fingerprint(*map(_recording_hash, dataset.load(subject)))


def _recording_hash(recording: Recording) -> str:
    raw, targets, marks = recording.raw, recording.targets, recording.raw.annotations
    return fingerprint(
        raw.get_data(),
        (raw.ch_names, raw.get_channel_types(), sorted(raw.info["bads"]), recording.sfreq),
        marks.onset - raw.first_time,
        marks.duration,
        marks.description.tolist(),
        *(() if targets is None else (targets.values, targets.names, targets.units)),
        (recording.subject, recording.run, recording.name, recording.start_s),
        (recording.trials, recording.simulated),
        *(["steps"] if targets and targets.steps else []),
    )


def matches_single_hash(stored: str, dataset: Dataset, folder: Path, remember: bool) -> bool:
    """Whether the data is that of an older run, whose ``data_files`` is one hash of all its files.

    That hash saw less than today's. Where it could miss a change, the user is told so.
    """
    files, is_complete = [], True
    for subject in dataset.chosen_subjects():
        if isinstance(dataset, Files | Bids) and type(dataset).files in (Files.files, Bids.files):
            hashed = dataset._files_of_single_hash(subject)
        else:
            hashed = dataset.files(subject)
        files += hashed
        deciding = {file.resolve() for file in deciding_files(dataset, subject)}
        if not deciding or not deciding <= {file.resolve() for file in hashed}:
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
