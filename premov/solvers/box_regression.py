"""Ridge on means over boxes of the past, which reaches back seconds with few weights."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor, nn

from premov.solvers.least_squares import ridge_each, ridge_errors
from premov.solvers.moments import Moments

_ALPHAS = np.logspace(-4, 2, 13)  # times the features' mean variance


def box_ages(edges_s: Sequence[float], sfreq: float) -> np.ndarray:
    """The boxes' edges in rows. Boxes shorter than a row are merged."""
    return np.unique(np.ceil(np.array(edges_s) * sfreq - 1e-9).astype(int))


def box_means(signal: Tensor, ages: Tensor, width: int, stride: int = 1) -> Tensor:
    """Float64 [..., rows, boxes, channels], for every ``stride``-th row.

    ``signal`` is [..., channels, width - 1 + rows]. Box i reaches from ``ages[i]`` to
    ``ages[i + 1]`` rows back, and no age is above ``width``.
    """
    sums = nn.functional.pad(signal.double().cumsum(-1), [1, 0]).transpose(-1, -2)
    at_edges = sums[..., torch.arange(width, sums.size(-2), stride)[:, None] - ages, :]
    return (at_edges[..., :-1, :] - at_edges[..., 1:, :]) / (ages[1:] - ages[:-1])[:, None]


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
