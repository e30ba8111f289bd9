"""Smooth, strongly regularised linear readouts of a window, with cross-fitted outputs."""

from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np
import torch
from torch import Tensor

from premov.solvers.least_squares import ridge, ridge_errors
from premov.solvers.moments import Moments, moments
from premov.windows import Windows

_ALPHAS = np.logspace(-3, 2, 11)
_INNER_FOLDS = 6


def boxes(n_times: int) -> np.ndarray:
    """Means [boxes, n_times] over stretches that grow with their age, oldest sample first."""
    ages = np.unique(np.ceil(n_times * np.array([0, 0.06, 0.22, 0.5, 1])).astype(int))
    inside = np.array([[a <= age < b for age in range(n_times)] for a, b in pairwise(ages)])
    return np.asarray(inside[:, ::-1] / inside.sum(1, keepdims=True))


class Readouts:
    """Ridge on box means of each channel. Its strength is chosen by inner folds.

    A fit is a kernel [targets, channels, n_times] and a bias [targets]. ``held_out`` pairs each
    inner fold's trials with the fit that did not see them. The folds interleave: where a target
    drifts, the fit to the other folds would miss a contiguous one all to one side.
    """

    def __init__(self, windows: Windows) -> None:
        self.boxes = boxes(windows.n_times)
        folds = windows.inner_folds(_INNER_FOLDS, interleaved=True)
        parts = [moments(windows.subset(fold)).project(self.boxes) for fold in folds]
        sums = reduce(add, parts)
        alphas = _ALPHAS * (sums.covariances()[0].diagonal().mean() or 1)
        errors = np.sum([ridge_errors(sums - part, part, alphas) for part in parts], 0)
        self.alphas = alphas[errors.argmin(0)]
        self.fit = self._solve(sums)
        self.held_out = [(f, self._solve(sums - p)) for f, p in zip(folds, parts, strict=True)]

    def _solve(self, sums: Moments) -> tuple[Tensor, Tensor]:
        weights = np.array([ridge(sums, alpha)[:, i] for i, alpha in enumerate(self.alphas)])
        bias = (sums.y - weights @ sums.x.ravel()) / sums.n
        kernel = weights.reshape(-1, *sums.x.shape).transpose(0, 2, 1) @ self.boxes
        return torch.tensor(kernel).float().contiguous(), torch.tensor(bias).float()
