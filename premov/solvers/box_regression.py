"""Boxcar features: means over spans of the past, which give a long receptive field cheaply."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from premov.limits import MAX_SOLVED_WEIGHTS, require_memory, require_within
from premov.solvers.moments import Moments

STRENGTHS = np.logspace(-4, 3, 15)  # times the features' mean variance
_MANY_FEATURES = 2500  # with fewer, the fit is fast without a projection


def box_ages(edges_s: Sequence[float] | np.ndarray, sfreq: float) -> np.ndarray:
    """Convert the boxes' edges to lags in samples, merging boxes shorter than a sample."""
    return np.unique(np.ceil(np.array(edges_s) * sfreq - 1e-9).astype(int))


def box_means(signal: Tensor, ages: Tensor, width: int, stride: int = 1) -> Tensor:
    """Return the box means as float64 [..., rows, boxes, channels], for every ``stride``-th row.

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
    """Return the moments of each fold that has a target. ``folds`` hold trial indices.

    Each trial has features [rows, boxes, channels], and targets that are NaN where masked.
    """
    sums, n_weights = [], math.prod(features[0].shape[1:])
    cause = "The model's time bins and bands need"
    remedy = "Give fewer model.edges_s, model.bands_hz or preprocess.channels."
    require_within(n_weights, MAX_SOLVED_WEIGHTS, cause, "weights", remedy)
    require_memory(8 * (len(folds) + 3) * n_weights**2, f"A fit of {n_weights:,} weights", remedy)
    for fold in folds:
        x, y = (np.concatenate([arrays[i] for i in fold]) for arrays in (features, targets))
        if (valid := np.isfinite(y[:, 0])).any():
            sums.append(Moments.of(x[valid].astype(float, copy=False), y[valid]))
    return sums


def spanning_axes(features: Sequence[np.ndarray], prior: np.ndarray | None) -> np.ndarray | None:
    """Return an orthonormal basis [features, axes] of the rows, or None if it saves little.

    Ridge weights lie in the span of the rows and the ``prior`` [features, targets]. With fewer rows
    than features, the fit in this basis is therefore equivalent, and smaller.
    """
    rows = [x.reshape(len(x), -1) for x in features] + ([] if prior is None else [prior.T])
    n_rows, n_features = sum(map(len, rows)), rows[0].shape[1]
    if n_features < _MANY_FEATURES or n_rows > 0.8 * n_features:
        return None
    return np.linalg.qr(np.vstack(rows, dtype=float).T).Q
