"""From a dataset to what each decoder is fitted on: signals, and their folds."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.notes import Note, listing
from premov.preprocessing.prepare import pool
from premov.preprocessing.signals import Signals
from premov.settings import Settings
from premov.training.loading import load_subject
from premov.training.splits import Fold, make_folds

log = logging.getLogger("premov")


@dataclass(frozen=True, eq=False)
class DecodingTask:
    """What one deployable decoder comes from. ``subject`` is "all" for a pool of subjects."""

    subject: str
    signals: Signals
    folds: Sequence[Fold]


def make_tasks(
    dataset: Dataset, subjects: Sequence[str], settings: Settings, classifier: bool
) -> tuple[list[DecodingTask], list[tuple[str, Note]]]:
    """The tasks, and the notes on their data with the subject that each is about."""
    loaded = []
    for subject in subjects:
        log.info("Loading %s", subject)
        loaded += [(subject, s) for s in load_subject(dataset, subject, settings, classifier)]
    if not loaded:
        raise PremovError("There is no subject to train on. Check data.root and data.subjects.")
    distinct = dict.fromkeys((subject, signals.notes) for subject, signals in loaded)
    notes = [(subject, note) for subject, own in distinct for note in own]
    if settings.split.name == "leave_one_subject_out":
        _require_alike(loaded)
        problems = dict.fromkeys(signals.classes for _, signals in loaded)
        loaded = [("all", pool([s for _, s in loaded if s.classes == p])) for p in problems]
        notes += [("all", note) for note in (*loaded[0][1].notes, *_pool_notes(len(subjects)))]
    tasks = [
        DecodingTask(subject, signals, make_folds(signals.trials, settings.split, classifier))
        for subject, signals in loaded
    ]
    return tasks, notes


def _pool_notes(n_subjects: int) -> list[Note]:
    reasons = [
        "Each person was cleaned and scaled by their own EEG. The stored decoder has the mean of "
        "those cleanings, so it may do worse on a new person than these scores say."
    ]
    if n_subjects == 2:
        reasons.append(
            "With two people, a fit is validated on the person whom it was trained on. Add a third."
        )
    return [Note("warning", "", reason) for reason in reasons]


def _require_alike(loaded: list[tuple[str, Signals]]) -> None:
    """Subjects who share a classifier need the same classes, and epochs of one length."""
    found: dict[str, list[str]] = {}
    for subject, signals in loaded:
        if signals.classes:
            problem = f"{signals.problem} in {signals.trials[0].stop} samples"
            found.setdefault(subject, []).append(problem)
    for (first, theirs), (subject, own) in pairwise(found.items()):
        if own != theirs:
            raise PremovError(
                f"Subject {subject} has {listing(own, 3)}, but subject {first} has "
                f"{listing(theirs, 3)}. Make them alike with classify.epoch_s and data.classes, "
                "or set data.subjects."
            )
