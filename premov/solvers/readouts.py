"""Smooth, strongly regularised linear readouts of a window, with cross-fitted outputs."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from premov.folds.windows import Windows
from premov.solvers.moments import Moments, moments
from premov.solvers.ridge import tune_ridge

_ALPHAS = np.logspace(-3, 2, 11)
_INNER_FOLDS = 6
Readout = tuple[Tensor, Tensor]  # a kernel [targets, channels, n_times] and a bias [targets]


def boxes(n_times: int) -> np.ndarray:
    """Return averaging weights [boxes, n_times], oldest sample first. Older boxes are longer."""
    ages = np.unique(np.ceil(n_times * np.array([0, 0.06, 0.22, 0.5, 1])).astype(int))
    inside = np.array([[a <= age < b for age in range(n_times)] for a, b in pairwise(ages)])
    return np.asarray(inside[:, ::-1] / inside.sum(1, keepdims=True))


class Readouts:
    """Ridge on each channel's box means, with ``alpha`` chosen by inner cross-validation.

    The weights shrink towards a ``prior`` kernel, as far as that helps. ``held_out`` pairs each
    inner fold's trials with the fit that did not see them. The folds are interleaved: if a target
    drifts, the estimates for a contiguous fold would all be biased one way.
    """

    def __init__(self, windows: Windows, prior: Tensor | None = None) -> None:
        self.boxes = boxes(windows.n_times)
        folds = windows.inner_folds(_INNER_FOLDS, interleaved=True)
        parts = [moments(windows.subset(fold), self.boxes) for fold in folds]
        start = None if prior is None else (prior.numpy() @ np.linalg.pinv(self.boxes)).T
        tuned = tune_ridge(parts, _ALPHAS, None if start is None else np.vstack(list(start)))
        self.fit = self._as_kernel(tuned.weights(), tuned.sums)
        self.held_out = [
            (fold, self._as_kernel(tuned.weights(without=part), tuned.sums - part))
            for fold, part in zip(folds, parts, strict=True)
        ]

    def _as_kernel(self, weights: np.ndarray, sums: Moments) -> Readout:
        kernel = weights.T.reshape(-1, *sums.x.shape).transpose(0, 2, 1) @ self.boxes
        return torch.tensor(kernel).float().contiguous(), torch.tensor(sums.bias(weights)).float()
