"""From a dataset to what each decoder is fitted on: signals, and their folds."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.folds.copies import shared_between
from premov.folds.loading import load_subject
from premov.folds.pooling import on_disk, pool
from premov.folds.splits import Fold, make_folds, pooled_folds, shortened, with_unscored_minute
from premov.notes import COPY, Note, listing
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
    is_pool = settings.is_pool
    loading = settings.replace({"preprocess.fill_in": True}) if is_pool else settings
    loaded = []
    for subject in subjects:
        log.info("Loading %s", subject)
        own = load_subject(dataset, subject, loading, classifier)
        loaded += [(subject, on_disk(s) if is_pool and not classifier else s) for s in own]
    if not loaded:
        raise PremovError("There is no subject to train on. Check data.root and data.subjects.")
    distinct = dict.fromkeys((subject, signals.notes) for subject, signals in loaded)
    notes = [(subject, note) for subject, own in distinct for note in own]
    notes += shared_between(loaded, is_pool)
    if is_pool:
        _require_alike(loaded)
        pools = [
            pool(
                [signals for _, signals in loaded if signals.classes == problem],
                settings.preprocess,
            )
            for problem in dict.fromkeys(signals.classes for _, signals in loaded)
        ]
        about_all = [*_origin_notes(loaded), *_pool_notes(settings, len(subjects))]
        notes += [*pools[0][1], *(("all", note) for note in about_all)]
        loaded = [("all", signals) for signals, _ in pools]
    tasks = []
    for subject, signals in loaded:
        try:
            tasks.append(DecodingTask(subject, signals, _folds(signals, settings, classifier)))
        except PremovError as error:  # too little data, which the copies may explain
            copies = [n for who, n in notes if subject in (who, "all") and COPY in n.reason]
            raise PremovError(
                " ".join([*(f"{n.item}: {n.reason}." for n in copies[:3]), str(error)])
            ) from None
    return tasks, notes


def _folds(signals: Signals, settings: Settings, classifier: bool) -> list[Fold]:
    trials, split = signals.trials, settings.split
    sfreq = design_filters(settings.preprocess, signals.layout.raw_sfreq).sfreq
    if split.name == "leave_one_subject_out":
        *tested, final = make_folds(trials, split, classifier)
        folds = [*(with_unscored_minute(trials, fold, sfreq) for fold in tested), final]
    else:
        folds = (pooled_folds if settings.pool else make_folds)(trials, split, classifier)
    if split.train_minutes:
        folds = [shortened(trials, fold, split, sfreq) for fold in folds]
    return folds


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
