"""Ridge on means over boxes of the past, which reaches back seconds with few weights."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from premov.solvers.least_squares import ridge_each, ridge_errors
from premov.solvers.moments import Moments

_ALPHAS = np.logspace(-4, 2, 13)  # times the features' mean variance


def box_ages(edges_s: Sequence[float], sfreq: float) -> np.ndarray:
    """The boxes' edges in rows. Boxes shorter than a row are merged."""
    return np.unique(np.ceil(np.array(edges_s) * sfreq - 1e-9).astype(int))


def box_taps(ages: np.ndarray) -> np.ndarray:
    """Each box's mean as a kernel [boxes, ages[-1]], oldest sample first."""
    age = np.arange(ages[-1])[::-1]
    return np.asarray(((ages[:-1, None] <= age) & (age < ages[1:, None])) / np.diff(ages)[:, None])


def box_means(signal: np.ndarray, ages: np.ndarray, stride: int) -> np.ndarray:
    """[rows, boxes, channels], where box i reaches from ``ages[i]`` to ``ages[i + 1]`` rows back.

    ``signal`` is [channels, ages[-1] - 1 + rows]. Every ``stride``-th row is given.
    """
    sums = np.pad(signal.T.cumsum(0, dtype=float), ((1, 0), (0, 0)))
    at_edges = sums[np.arange(ages[-1], len(sums), stride)[:, None] - ages]
    return np.asarray(-np.diff(at_edges, axis=1) / np.diff(ages)[:, None])


def fit_boxes(
    features: Sequence[np.ndarray], targets: Sequence[np.ndarray], folds: Sequence[np.ndarray]
) -> tuple[np.ndarray, Moments]:
    """Weights [boxes x channels, targets], and the sums that they were fitted on.

    Each trial has its `box_means`, and its targets [rows, targets], NaN where unknown. Each
    target's strength is chosen by cross-validation over ``folds``, which list the trials.
    """
    parts = []
    for fold in folds:
        x, y = (np.concatenate([each[i] for i in fold]) for each in (features, targets))
        if (known := np.isfinite(y[:, 0])).any():
            parts.append(Moments.of(x[known], y[known]))
    sums = reduce(add, parts)
    alphas = _ALPHAS * (sums.covariances()[0].diagonal().mean() or 1)
    errors = np.zeros((len(alphas), len(sums.y)))
    for part in parts if len(parts) > 1 else ():
        errors += ridge_errors(sums - part, part, alphas)
    return ridge_each(sums, alphas[errors.argmin(0)]), sums
