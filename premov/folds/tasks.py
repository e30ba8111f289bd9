"""From a dataset to what each decoder is fitted on: signals, and their folds."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.folds.loading import load_subject
from premov.folds.pooling import pool
from premov.folds.splits import Fold, make_folds, pooled_folds, with_unscored_minute
from premov.notes import Note, listing
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import Signals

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
    if settings.pool or settings.split.name == "leave_one_subject_out":
        _require_alike(loaded)
        notes += [("all", note) for note in _origin_notes(loaded)]
        problems = dict.fromkeys(signals.classes for _, signals in loaded)
        loaded = [("all", pool([s for _, s in loaded if s.classes == p])) for p in problems]
        notes += [
            ("all", note) for note in (*loaded[0][1].notes, *_pool_notes(settings, len(subjects)))
        ]
    tasks = [
        DecodingTask(subject, signals, _folds(signals, settings, classifier))
        for subject, signals in loaded
    ]
    return tasks, notes


def _folds(signals: Signals, settings: Settings, classifier: bool) -> list[Fold]:
    trials, split = signals.trials, settings.split
    if split.name != "leave_one_subject_out":
        return (pooled_folds if settings.pool else make_folds)(trials, split, classifier)
    *tested, final = make_folds(trials, split, classifier)
    sfreq = design_filters(settings.preprocess, signals.layout.raw_sfreq).sfreq
    return [*(with_unscored_minute(trials, fold, sfreq) for fold in tested), final]


def _pool_notes(settings: Settings, n_subjects: int) -> list[Note]:
    is_aligned = settings.preprocess.align != "none"
    are_new = settings.split.name == "leave_one_subject_out"
    if n_subjects == 1 or not (is_aligned or are_new):
        return []
    reasons = [
        "Each person was cleaned and scaled by their own EEG. The stored decoder has the mean of "
        "those cleanings, so it may do worse on a new person than these scores say. premov adapt "
        "gives a person their own."
    ]
    if are_new:
        reasons.append(
            "Each tested person was cleaned by their first minute, which was therefore not scored."
        )
    if n_subjects == 2 and are_new:
        reasons.append(
            "With two people, a fit is validated on the person whom it was trained on. Add a third."
        )
    return [Note("warning", "", reason) for reason in reasons]


def _origin_notes(loaded: list[tuple[str, Signals]]) -> list[Note]:
    """A tracker that was zeroed anew for each person moves their targets, and not their EEG."""
    layout = loaded[0][1].layout
    if loaded[0][1].classes or any(s.layout.targets != layout.targets for _, s in loaded):
        return []
    each = [np.concatenate([trial.targets for trial in signals.trials]) for _, signals in loaded]
    apart = np.ptp([np.nanmean(targets, 0) for targets in each], axis=0)
    extent = np.max([np.nanmax(targets, 0) - np.nanmin(targets, 0) for targets in each], axis=0)
    return [
        Note(
            "warning",
            target,
            f"the subjects' means lie {gap:.3g} {unit} apart, which one decoder cannot follow. "
            "Give their trackers one origin, or decode target=velocity",
        )
        for target, unit, gap, own in zip(layout.targets, layout.units, apart, extent, strict=True)
        if gap > own / 2
    ]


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
