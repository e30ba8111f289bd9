"""The cross-validated error of ridge around its best strength, with few and small factorisations.

Three things save time on a large problem. The error changes smoothly with the strength, so it is
probed coarsely, and then ever closer to the best so far. A strength is dropped as soon as some of
the folds make it worse than the best. And the lags of slow EEG are nearly the same, so a strength
only needs those shapes in time that it does not shrink to nothing.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from premov.solvers.least_squares import RidgePath
from premov.solvers.moments import Moments

_STEPS = (6, 2, 1)  # between the strengths that are tried, in places on their list
_SMALL = 300  # features, with which trying everything costs next to nothing
_LARGE = 3000  # features, from which a further copy of the sums takes too much memory to keep
_NEGLIGIBLE = 1e-2  # times the strength: the variance of a shape, summed over all the channels


def strength_errors(
    folds: Sequence[Moments], sums: Moments, alphas: np.ndarray, n_variants: int
) -> np.ndarray:
    """[alphas, variants, targets], and infinite where a strength is known not to be the best.

    The targets of ``folds`` are [variants x targets], and ``sums`` has the features of them all.
    """
    errors = np.full((len(alphas), n_variants, len(folds[0].y) // n_variants), np.inf)
    reduced = _Reduced(folds, sums)
    steps = _STEPS[-1:] if reduced.is_small else _STEPS
    wanted = set(range(0, len(alphas), steps[0]))
    tried: set[int] = set()
    for step in steps:
        while wanted := wanted - tried or _around(errors, step) - tried:
            for i in sorted(wanted, reverse=True):  # the strongest are the cheapest
                errors[i] = reduced.errors(alphas[i], errors.min((0, 1))).reshape(n_variants, -1)
            tried |= wanted
    return errors


def _around(errors: np.ndarray, step: int) -> set[int]:
    best = errors.min(1).argmin(0)
    return {int(i) for i in np.r_[best - step, best + step] if 0 <= i < len(errors)}


class _Reduced:
    """The folds with fewer shapes in time, each made when it is first needed."""

    def __init__(self, folds: Sequence[Moments], sums: Moments) -> None:
        mean, self.n_times = sums.x / sums.n, len(sums.x)
        variances, shapes = np.linalg.eigh(np.einsum("icjc->ij", sums.xx) / sums.n - mean @ mean.T)
        self.variances, self.shapes = variances[::-1], shapes.T[::-1]
        self.is_small, self.is_large = sums.x.size <= _SMALL, sums.x.size >= _LARGE
        self.folds = {self.n_times: folds}
        self.wholes: dict[int, Moments] = {}
        self.paths: dict[tuple[int, int], RidgePath] = {}

    def errors(self, alpha: float, least: np.ndarray) -> np.ndarray:
        """Summed over the folds, or infinite once every target is worse than its ``least``."""
        n = 4 * (1 + int(np.count_nonzero(self.variances > _NEGLIGIBLE * alpha)) // 4)
        n = self.n_times if self.is_small or n > 0.75 * self.n_times else n
        if self.is_large and n not in self.wholes:
            self.folds, self.wholes = {self.n_times: self.folds[self.n_times]}, {}
        if n not in self.folds:
            self.folds[n] = [fold.project(self.shapes[:n]) for fold in self.folds[self.n_times]]
        if n not in self.wholes:
            self.wholes[n] = reduce(add, self.folds[n])
        total = np.zeros(len(self.wholes[n].y))
        for i, fold in enumerate(self.folds[n]):
            path = self.paths.get((n, i)) or RidgePath(self.wholes[n] - fold)
            if not self.is_large:
                self.paths[n, i] = path
            total += path.errors(alpha, fold)
            if (total.reshape(-1, len(least)) > least).all():
                return np.full_like(total, np.inf)
        return total
