"""From a fold's decoder to one that can drive a device."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.deploy.decoder import Decoder, Pipeline
from premov.deploy.detector import Detection
from premov.errors import PremovError
from premov.notes import Note
from premov.preprocessing.cleaning import Cleanings
from premov.preprocessing.rest import find_rest, is_rate
from premov.preprocessing.signals import Signals, stretch
from premov.settings import Device
from premov.solvers.box_regression import box_ages
from premov.training.detector_fit import HISTORY_S, Example, fit_detector
from premov.training.device_limits import fit_limits, smoothest
from premov.training.splits import Fold, apart_from_test
from premov.training.trial_rows import trial_rows

_LEAST_TRAINING_S, _LEAST_VALIDATION_S = 5.0, 1.0  # of rest, and of movement
_POOR = 0.6  # the share of movement that is detected, less the share of rest that passes for it
_POOR_DETECTOR = Note(
    "warning",
    "The detector of rest is poor",
    "on the validation trials it often took rest for movement, or missed the movement. "
    "Do not drive a device with it",
)


def for_device(
    decoder: Decoder, signals: Signals, fold: Fold, cleanings: Cleanings, wanted: Device
) -> tuple[Pipeline, list[Note]]:
    """The decoder's parts with limits and a detector, from training and validation trials alone."""
    if decoder.lookahead_s > 0:
        raise PremovError(
            f"This model reads {decoder.lookahead_s:g} s ahead, which a device cannot. Turn off "
            "its look-ahead, such as model.centred, or choose another."
        )
    layout, sfreq = signals.layout, decoder.output_sfreq
    trials, n_past = (
        [signals.trials[i] for i in fold.train_val],
        int(box_ages(HISTORY_S, sfreq)[-1]) - 1,
    )
    targets = [trial.targets for trial in trials]
    rest = find_rest(targets, [trial.own_rows for trial in trials], layout.units, sfreq)

    train, val = [], []
    for position, trial, resting, active in zip(
        fold.train_val, trials, rest.resting, rest.active, strict=True
    ):
        spatial = cleanings[trial].affine
        eeg = spatial(stretch(trial.recording.band, trial.start - n_past, trial.stop))
        label = np.select([resting, active], [0.0, 1.0], np.nan)
        label[~apart_from_test(trial, signals, fold, n_past, sfreq)] = np.nan
        if position in fold.val:
            mirror = replace(spatial, matrix=-spatial.matrix, offset=-spatial.offset)
            rows = (trial_rows(decoder, trial, one) for one in (spatial, mirror))
            val.append(Example(eeg, trial.targets, label, *rows))
        else:
            train.append(Example(eeg, trial.targets, label))

    lack = _lack(train, _LEAST_TRAINING_S * sfreq) or _lack(val, _LEAST_VALIDATION_S * sfreq)
    place = None if lack else rest.place
    limits, notes = fit_limits(targets, place, layout, sfreq, wanted)
    warning, detection, moving = "", None, [np.ones(len(one.label), bool) for one in val]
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
            notes.append(_POOR_DETECTOR)
            warning = f"{_POOR_DETECTOR.item}: {_POOR_DETECTOR.reason}."
        notes += _choices(detection, sfreq)
        if place is None and not all(map(is_rate, layout.units)):
            reason = "the hand rests in no one place, so at rest the output stays where it is"
            notes.append(Note("warning", "No resting place", reason))
    limits = smoothest(limits, val, moving, layout.units, sfreq)
    notes.append(Note("choice", "smoothing of the output", f"{limits.follow_s:g} s"))
    return replace(decoder.parts, limits=limits, detection=detection, warning=warning), notes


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
