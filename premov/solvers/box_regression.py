"""Means over boxes of the past, with which a regression reaches back seconds on few weights."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from premov.limits import MAX_SOLVED_WEIGHTS, require_within
from premov.memory import require_memory
from premov.solvers.moments import Moments

STRENGTHS = np.logspace(-4, 3, 15)  # times the features' mean variance
_MANY_FEATURES = 2500  # with fewer, a fit is quick as it is


def box_ages(edges_s: Sequence[float] | np.ndarray, sfreq: float) -> np.ndarray:
    """The boxes' edges in rows. Boxes shorter than a row are merged."""
    return np.unique(np.ceil(np.array(edges_s) * sfreq - 1e-9).astype(int))


def box_means(signal: Tensor, ages: Tensor, width: int, stride: int = 1) -> Tensor:
    """Float64 [..., rows, boxes, channels], for every ``stride``-th row.

    ``signal`` is [..., channels, width - 1 + rows]. Box i reaches from ``ages[i]`` to
    ``ages[i + 1]`` rows back, and no age is above ``width``.
    """
    sums = nn.functional.pad(signal.double().cumsum(-1), [1, 0]).transpose(-1, -2)
    rows = torch.arange(width, sums.size(-2), stride, dtype=ages.dtype, device=ages.device)
    at_edges = sums[..., rows[:, None] - ages, :]
    return (at_edges[..., :-1, :] - at_edges[..., 1:, :]) / (ages[1:] - ages[:-1])[:, None]


def fold_sums(
    features: Sequence[np.ndarray], targets: Sequence[np.ndarray], folds: Sequence[np.ndarray]
) -> list[Moments]:
    """The sums of each fold that has a target. ``folds`` list the trials.

    Each trial has its features [rows, boxes, channels], and its targets, NaN where unknown.
    """
    sums, n_weights = [], math.prod(features[0].shape[1:])
    cause, remedy = (
        "The model's stretches and bands need",
        "Give fewer model.edges_s, model.bands_hz or preprocess.channels.",
    )
    require_within(n_weights, MAX_SOLVED_WEIGHTS, cause, "weights", remedy)
    require_memory(8 * (len(folds) + 3) * n_weights**2, f"A fit of {n_weights:,} weights", remedy)
    for fold in folds:
        x, y = (np.concatenate([each[i] for i in fold]) for each in (features, targets))
        if (known := np.isfinite(y[:, 0])).any():
            sums.append(Moments.of(x[known].astype(float, copy=False), y[known]))
    return sums


def spanning_axes(features: Sequence[np.ndarray], prior: np.ndarray | None) -> np.ndarray | None:
    """Orthonormal [features, axes] that hold every row, or None unless that saves much time.

    Ridge's weights are a sum of its rows and of the ``prior`` [features, targets]. So with fewer
    rows than features, the fit along these axes is the same fit, and a smaller one.
    """
    rows = [x.reshape(len(x), -1) for x in features] + ([] if prior is None else [prior.T])
    n_rows, n_features = sum(map(len, rows)), rows[0].shape[1]
    if n_features < _MANY_FEATURES or n_rows > 0.8 * n_features:
        return None
    return np.linalg.qr(np.vstack(rows, dtype=float).T).Q
