"""Turn a dataset into decoding tasks: the signals and folds that each decoder is fitted on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from premov.checks.policy import Policy
from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.errors import NoTargets, PremovError
from premov.folds.copies import duplicates_between_subjects
from premov.folds.loading import is_classification, load_subject
from premov.folds.pooling import on_disk, pool
from premov.folds.splits import (
    Fold,
    limit_training_minutes,
    make_folds,
    pooled_folds,
    with_unscored_minute,
)
from premov.notes import Code, Note, listing
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import Signals

log = logging.getLogger("premov")


@dataclass(frozen=True, eq=False)
class DecodingTask:
    """The data and folds of one deployable decoder. ``subject`` is "all" for a pool."""

    subject: str
    signals: Signals
    folds: Sequence[Fold]

    @property
    def description(self) -> str:
        name = f"{self.subject} {self.signals.problem}".strip()
        unit = "trials" if self.signals.has_trials else "blocks"
        return f"{name} ({len(self.signals.trials)} {unit})"


def labelled_or_unlabelled_tasks(
    dataset: Dataset, subjects: Sequence[str], settings: Settings
) -> tuple[list[DecodingTask], list[tuple[str, Note]]]:
    """Do as `make_tasks`, but accept recordings of which none has targets, for pretraining."""
    try:
        return make_tasks(dataset, subjects, settings, is_classification(dataset, settings))
    except NoTargets as error:
        if settings.device.enabled:
            raise PremovError(
                f"{error.recording} has no targets, from which a device's decoder learns rest. "
                "Pretrain with preprocess=causal, and give experiment=device to premov adapt."
            ) from error
    return make_tasks(dataset, subjects, settings, classifier=False, unlabelled=True)


def make_tasks(
    dataset: Dataset,
    subjects: Sequence[str],
    settings: Settings,
    classifier: bool,
    unlabelled: bool = False,
) -> tuple[list[DecodingTask], list[tuple[str, Note]]]:
    """Load and split the subjects. Return the tasks, and the notes paired with their subject."""
    is_pool = settings.is_pool
    load_settings = settings.replace({"preprocess.fill_in": True}) if is_pool else settings
    loaded = []
    for subject in subjects:
        log.info("Loading %s", subject)
        problems = load_subject(dataset, subject, load_settings, classifier, unlabelled)
        loaded += [(subject, on_disk(s) if is_pool and not classifier else s) for s in problems]
    if not loaded:
        raise PremovError("There is no subject to train on. Check data.root and data.subjects.")
    distinct = dict.fromkeys((subject, signals.notes) for subject, signals in loaded)
    notes = [(subject, note) for subject, subject_notes in distinct for note in subject_notes]
    notes += duplicates_between_subjects(loaded, is_pool, Policy(checks=settings.preprocess.checks))
    if is_pool:
        _require_same_classes(loaded)
        pools = [
            pool(
                [signals for _, signals in loaded if signals.classes == problem],
                settings.preprocess,
            )
            for problem in dict.fromkeys(signals.classes for _, signals in loaded)
        ]
        pool_notes = [*_origin_notes(loaded), *_pool_notes(settings, len(subjects))]
        notes += [*pools[0][1], *(("all", note) for note in pool_notes)]
        loaded = [("all", signals) for signals, _ in pools]
    tasks = []
    for subject, signals in loaded:
        try:
            tasks.append(DecodingTask(subject, signals, _folds(signals, settings, classifier)))
        except PremovError as error:  # too little data, which the copies may explain
            copies = [
                n for owner, n in notes if subject in (owner, "all") and n.code is Code.COPY_DROPPED
            ]
            raise PremovError(" ".join([*(f"{n}." for n in copies[:3]), str(error)])) from None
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
        folds = [limit_training_minutes(trials, fold, split, sfreq) for fold in folds]
    return folds


def _pool_notes(settings: Settings, n_subjects: int) -> list[Note]:
    is_aligned = settings.preprocess.align != "none"
    is_cross_subject = settings.split.name == "leave_one_subject_out"
    if n_subjects == 1 or not (is_aligned or is_cross_subject):
        return []
    codes = [Code.POOL_MEAN_CLEANING]
    if is_cross_subject:
        codes.append(Code.POOL_FIRST_MINUTE)
    if n_subjects == 2 and is_cross_subject:
        codes.append(Code.POOL_OF_TWO)
    return [code.note() for code in codes]


def _origin_notes(loaded: list[tuple[str, Signals]]) -> list[Note]:
    """Warn if the tracker's origin differs between subjects, which shifts only their targets."""
    layout = loaded[0][1].layout
    if loaded[0][1].classes or any(s.layout.targets != layout.targets for _, s in loaded):
        return []
    per_subject = [
        np.concatenate([trial.targets for trial in signals.trials]) for _, signals in loaded
    ]
    offsets = np.ptp([np.nanmean(targets, 0) for targets in per_subject], axis=0)
    ranges = np.max(
        [np.nanmax(targets, 0) - np.nanmin(targets, 0) for targets in per_subject], axis=0
    )
    return [
        Code.POOL_ORIGINS_DIFFER.note(target=target, distance=offset, unit=unit)
        for target, unit, offset, target_range in zip(
            layout.targets, layout.units, offsets, ranges, strict=True
        )
        if offset > target_range / 2
    ]


def _require_same_classes(loaded: list[tuple[str, Signals]]) -> None:
    """Refuse to pool subjects whose classes or epoch lengths differ."""
    problems: dict[str, list[str]] = {}
    for subject, signals in loaded:
        if signals.classes:
            problem = f"{signals.problem} in {signals.trials[0].stop} samples"
            problems.setdefault(subject, []).append(problem)
    for (first, expected), (subject, actual) in pairwise(problems.items()):
        if actual != expected:
            raise PremovError(
                f"Subject {subject} has {listing(actual, 3)}, but subject {first} has "
                f"{listing(expected, 3)}. Make them alike with classify.epoch_s and data.classes, "
                "or set data.subjects."
            )
