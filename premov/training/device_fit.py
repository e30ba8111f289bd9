"""What a device's decoder learns beyond its model: when the hand rests, and how smooth to be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch

from premov.deploy.detector import Detection, latch
from premov.deploy.governor import Governor, Limits
from premov.preprocessing.rest import extents
from premov.solvers.box_regression import box_means, fit_boxes

HISTORY_S = (0, 0.1, 0.25, 0.5, 0.85, 1.3, 2, 3, 4)  # the edges of the detector's boxes
_EXAMPLE_S = 0.05  # the boxes change slowly, so closer examples add nothing
_SMOOTHING_S = (0.05, 0.1, 0.2, 0.4)
_THRESHOLDS = np.arange(0.2, 0.86, 0.05)
_FOLLOW_S = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
# Moving a resting arm is worse than failing to move it, and each start or stop is a jolt.
_FALSE_MOVEMENT_COST, _SWITCH_COST_S = 2.0, 0.3
_WORTH_SMOOTHING = 1.05  # times the least error


@dataclass(frozen=True, eq=False)
class Example:
    """One trial with its rest. ``eeg`` [channels, samples] is cleaned, and has the boxes' past.

    ``true`` and the model's ``decoded`` are [rows, targets]. ``label`` [rows] is 0 at rest, 1 in
    a movement, and NaN where it is neither or unknown.
    """

    eeg: np.ndarray
    true: np.ndarray
    label: np.ndarray
    decoded: np.ndarray | None = None


def box_ages(sfreq: float) -> np.ndarray:
    return np.unique(np.ceil(np.array(HISTORY_S) * sfreq).astype(int))


def fit_detector(
    train: Sequence[Example],
    val: Sequence[Example],
    centre: np.ndarray,
    units: Sequence[str],
    sfreq: float,
) -> tuple[Detection, list[np.ndarray]]:
    """The detector, and its decisions [rows] on each validation trial.

    Its readout of the EEG is fitted on ``train``. How far to trust that and the model, the
    smoothing and the thresholds are chosen on ``val``.
    """
    from scipy.ndimage import uniform_filter1d
    from scipy.optimize import nnls

    ages, stride = box_ages(sfreq), max(round(_EXAMPLE_S * sfreq), 1)
    features = [box_means(one.eeg, ages, stride) for one in train]
    weights = fit_boxes(features, [one.label[::stride] for one in train])
    scale = 1 / extents(np.concatenate([one.true for one in train]), units)
    terms = np.concatenate(
        [
            [
                np.tensordot(box_means(one.eeg, ages, 1), weights, 2),
                np.linalg.norm((one.decoded - centre) * scale, axis=1),
            ]
            for one in val
        ],
        axis=1,
    )
    label = np.concatenate([one.label for one in val])
    known, pairs = np.isfinite(label), np.array(list(product(_THRESHOLDS, repeat=2)))
    starts, stops = pairs[pairs[:, 0] > pairs[:, 1]].T
    best = None
    for n in sorted({max(round(seconds * sfreq), 1) for seconds in _SMOOTHING_S}):
        smoothed = uniform_filter1d(terms, n, mode="nearest", origin=(n - 1) // 2).T
        centred = smoothed[known] - smoothed[known].mean(0)
        trust = nnls(centred, label[known] - label[known].mean())[0]
        # Scaled so that its means are 0 and 1: the thresholds then suit a weak signal too.
        means = [(smoothed[label == kind] @ trust).mean() for kind in (0, 1)]
        trust /= means[1] - means[0] or 1
        bias = -float((smoothed[label == 0] @ trust).mean())
        evidence = torch.from_numpy(smoothed @ trust + bias)
        for start, stop in zip(starts, stops, strict=True):
            moving = latch(evidence > start, evidence < stop, False).numpy()
            cost = _cost(moving, label, sfreq)
            if best is None or cost < best[0]:
                terms_of = ages, weights * trust[0], centre, scale * trust[1], bias
                best = cost, Detection(*terms_of, n, float(start), float(stop)), moving
    assert best is not None
    return best[1], np.split(best[2], np.cumsum([len(one.label) for one in val])[:-1])


def _cost(moving: np.ndarray, label: np.ndarray, sfreq: float) -> float:
    switches = np.count_nonzero(np.diff(moving)) * _SWITCH_COST_S * sfreq / len(moving)
    return (
        float(_FALSE_MOVEMENT_COST * moving[label == 0].mean() - moving[label == 1].mean())
        + switches
    )


def smoothest(
    limits: Limits,
    val: Sequence[Example],
    moving: Sequence[np.ndarray],
    units: Sequence[str],
    sfreq: float,
) -> Limits:
    """``limits`` with the slowest following that adds little to the validation error."""
    true = np.concatenate([one.true for one in val])
    extent, errors = extents(true, units), []
    for follow_s in _FOLLOW_S:
        governor = Governor(replace(limits, follow_s=follow_s), sfreq)
        rows = [
            governor(
                torch.tensor(one.decoded), torch.ones(len(own), dtype=torch.bool), torch.tensor(own)
            )
            for one, own in zip(val, moving, strict=True)
        ]
        errors.append(np.nanmean(np.square((torch.cat(rows).numpy() - true) / extent)) ** 0.5)
    good = np.flatnonzero(np.array(errors) <= _WORTH_SMOOTHING * min(errors))
    return replace(limits, follow_s=_FOLLOW_S[good[-1]])
