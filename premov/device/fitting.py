"""Fit what a decoder needs to drive a device: its output limits and its rest detector.

A high-pass filter removes any sustained level. After some seconds, the EEG of a resting hand
therefore looks like the training average, which is part rest and part movement. Training data
seldom hold so long a rest, so the thresholds are also tested on a long rest that is synthesised
from the short ones. Where they fail it, a movement must also begin with the EEG of an onset.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter

import numpy as np
import torch

from premov.config.settings import Device
from premov.config.typed import require
from premov.device.detector import Detection, latch
from premov.device.governor import Governor, Limits
from premov.device.rest import extents, find_rest, is_rate
from premov.errors import PremovError
from premov.folds.fold_windows import Affines, FoldWindows
from premov.folds.purging import purge
from premov.notes import Code, Note, listing
from premov.preprocessing.signals import Layout, PreparedTrial, stretch
from premov.recording import true_spans
from premov.solvers.box_regression import STRENGTHS, box_ages, box_means, fold_sums
from premov.solvers.ridge import tune_ridge

HISTORY_S = (0, 0.1, 0.25, 0.5, 0.85, 1.3, 2, 3, 4)  # the edges of the detector's boxes
_ONSET_HISTORY_S = 1.3  # with more, it would learn that an onset follows the last movement
_ONSET_S = (0.2, 0.9)  # the span after a movement's start that is labelled as its onset
_STRIDE_S = 0.05  # between training examples. The box means change slowly.
_INNER_FOLDS = 5
_SMOOTHING_S = (0.05, 0.1, 0.2, 0.4)
_THRESHOLDS = np.arange(0.2, 0.86, 0.05)  # of evidence that is 0 at rest and 1 in a movement
_ONSET_THRESHOLDS = (-np.inf, 0.45, 0.6, 0.75, 0.9)
_MAX_MOVEMENT_FACTOR = 1.5  # times the longest training movement
# Moving a resting arm is worse than failing to move it, and each start or stop is a jolt.
_FALSE_MOVEMENT_COST, _SWITCH_COST_S = 2.0, 0.3
_LONG_REST_NOISE = 1.5  # times that of the short rests, which are too few to show its extremes
_OUTLIER_MARGIN = 0.75  # times the trials' usual range. A trial that exceeds it by more is ignored.
_FOLLOW_S = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)  # candidate time constants of the output
_SMOOTHING_TOLERANCE = 1.05  # times the lowest validation error
_MIN_TRAINING_S, _MIN_VALIDATION_S = 5.0, 1.0  # of rest, and of movement
_MIN_YOUDEN_J = 0.6  # hit rate minus false-alarm rate, below which the detector is poor


Decode = Callable[[Sequence[PreparedTrial], Affines], list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Example:
    """A trial with its rest. ``eeg`` [channels, samples] is cleaned, and has the boxes' history.

    ``label`` [rows] is 0 at rest, 1 in a movement, and NaN where it is neither or unknown. ``true``
    is the ground truth [rows, targets]. A validation trial also has the model's output ``decoded``,
    and its output ``inverted`` for the sign-flipped EEG.
    """

    eeg: np.ndarray
    true: np.ndarray
    label: np.ndarray
    decoded: np.ndarray | None = None
    inverted: np.ndarray | None = None


def fit_device(windows: FoldWindows, decode: Decode) -> tuple[Limits, Detection | None, list[Note]]:
    """Fit the limits and the detector on the training and validation trials.

    ``decode`` returns the model's output for each trial.
    """
    signals, fold, affines = windows.signals, windows.fold, windows.scoring_affines
    layout, sfreq, trials = signals.layout, windows.filters.sfreq, windows.trials
    targets = [trial.targets for trial in trials]
    rest = find_rest(targets, [trial.trial_span for trial in trials], layout.units, sfreq)
    n_past = int(box_ages(HISTORY_S, sfreq)[-1]) - 1
    usable = purge(signals, fold, n_past, 0, sfreq).both

    inverted = {s: replace(a, matrix=-a.matrix, offset=-a.offset) for s, a in affines.items()}
    val_trials = [signals.trials[i] for i in fold.train_val if i in fold.val]
    outputs = zip(decode(val_trials, affines), decode(val_trials, inverted), strict=True)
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

    scarce = _scarce_class(train, _MIN_TRAINING_S * sfreq) or _scarce_class(
        val, _MIN_VALIDATION_S * sfreq
    )
    place = None if scarce else rest.place
    limits, notes = fit_limits(targets, place, layout, sfreq, windows.settings.device)
    detection = None
    moving = [np.ones(len(example.label), bool) for example in val]
    if scarce:
        notes.append(Code.NO_DETECTOR.note(lacking=scarce))
    else:
        centre = limits.start if place is None else place
        detection, moving = fit_detector(train, val, centre, layout.units, sfreq)
        if _is_poor(np.concatenate(moving), np.concatenate([example.label for example in val])):
            notes.append(Code.POOR_DETECTOR.note())
        notes += _detector_notes(detection, sfreq)
        if place is None and not all(map(is_rate, layout.units)):
            notes.append(Code.NO_RESTING_PLACE.note())
    limits = fit_smoothing(limits, val, moving, layout.units, sfreq)
    notes.append(Code.OUTPUT_SMOOTHING.note(seconds=limits.follow_s))
    return limits, detection, notes


def fit_detector(
    train: Sequence[Example],
    val: Sequence[Example],
    centre: np.ndarray,
    units: Sequence[str],
    sfreq: float,
) -> tuple[Detection, list[np.ndarray]]:
    """Fit the detector, and return it with its decisions [rows] on each validation trial.

    The EEG readouts are fitted on ``train``. Their mixing with the model's output, the smoothing
    and the thresholds are chosen on ``val``.
    """
    from scipy.ndimage import uniform_filter1d

    ages = box_ages(HISTORY_S, sfreq)
    stride = max(round(_STRIDE_S * sfreq), 1)
    weights = _fit_readouts(train, ages, stride, sfreq)
    scale = 1 / extents(np.concatenate([example.true for example in train]), units)
    label, decoded, inverted = (
        np.concatenate([getattr(example, key) for example in val])
        for key in ("label", "decoded", "inverted")
    )
    movement_readout, onset_readout = np.concatenate(
        [np.tensordot(_features(example, ages, 1), weights, ((1, 2), (1, 2))) for example in val]
    ).T
    terms = np.array(
        [movement_readout, np.linalg.norm((decoded - centre) * scale, axis=1), onset_readout]
    )
    # Slow potentials cancel between the two signs, as they fade in a long rest. Band power stays.
    residual_distance = np.linalg.norm(
        ((decoded + inverted)[label == 0].mean(0) / 2 - centre) * scale
    )
    onset = np.concatenate([_onset_label(example.label, sfreq) for example in val])
    longest = round(
        _MAX_MOVEMENT_FACTOR * max(_longest_movement(example.label) for example in (*train, *val))
    )

    candidates = []
    for n in sorted({max(round(seconds * sfreq), 1) for seconds in _SMOOTHING_S}):
        smoothed = uniform_filter1d(terms, n, mode="nearest", origin=(n - 1) // 2)
        mixing = _fit_mixing(smoothed, label, onset)
        evidence = mixing @ smoothed
        at_rest = evidence[:, label == 0].mean(1)
        noise = _LONG_REST_NOISE * (evidence[:, label == 0].T - at_rest)
        long_rest = np.vstack([noise, -noise]) + np.maximum(
            mixing @ [0, residual_distance, 0], at_rest
        )
        subsampled = evidence[:, ::stride], label[::stride], long_rest.T[:, ::stride]
        costs = _threshold_costs(*subsampled, at_rest, longest // stride + 1, sfreq / stride)
        cost, start, stop = min(costs, key=itemgetter(0))
        scaled = weights * mixing[[0, 1], [0, 2], None, None], centre, scale * mixing[0, 1]
        candidates.append((cost, Detection(ages, *scaled, n, start, stop, longest), evidence))
    _, best, evidence = min(candidates, key=itemgetter(0))
    moving = _moving(evidence, best.start, best.stop, longest)
    return best, np.split(moving, np.cumsum([len(example.label) for example in val])[:-1])


def fit_limits(
    targets: Sequence[np.ndarray],
    place: np.ndarray | None,
    layout: Layout,
    sfreq: float,
    settings: Device,
) -> tuple[Limits, list[Note]]:
    """Fit the output limits to each training trial's [samples, targets].

    ``place`` is the resting position, if there is example. Wherever a position would be held, a
    velocity goes to 0, or the device would keep moving.
    """
    rates = np.array([is_rate(unit) for unit in layout.units])
    low, high, notes = _usual_range(targets, layout)
    low = np.where(rates, low.clip(max=0), low)
    high = np.where(rates, high.clip(0), high)
    low, high = _tightened(low, high, layout, settings)
    peaks = [np.nan_to_num(np.abs(np.diff(values, axis=0))).max(0) for values in targets]
    # Ignore the very fastest trial, which may be a tracker glitch, unless no other trial moves.
    fastest = np.max(peaks, 0)
    usual = np.percentile(peaks, 95, axis=0)
    speed = sfreq * np.where(usual > 0.01 * fastest, usual, fastest)
    if settings.max_speed is not None and len(set(layout.units)) > 1:
        raise PremovError(
            f"The targets have different units ({listing(layout.units, 6)}), so device.max_speed "
            "has no meaning. Decode targets of one unit, or set it to null."
        )
    total_speed = settings.max_speed or np.inf
    if settings.max_speed is not None and rates.any():
        require(layout.units[0].endswith("/s"), "device.max_speed", total_speed, "null here")
        per_axis = float(np.float32(total_speed / len(rates) ** 0.5))
        total_speed = np.inf
        low, high = (
            low.clip(-per_axis, per_axis),
            high.clip(-per_axis, per_axis),
        )  # the targets are the speed
    hold = np.where(rates, 0, np.nan)
    first_valid = [values[np.isfinite(values[:, 0])][0] for values in targets]
    start = np.where(rates, 0, np.median(first_valid, 0)) if place is None else place
    if (
        place is not None
        and (np.abs(place.clip(low, high) - place) > 1e-6 * (1 + np.abs(place))).any()
    ):
        notes.append(Code.LIMITS_EXCLUDE_REST.note())
    at_rest = hold if place is None else place
    return Limits(low, high, speed, total_speed, start.clip(low, high), at_rest, hold, 0.1), notes


def fit_smoothing(
    limits: Limits,
    val: Sequence[Example],
    moving: Sequence[np.ndarray],
    units: Sequence[str],
    sfreq: float,
) -> Limits:
    """Return ``limits`` with the longest time constant that adds little validation error."""
    true = np.concatenate([example.true for example in val])
    extent, errors = extents(true, units), []
    for follow_s in _FOLLOW_S:
        governor = Governor(replace(limits, follow_s=follow_s), sfreq)
        rows = []
        for example, is_moving in zip(val, map(torch.tensor, moving), strict=True):
            rows.append(
                governor(torch.tensor(example.decoded), torch.ones_like(is_moving), is_moving)
            )
        errors.append(np.nanmean(np.square((torch.cat(rows).numpy() - true) / extent)) ** 0.5)
    good = np.flatnonzero(np.array(errors) <= _SMOOTHING_TOLERANCE * min(errors))
    return replace(limits, follow_s=_FOLLOW_S[good[-1]])


def _features(example: Example, ages: np.ndarray, stride: int) -> np.ndarray:
    eeg = torch.from_numpy(example.eeg)
    return np.asarray(box_means(eeg, torch.from_numpy(ages), int(ages[-1]), stride).numpy())


def _fit_readouts(
    train: Sequence[Example], ages: np.ndarray, stride: int, sfreq: float
) -> np.ndarray:
    """Fit ridge weights [2, boxes, channels] for the movement and the onset evidence."""
    features = [_features(example, ages, stride) for example in train]
    folds = [np.arange(i, len(train), _INNER_FOLDS) for i in range(min(_INNER_FOLDS, len(train)))]
    weights = np.zeros((2, *features[0].shape[1:]))

    def fitted(x: Sequence[np.ndarray], y: Sequence[np.ndarray]) -> np.ndarray:
        return tune_ridge(fold_sums(x, y, folds), STRENGTHS).weights().reshape(x[0].shape[1:])

    weights[0] = fitted(features, [example.label[::stride, None] for example in train])

    n_boxes = int(np.searchsorted(ages, _ONSET_HISTORY_S * sfreq - 1e-9))
    recent, labels = [], []
    for x, example in zip(features, train, strict=True):
        onset = _onset_label(example.label, sfreq)[::stride]
        # Add sign-flipped rest, so that the readout cannot rely on the last movement's filter tail.
        recent.append(np.concatenate([x, -x[onset == 0]])[:, :n_boxes])
        labels.append(np.r_[onset, onset[onset == 0]][:, None])
    weights[1, :n_boxes] = fitted(recent, labels)
    return weights


def _onset_label(label: np.ndarray, sfreq: float) -> np.ndarray:
    """Label the rows 0 at rest, 1 just after a movement's start, and NaN elsewhere."""
    onset = np.where(label == 0, 0, np.nan)
    known = np.flatnonzero(np.isfinite(label))
    for row in known[1:][np.diff(label[known]) > 0]:
        rows = slice(*(row + round(seconds * sfreq) for seconds in _ONSET_S))
        onset[rows] = label[rows]
    return onset


