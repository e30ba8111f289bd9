"""Keeping the rows that are learned from away from the held-out trials.

A window reaches back in time, and so perhaps into the trial before. A row is therefore not learned
from if its window shares EEG with that of a held-out row, or comes within half a second of it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from premov.errors import PremovError
from premov.folds.splits import Fold
from premov.notes import Note
from premov.preprocessing.signals import PreparedTrial, Signals

GUARD_S = 0.5  # neighbouring samples of slow EEG, and of a hand, are nearly the same
Trials = dict[int, PreparedTrial]  # by their position among all the trials
_SHARED = (
    "there are too few trials to keep them a whole window from the {0} trials. No window that was "
    "learned from reads a {0} trial, but {0} windows read EEG that was learned from"
)
_UNGUARDED = (
    "there are too few trials to keep their windows out of the validation trials, so the "
    "validation scores are too good"
)


@dataclass(frozen=True, eq=False)
class Guarded:
    """A fold's trials, with NaN targets at the guarded rows. One with no other rows is left out.

    ``train`` is kept from the validation and the test trials. ``val``, and ``both`` for a refit,
    are kept from the test trials.
    """

    train: Trials
    val: Trials
    both: Trials
    notes: list[Note]


def guard(signals: Signals, fold: Fold, n_times: int, shift: int, sfreq: float) -> Guarded:
    """For windows of ``n_times`` samples that end ``shift`` samples after their row."""
    train, val, test = (
        {i: signals.trials[i] for i in p} for p in (fold.train, fold.val, fold.test)
    )
    margin = n_times + max(-shift, 0) + round(GUARD_S * sfreq)
    wide, narrow, warnings = (margin, margin), (max(shift, 0), n_times - 1 - shift), []

    both = apart(train | val, test.values(), *wide)
    if not _are_enough(both, train, val):
        both = apart(train | val, test.values(), *narrow)
        warnings.append(_SHARED.format("test"))
    if both and not both.keys() & val:  # they all lie just after a test trial
        val = {max(both): train.pop(max(both))}
    if not _are_enough(both, train, val):
        raise PremovError(
            "The windows of nearly every training or validation trial reach into a test trial. "
            "Add trials, test fewer of them, or choose a model with a shorter window."
        )
    learning = {i: trial for i, trial in both.items() if i in train}
    kept = apart(learning, val.values(), *wide)
    if len(kept) < 2:
        kept = apart(learning, val.values(), *narrow)
        warnings.append(_SHARED.format("validation") if len(kept) > 1 else _UNGUARDED)
    kept = kept if len(kept) > 1 else learning

    notes = [Note("warning", "The training trials", reason) for reason in warnings]
    if (share := 1 - _n_rows(kept) / _n_rows(train)) > 0:
        notes.append(Note("choice", "training samples too near a held-out trial", f"{share:.0%}"))
    validating = {i: trial for i, trial in both.items() if i in val}
    return Guarded(kept, validating, dict(sorted(both.items())), notes)


def apart(
    trials: Mapping[int, PreparedTrial], held_out: Iterable[PreparedTrial], before: int, after: int
) -> Trials:
    """The trials without their rows from ``before`` a held-out trial to ``after`` it."""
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
