"""Fitting what a decoder needs to drive a device: its limits, and its detector of rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from premov.device.detector import Detection
from premov.device.detector_fit import HISTORY_S, Example, fit_detector
from premov.device.governor import Limits
from premov.device.limits_fit import fit_limits, smoothest
from premov.device.rest import find_rest, is_rate
from premov.folds.fold_windows import Affines, FoldWindows
from premov.folds.guard import guard
from premov.notes import Note
from premov.preprocessing.signals import PreparedTrial, stretch
from premov.solvers.box_regression import box_ages

Decode = Callable[[Sequence[PreparedTrial], Affines], list[np.ndarray]]
_LEAST_TRAINING_S, _LEAST_VALIDATION_S = 5.0, 1.0  # of rest, and of movement
_POOR = 0.6  # the share of movement that is detected, less the share of rest that passes for it
POOR_DETECTOR = Note(
    "warning",
    "The detector of rest is poor",
    "on the validation trials it often took rest for movement, or missed the movement. "
    "Do not drive a device with it",
)


def fit_device(windows: FoldWindows, decode: Decode) -> tuple[Limits, Detection | None, list[Note]]:
    """From the training and validation trials. ``decode`` gives the model's rows for each trial."""
    signals, fold, affines = windows.signals, windows.fold, windows.scoring_affines
    layout, sfreq, trials = signals.layout, windows.filters.sfreq, windows.trials
    targets = [trial.targets for trial in trials]
    rest = find_rest(targets, [trial.own_rows for trial in trials], layout.units, sfreq)
    n_past = int(box_ages(HISTORY_S, sfreq)[-1]) - 1
    usable = guard(signals, fold, n_past, 0, sfreq).both

    mirrored = {s: replace(a, matrix=-a.matrix, offset=-a.offset) for s, a in affines.items()}
    validating = [signals.trials[i] for i in fold.train_val if i in fold.val]
    outputs = zip(decode(validating, affines), decode(validating, mirrored), strict=True)
    train, val = [], []
    for i, trial, resting, active in zip(
        fold.train_val, trials, rest.resting, rest.active, strict=True
    ):
        band = stretch(trial.recording.band, trial.start - n_past, trial.stop)
        eeg = affines[trial.recording.subject](band)
        label = np.select([resting, active], [0.0, 1.0], np.nan)
        label[np.isnan(usable[i].targets[:, 0]) if i in usable else slice(None)] = np.nan
        if i in fold.val:
            val.append(Example(eeg, trial.targets, label, *next(outputs)))
        else:
            train.append(Example(eeg, trial.targets, label))

    lack = _lack(train, _LEAST_TRAINING_S * sfreq) or _lack(val, _LEAST_VALIDATION_S * sfreq)
    place = None if lack else rest.place
    limits, notes = fit_limits(targets, place, layout, sfreq, windows.settings.device)
    detection, moving = None, [np.ones(len(one.label), bool) for one in val]
    if lack:
        reason = (
            f"the training or validation data hold too little {lack} to learn from. The output "
            "has limits and holds on bad EEG, but is never kept still, and `moving` is true "
            "whenever `valid` is. Record rest between the movements"
        )
        notes.append(Note("warning", "No detector of rest", reason))
    else:
        centre = limits.start if place is None else place
        detection, moving = fit_detector(train, val, centre, layout.units, sfreq)
        if _is_poor(np.concatenate(moving), np.concatenate([one.label for one in val])):
            notes.append(POOR_DETECTOR)
        notes += _choices(detection, sfreq)
        if place is None and not all(map(is_rate, layout.units)):
            reason = "the hand rests in no one place, so at rest the output stays where it is"
            notes.append(Note("warning", "No resting place", reason))
    limits = smoothest(limits, val, moving, layout.units, sfreq)
    notes.append(Note("choice", "smoothing of the output", f"{limits.follow_s:g} s"))
    return limits, detection, notes


def _choices(detection: Detection, sfreq: float) -> list[Note]:
    choices = {
        "smoothing of the detector": f"{detection.n_smoothed / sfreq:g} s",
        "a movement needs the EEG of an onset": "yes" if np.isfinite(detection.start[1]) else "no",
        "longest movement": f"{detection.longest / sfreq:g} s",
    }
    return [Note("choice", *pair) for pair in choices.items()]


def _lack(examples: Sequence[Example], least: float) -> str:
    label = np.concatenate([one.label for one in examples])
    if np.count_nonzero(label == 0) < least:
        return "rest"
    return "movement" if np.count_nonzero(label == 1) < least else ""


def _is_poor(moving: np.ndarray, label: np.ndarray) -> bool:
    return bool(moving[label == 1].mean() - moving[label == 0].mean() < _POOR)
