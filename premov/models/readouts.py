"""Smooth, strongly regularised linear readouts of a window, with cross-fitted outputs."""

from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from premov.models.least_squares import ridge, ridge_errors
from premov.models.moments import Moments, moments
from premov.windows import Windows

_ALPHAS = np.logspace(-3, 2, 11)
_INNER_FOLDS = 6


def boxes(n_times: int) -> np.ndarray:
    """Means [boxes, n_times] over stretches that grow with their age, oldest sample first."""
    ages = np.unique(np.ceil(n_times * np.array([0, 0.06, 0.22, 0.5, 1])).astype(int))
    inside = np.array([[a <= age < b for age in range(n_times)] for a, b in pairwise(ages)])
    return np.asarray(inside[:, ::-1] / inside.sum(1, keepdims=True))


class Readouts:
    """Ridge on box means of half-whitened channels. Its strength is chosen by inner folds.

    A fit is a kernel [targets, channels, n_times] and a bias [targets]. ``held_out`` pairs each
    inner fold's trials with the fit that did not see them.
    """

    def __init__(self, windows: Windows, whiten: float) -> None:
        n_trials = len(windows.trials)
        folds = np.array_split(np.arange(n_trials), min(_INNER_FOLDS, n_trials))
        self.time = boxes(windows.n_times)
        parts = [moments(windows.subset(fold)).project(time=self.time) for fold in folds]
        n_chans = windows.signal.shape[1]
        variances, axes = np.linalg.eigh(reduce(add, parts).covariances()[0][:n_chans, :n_chans])
        gains = (variances + 0.02 * variances.mean()) ** (-whiten / 2)
        self.space = (axes * gains).T / np.sqrt(np.mean(variances * gains**2))
        parts = [part.project(space=self.space) for part in parts]
        sums = reduce(add, parts)
        errors = np.sum([ridge_errors(sums - part, part, _ALPHAS) for part in parts], 0)
        self.alphas = _ALPHAS[errors.argmin(0)]
        self.fit = self._solve(sums)
        self.held_out = [(f, self._solve(sums - p)) for f, p in zip(folds, parts, strict=True)]

    def _solve(self, sums: Moments) -> tuple[np.ndarray, np.ndarray]:
        weights = np.array([ridge(sums, alpha)[:, i] for i, alpha in enumerate(self.alphas)])
        bias = (sums.y - weights @ sums.x.ravel()) / sums.n
        weights = weights.reshape(-1, *sums.x.shape)  # [targets, boxes, whitened channels]
        return (self.time.T @ weights @ self.space).transpose(0, 2, 1), bias