def _longest_movement(label: np.ndarray) -> int:
    return int(np.diff(true_spans(label != 0)).max(initial=1))


def _fit_mixing(terms: np.ndarray, label: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """Fit the matrix from the three ``terms`` [3, rows] to the two evidence signals.

    Each is scaled to be 1 higher in a movement than at rest, so the thresholds suit a weak signal
    too.
    """
    from scipy.optimize import nnls

    known, mixing = np.isfinite(label), np.zeros((2, 3))
    centred = terms[:2, known].T - terms[:2, known].mean(1)
    mixing[0, :2], mixing[1, 2] = nnls(centred, label[known] - label[known].mean())[0], 1
    for row, labels in zip(mixing, (label, onset), strict=True):
        rise = (
            row @ (terms[:, labels == 1].mean(1) - terms[:, labels == 0].mean(1))
            if 1 in labels
            else 0
        )
        row *= 1 / rise if rise > 0 else 0
    return mixing


def _threshold_costs(
    evidence: np.ndarray,
    label: np.ndarray,
    long_rest: np.ndarray,
    at_rest: np.ndarray,
    longest: int,
    sfreq: float,
) -> Iterator[tuple[float, np.ndarray, float]]:
    """Yield the cost of each choice of thresholds, with its ``start`` [2] and its ``stop``."""
    for onset, start, stop in product(_ONSET_THRESHOLDS, _THRESHOLDS, _THRESHOLDS[::2]):
        if start > stop:
            starts = at_rest + np.array([start, onset])
            stop = float(at_rest[0] + stop)
            moving, moving_in_long_rest = (
                _moving(x, starts, stop, longest) for x in (evidence, long_rest)
            )
            false_alarms = max(
                moving[label == 0].sum() / max((label == 0).sum(), 1), moving_in_long_rest.mean()
            )
            hits = moving[label == 1].sum() / max((label == 1).sum(), 1)
            switches = np.count_nonzero(np.diff(moving)) * _SWITCH_COST_S * sfreq / len(moving)
            yield float(_FALSE_MOVEMENT_COST * false_alarms - hits + switches), starts, stop


def _moving(evidence: np.ndarray, start: np.ndarray, stop: float, longest: int) -> np.ndarray:
    starts = (evidence > start[:, None]).all(0)
    stops = evidence[0] < stop
    return np.asarray(latch(torch.from_numpy(starts), torch.from_numpy(stops), longest).numpy() > 0)


def _usual_range(
    targets: Sequence[np.ndarray], layout: Layout
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """Return each target's minimum and maximum, ignoring trials in which the tracker slipped."""
    lows, highs = (np.array([f(x, axis=0) for x in targets]) for f in (np.nanmin, np.nanmax))
    low = np.percentile(lows, 10, axis=0, method="higher")
    high = np.percentile(highs, 90, axis=0, method="lower")
    margin = _OUTLIER_MARGIN * extents(np.array([low, high]), layout.units)
    is_outlier = ((lows < low - margin) | (highs > high + margin)).any(1)
    if not is_outlier.any() or is_outlier.all():
        return lows.min(0), highs.max(0), []
    note = Code.LIMITS_EXCLUDE_TRIALS.note(count=int(is_outlier.sum()), total=len(is_outlier))
    return lows[~is_outlier].min(0), highs[~is_outlier].max(0), [note]


def _tightened(
    low: np.ndarray, high: np.ndarray, layout: Layout, settings: Device
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the user's limits, rounded inwards to float32 so that no output can exceed them."""
    lower = np.fmax(low, _per_target(settings.low, "device.low", layout))
    upper = np.fmin(high, _per_target(settings.high, "device.high", layout))
    for i in np.flatnonzero(lower > upper):
        raise PremovError(
            f"device.low and device.high leave no room for {layout.targets[i]}, which went from "
            f"{low[i]:.3g} to {high[i]:.3g} {layout.units[i]} in training. Use that unit."
        )
    below = lower.astype(np.float32)
    above = upper.astype(np.float32)
    below = np.where(below < lower, np.nextafter(below, np.inf), below)
    above = np.where(above > upper, np.nextafter(above, -np.inf), above)
    return below.astype(float), np.maximum(above, below).astype(float)


def _per_target(values: Sequence[float | None] | None, key: str, layout: Layout) -> np.ndarray:
    given = np.array(values or [None], float)
    expected = f"one number, or a list with one for each of {listing(layout.targets)}"
    require(len(given) in (1, len(layout.targets)), key, list(values or ()), expected)
    return given


def _detector_notes(detection: Detection, sfreq: float) -> list[Note]:
    return [
        Code.DETECTOR_SMOOTHING.note(seconds=detection.n_smoothed / sfreq),
        Code.DETECTOR_NEEDS_ONSET.note(answer="yes" if np.isfinite(detection.start[1]) else "no"),
        Code.LONGEST_MOVEMENT.note(seconds=detection.longest / sfreq),
    ]


def _scarce_class(examples: Sequence[Example], min_rows: float) -> str:
    """Return "rest" or "movement" if it has fewer than ``min_rows`` rows, and otherwise ""."""
    label = np.concatenate([example.label for example in examples])
    if np.count_nonzero(label == 0) < min_rows:
        return "rest"
    return "movement" if np.count_nonzero(label == 1) < min_rows else ""


def _is_poor(moving: np.ndarray, label: np.ndarray) -> bool:
    return bool(moving[label == 1].mean() - moving[label == 0].mean() < _MIN_YOUDEN_J)
