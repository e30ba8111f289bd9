"""A run's ground truth, and whether two runs were scored against the same one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

TRIAL = ["fold", "recording", "trial"]
# How far measured values may differ, as a share of their SD within the trials. At another rate,
# the anti-aliasing filter changes them slightly.
_TOLERANCE = 1e-4
_TOLERANCE_ACROSS_RATES = 0.01
_MIN_SHARED_SAMPLES = 30
_TIME_TOLERANCE_S = 2e-6  # predictions.csv rounds its times to a microsecond


@dataclass(frozen=True, eq=False)
class Truth:
    """One subject's measured values of one target, in the order of ``trials``.

    A regression has the ``values`` [samples] at ``time_s``, and ``trial`` says which of ``trials``
    each is in. A classifier has a label for each trial, and no times.
    """

    trials: pd.Index
    trial: np.ndarray
    values: np.ndarray
    time_s: np.ndarray | None
    unit: str
    sfreq: float


def read_truth(rows: pd.DataFrame, target: str, unit: str, sfreq: float) -> Truth:
    """Extract the ground truth from one subject's and target's rows of ``predictions.csv``."""
    trials = rows.groupby(TRIAL)
    index, trial = trials.size().index, trials.ngroup().to_numpy(np.int32)
    if f"{target}_pred" not in rows:
        order = np.argsort(trial, kind="stable")
        return Truth(index, trial[order], rows["label"].to_numpy(str)[order], None, unit, sfreq)
    time_s, values = rows["time_s"].to_numpy(float), rows[target].to_numpy(np.float32)
    order = np.lexsort((time_s, trial))
    return Truth(index, trial[order], values[order], time_s[order], unit, sfreq)


def mismatch(ours: Truth, theirs: Truth) -> str:
    """Return why scores on these two ground truths cannot be compared, or "" if they can."""
    if not ours.trials.equals(theirs.trials):
        a, b = (set(truth.trials.droplevel("fold")) for truth in (ours, theirs))
        if a == b:
            return "the same trials were tested in other folds"
        return f"other trials were tested ({len(a)} and {len(b)}, with {len(a & b)} in common)"
    if ours.time_s is None or theirs.time_s is None:
        return "" if np.array_equal(ours.values, theirs.values) else "the trials have other labels"
    if ours.unit != theirs.unit:
        return f"the measured values are in {ours.unit}, not {theirs.unit}"
    if len(ours.values) == 0:
        return ""
    sparse, dense = sorted((ours, theirs), key=lambda truth: truth.sfreq)
    sparse_s, dense_s = _common_time_axis(sparse, dense)
    same_rate = np.isclose(sparse.sfreq, dense.sfreq, rtol=1e-9)
    if same_rate:
        same_times = (
            len(sparse_s) == len(dense_s) and np.abs(sparse_s - dense_s).max() < _TIME_TOLERANCE_S
        )
    else:
        gaps_s = np.r_[_nearest(sparse_s, dense_s)[1], _nearest(dense_s, sparse_s)[1]]
        same_times = np.mean(gaps_s > 1 / sparse.sfreq + _TIME_TOLERANCE_S) < 0.01
    if not same_times:
        return "other stretches of the trials were scored"
    if same_rate:
        errors, tolerance = sparse.values - dense.values, _TOLERANCE
    else:
        errors, tolerance = _errors(sparse, dense, sparse_s, dense_s), _TOLERANCE_ACROSS_RATES
    error, sd = np.sqrt(np.mean(np.square(errors, dtype=float))), _sd_within_trials(theirs)
    rounding = np.spacing(np.abs(theirs.values).max())  # they are stored as float32
    if error <= tolerance * sd + rounding:
        return ""
    size = f" by {100 * error / sd:.3g}% of their SD" if sd > rounding else ""
    return f"the measured values differ{size}"


def _common_time_axis(first: Truth, second: Truth) -> tuple[np.ndarray, np.ndarray]:
    """Put both on one time axis, on which the trials follow one another with wide gaps."""
    assert first.time_s is not None and second.time_s is not None
    period_s = 2 * np.ptp(np.r_[first.time_s, second.time_s]) + 10
    return first.time_s + period_s * first.trial, second.time_s + period_s * second.trial


def _nearest(times_s: np.ndarray, grid_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each time, the index of the nearest of the sorted ``grid_s``, and the gap."""
    index = np.searchsorted((grid_s[1:] + grid_s[:-1]) / 2, times_s)
    return index, np.abs(grid_s[index] - times_s)


def _errors(sparse: Truth, dense: Truth, sparse_s: np.ndarray, dense_s: np.ndarray) -> np.ndarray:
    """Return the differences at shared sample times or, if those are few, by interpolation."""
    index, gaps_s = _nearest(sparse_s, dense_s)
    shared = gaps_s < _TIME_TOLERANCE_S
    if shared.sum() >= max(_MIN_SHARED_SAMPLES, 2 * len(sparse.trials)):
        return np.asarray(sparse.values[shared] - dense.values[index[shared]])
    # A trial's ends and gaps have a neighbour on one side only.
    after = np.searchsorted(dense_s, sparse_s).clip(1, len(dense_s) - 1)
    farther_s = np.maximum(dense_s[after] - sparse_s, sparse_s - dense_s[after - 1])
    inside = farther_s < 1 / dense.sfreq + _TIME_TOLERANCE_S
    return np.asarray(sparse.values - np.interp(sparse_s, dense_s, dense.values))[inside]


def _sd_within_trials(truth: Truth) -> float:
    means = np.bincount(truth.trial, truth.values) / np.bincount(truth.trial)
    return float(np.std(truth.values - means[truth.trial]))
