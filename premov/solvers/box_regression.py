"""Ridge on means over boxes of the past, which reaches back seconds with few weights."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from premov.solvers.least_squares import ridge, ridge_errors
from premov.solvers.moments import Moments

_ALPHAS = np.logspace(-4, 2, 13)  # times the features' mean variance
_INNER_FOLDS = 5


def box_means(signal: np.ndarray, ages: np.ndarray, stride: int) -> np.ndarray:
    """[rows, boxes, channels], where box i reaches from ``ages[i]`` to ``ages[i + 1]`` rows back.

    ``signal`` is [channels, ages[-1] - 1 + rows]. Every ``stride``-th row is given.
    """
    sums = np.pad(signal.T.cumsum(0, dtype=float), ((1, 0), (0, 0)))
    at_edges = sums[np.arange(ages[-1], len(sums), stride)[:, None] - ages]
    return np.asarray(-np.diff(at_edges, axis=1) / np.diff(ages)[:, None])


def fit_boxes(features: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> np.ndarray:
    """Weights [boxes, channels] from each trial's `box_means` and its target [rows], NaN if unknown.

    The strength is chosen by cross-validation over the trials.
    """
    known = [(x[np.isfinite(y)], y[np.isfinite(y)]) for x, y in zip(features, targets, strict=True)]
    known = [pair for pair in known if len(pair[1])]
    parts = []
    for first in range(min(_INNER_FOLDS, len(known))):
        x, y = map(np.concatenate, zip(*known[first::_INNER_FOLDS], strict=True))
        parts.append(Moments.of(x, y[:, None]))
    sums = reduce(add, parts)
    alphas = _ALPHAS * (sums.covariances()[0].diagonal().mean() or 1)
    errors = sum(ridge_errors(sums - part, part, alphas) for part in parts if part.n < sums.n)
    return ridge(sums, alphas[np.argmin(errors)]).reshape(sums.x.shape)
