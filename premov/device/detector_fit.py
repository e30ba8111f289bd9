"""Fitting a device's detector of rest and movement.

A high-pass filter removes a level that lasts. After some seconds the EEG of a resting hand is
therefore like the training data's average, which is part rest and part movement. Training data
seldom hold a rest that long, so the thresholds are also tried on a long rest that is made up from
the short ones. Where they fail it, a movement must also begin with the EEG of an onset.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch

from premov.device.detector import Detection, latch
from premov.device.rest import extents
from premov.recording import true_runs
from premov.solvers.box_regression import STRENGTHS, box_ages, box_means, fold_sums
from premov.solvers.tuned_ridge import tune_ridge

HISTORY_S = (0, 0.1, 0.25, 0.5, 0.85, 1.3, 2, 3, 4)  # the edges of the detector's boxes
_ONSET_HISTORY_S = 1.3  # with more, it would learn that an onset follows the last movement
_ONSET_S = (0.2, 0.9)  # after the hand sets out
_EXAMPLE_S = 0.05  # the boxes change slowly, so closer examples add nothing
_INNER_FOLDS = 5
_SMOOTHING_S = (0.05, 0.1, 0.2, 0.4)
_THRESHOLDS = np.arange(0.2, 0.86, 0.05)  # of evidence that is 0 at rest and 1 in a movement
_ONSET_THRESHOLDS = (-np.inf, 0.45, 0.6, 0.75, 0.9)
_LONGEST = 1.5  # times the longest training movement
# Moving a resting arm is worse than failing to move it, and each start or stop is a jolt.
_FALSE_MOVEMENT_COST, _SWITCH_COST_S = 2.0, 0.3
_LONG_REST_NOISE = 1.5  # times that of the short rests, which are too few to show its extremes


@dataclass(frozen=True, eq=False)
class Example:
    """One trial with its rest. ``eeg`` [channels, samples] is cleaned, and has the boxes' past.

    ``label`` [rows] is 0 at rest, 1 in a movement, and NaN where it is neither or unknown. ``true``
    is [rows, targets]. So are a validation trial's ``decoded``, which is the model's output, and
    ``mirrored``, which is its output for the EEG upside down.
    """

    eeg: np.ndarray
    true: np.ndarray
    label: np.ndarray
    decoded: np.ndarray | None = None
    mirrored: np.ndarray | None = None


def fit_detector(
    train: Sequence[Example],
    val: Sequence[Example],
    centre: np.ndarray,
    units: Sequence[str],
    sfreq: float,
) -> tuple[Detection, list[np.ndarray]]:
    """The detector, and its decisions [rows] on each validation trial.

    Its readouts of the EEG are fitted on ``train``. How far to trust them and the model, the
    smoothing and the thresholds are chosen on ``val``.
    """
    from scipy.ndimage import uniform_filter1d

    ages, stride = box_ages(HISTORY_S, sfreq), max(round(_EXAMPLE_S * sfreq), 1)
    weights = _readouts(train, ages, stride, sfreq)
    scale = 1 / extents(np.concatenate([one.true for one in train]), units)
    label, decoded, mirrored = (
        np.concatenate([getattr(one, key) for one in val])
        for key in ("label", "decoded", "mirrored")
    )
    away, setting_out = np.concatenate(
        [np.tensordot(_features(one, ages, 1), weights, ((1, 2), (1, 2))) for one in val]
    ).T
    terms = np.array([away, np.linalg.norm((decoded - centre) * scale, axis=1), setting_out])
    # Slow potentials cancel between the two, as they fade in a long rest. Rhythms' power stays.
    faded = np.linalg.norm(((decoded + mirrored)[label == 0].mean(0) / 2 - centre) * scale)
    onset = np.concatenate([_onset_label(one.label, sfreq) for one in val])
    longest = round(_LONGEST * max(_longest_movement(one.label) for one in (*train, *val)))

    found = []
    for n in sorted({max(round(seconds * sfreq), 1) for seconds in _SMOOTHING_S}):
        smoothed = uniform_filter1d(terms, n, mode="nearest", origin=(n - 1) // 2)
        mixing = _mixing(smoothed, label, onset)
        evidence = mixing @ smoothed
        at_rest = evidence[:, label == 0].mean(1)
        noise = _LONG_REST_NOISE * (evidence[:, label == 0].T - at_rest)
        long_rest = np.vstack([noise, -noise]) + np.maximum(mixing @ [0, faded, 0], at_rest)
        tried = evidence[:, ::stride], label[::stride], long_rest.T[:, ::stride]
        cost, start, stop = min(
            _costs(*tried, at_rest, longest // stride + 1, sfreq / stride), key=lambda one: one[0]
        )
        scaled = weights * mixing[[0, 1], [0, 2], None, None], centre, scale * mixing[0, 1]
        found.append((cost, Detection(ages, *scaled, n, start, stop, longest), evidence))
    _, best, evidence = min(found, key=lambda one: one[0])
    moving = _moving(evidence, best.start, best.stop, longest)
    return best, np.split(moving, np.cumsum([len(one.label) for one in val])[:-1])


def _features(example: Example, ages: np.ndarray, stride: int) -> np.ndarray:
    eeg = torch.from_numpy(example.eeg)
    return np.asarray(box_means(eeg, torch.from_numpy(ages), int(ages[-1]), stride).numpy())


def _readouts(train: Sequence[Example], ages: np.ndarray, stride: int, sfreq: float) -> np.ndarray:
    """Weights [2, boxes, channels] for being away from rest, and for setting out."""
    features = [_features(one, ages, stride) for one in train]
    folds = [np.arange(i, len(train), _INNER_FOLDS) for i in range(min(_INNER_FOLDS, len(train)))]
    weights = np.zeros((2, *features[0].shape[1:]))

    def fitted(x: Sequence[np.ndarray], y: Sequence[np.ndarray]) -> np.ndarray:
        return tune_ridge(fold_sums(x, y, folds), STRENGTHS).weights().reshape(x[0].shape[1:])

    weights[0] = fitted(features, [one.label[::stride, None] for one in train])

    n_boxes = int(np.searchsorted(ages, _ONSET_HISTORY_S * sfreq - 1e-9))
    recent, labels = [], []
    for x, one in zip(features, train, strict=True):
        onset = _onset_label(one.label, sfreq)[::stride]
        # Rest upside down is rest too: the readout must not lean on the last movement's echo.
        recent.append(np.concatenate([x, -x[onset == 0]])[:, :n_boxes])
        labels.append(np.r_[onset, onset[onset == 0]][:, None])
    weights[1, :n_boxes] = fitted(recent, labels)
    return weights


def _onset_label(label: np.ndarray, sfreq: float) -> np.ndarray:
    """0 at rest, 1 soon after the hand has left it, and NaN elsewhere."""
    onset, known = np.where(label == 0, 0, np.nan), np.flatnonzero(np.isfinite(label))
    for row in known[1:][np.diff(label[known]) > 0]:
        rows = slice(*(row + round(seconds * sfreq) for seconds in _ONSET_S))
        onset[rows] = label[rows]
    return onset


def _longest_movement(label: np.ndarray) -> int:
    return int(np.diff(true_runs(label != 0)).max(initial=1))


def _mixing(terms: np.ndarray, label: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """From the three ``terms`` [3, rows] to the two kinds of evidence.

    Each is scaled to be 1 higher in a movement than at rest, so thresholds suit a weak signal too.
    """
    from scipy.optimize import nnls

    known, mixing = np.isfinite(label), np.zeros((2, 3))
    centred = terms[:2, known].T - terms[:2, known].mean(1)
    mixing[0, :2], mixing[1, 2] = nnls(centred, label[known] - label[known].mean())[0], 1
    for row, own in zip(mixing, (label, onset), strict=True):
        rise = row @ (terms[:, own == 1].mean(1) - terms[:, own == 0].mean(1)) if 1 in own else 0
        row *= 1 / rise if rise > 0 else 0
    return mixing


def _costs(
    evidence: np.ndarray,
    label: np.ndarray,
    long_rest: np.ndarray,
    at_rest: np.ndarray,
    longest: int,
    sfreq: float,
) -> Iterator[tuple[float, np.ndarray, float]]:
    """The cost of each choice of thresholds, with its ``start`` [2] and its ``stop``."""
    for onset, start, stop in product(_ONSET_THRESHOLDS, _THRESHOLDS, _THRESHOLDS[::2]):
        if start > stop:
            starts, stop = at_rest + np.array([start, onset]), float(at_rest[0] + stop)
            moving, idle = (_moving(x, starts, stop, longest) for x in (evidence, long_rest))
            false = max(moving[label == 0].sum() / max((label == 0).sum(), 1), idle.mean())
            caught = moving[label == 1].sum() / max((label == 1).sum(), 1)
            jolts = np.count_nonzero(np.diff(moving)) * _SWITCH_COST_S * sfreq / len(moving)
            yield float(_FALSE_MOVEMENT_COST * false - caught + jolts), starts, stop


def _moving(evidence: np.ndarray, start: np.ndarray, stop: float, longest: int) -> np.ndarray:
    starts, stops = (evidence > start[:, None]).all(0), evidence[0] < stop
    return np.asarray(latch(torch.from_numpy(starts), torch.from_numpy(stops), longest).numpy() > 0)
