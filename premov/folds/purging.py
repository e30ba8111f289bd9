"""Purge the training samples that lie near held-out trials.

A lagged window can reach into the previous trial. A sample is therefore masked if its window
overlaps that of a held-out sample, or comes within half a second of it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from premov.errors import PremovError
from premov.folds.splits import Fold
from premov.notes import Code, Note
from premov.preprocessing.signals import PreparedTrial, Signals

GUARD_S = 0.5  # slow EEG and hand position are strongly autocorrelated
Trials = dict[int, PreparedTrial]  # by index among all the trials


@dataclass(frozen=True, eq=False)
class PurgedTrials:
    """A fold's trials, with NaN targets at the purged rows. A fully purged trial is dropped.

    ``train`` is purged around the validation and the test trials. ``val``, and ``both`` for a
    refit, are purged around the test trials.
    """

    train: Trials
    val: Trials
    both: Trials
    notes: list[Note]


def purge(signals: Signals, fold: Fold, n_times: int, shift: int, sfreq: float) -> PurgedTrials:
    """Purge a fold for windows of ``n_times`` samples that end ``shift`` after their row."""
    train, val, test = (
        {i: signals.trials[i] for i in indices} for indices in (fold.train, fold.val, fold.test)
    )
    margin = n_times + max(-shift, 0) + round(GUARD_S * sfreq)
    wide = margin, margin
    narrow = max(shift, 0), n_times - 1 - shift  # only keeps windows out of the held-out trials
    notes = []

    both = _mask_near(train | val, test.values(), *wide)
    if not _are_enough(both, train, val):
        both = _mask_near(train | val, test.values(), *narrow)
        notes.append(Code.HELD_OUT_READS_TRAINING.note(split="test"))
    if both and not both.keys() & val:  # every validation trial was purged
        val = {max(both): train.pop(max(both))}
    if not _are_enough(both, train, val):
        raise PremovError(
            "The windows of nearly every training or validation trial reach into a test trial. "
            "Add trials, test fewer of them, or choose a model with a shorter window."
        )
    training = {i: trial for i, trial in both.items() if i in train}
    kept = _mask_near(training, val.values(), *wide)
    if len(kept) < 2:
        kept = _mask_near(training, val.values(), *narrow)
        if len(kept) > 1:
            notes.append(Code.HELD_OUT_READS_TRAINING.note(split="validation"))
        else:
            notes.append(Code.TRAINING_READS_VALIDATION.note())
    kept = kept if len(kept) > 1 else training

    if (purged_fraction := 1 - _n_rows(kept) / _n_rows(train)) > 0:
        notes.append(Code.SAMPLES_NEAR_HELD_OUT.note(share=purged_fraction))
    validation = {i: trial for i, trial in both.items() if i in val}
    return PurgedTrials(kept, validation, dict(sorted(both.items())), notes)


def _mask_near(
    trials: Mapping[int, PreparedTrial], held_out: Iterable[PreparedTrial], before: int, after: int
) -> Trials:
    """Mask the rows from ``before`` samples before each held-out trial to ``after`` after it."""
    near: dict[object, np.ndarray] = {}
    for trial in held_out:
        rows = near.setdefault(trial.recording, np.zeros(trial.recording.band.shape[1], bool))
        rows[max(trial.start - before, 0) : trial.stop + after] = True
    kept = {}
    for i, trial in trials.items():
        if trial.recording in near:
            rows = near[trial.recording][trial.start : trial.stop]
            trial = replace(trial, targets=np.where(rows[:, None], np.nan, trial.targets))
        if np.isfinite(trial.targets).any():
            kept[i] = trial
    return kept


def _are_enough(kept: Trials, train: Trials, val: Trials) -> bool:
    return len(kept.keys() & train) >= min(len(train), 2) and bool(kept.keys() & val)


def _n_rows(trials: Trials) -> int:
    return sum(int(np.isfinite(trial.targets[:, 0]).sum()) for trial in trials.values())
