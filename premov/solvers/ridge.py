"""Ridge with its penalty, and the weight of a prior, chosen by cross-validation.

Three things save time on a large problem. The error is smooth in the penalty, so the search goes
from coarse to fine. A penalty is abandoned as soon as some of the folds make it worse than the
best. And the lags of slow EEG are highly correlated, so each penalty needs only the temporal basis
functions that it does not shrink to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from premov.solvers.least_squares import RidgePath, ridge
from premov.solvers.moments import Moments

_STEPS = (6, 2, 1)  # strides through the grid of penalties, from coarse to fine
_SMALL = 300  # features, up to which a full grid search costs next to nothing
_LARGE = 3000  # features, from which another copy of the moments takes too much memory
_NEGLIGIBLE = 1e-2  # times alpha: a basis function's variance, summed over the channels
_PRIOR_SCALES = (1.0, 0.5, 0.0)


@dataclass(frozen=True, eq=False)
class TunedRidge:
    """Ridge that shrinks each target's weights towards ``start`` [features, targets].

    ``alphas`` [targets] are the penalties, and ``sums`` the moments of all the folds.
    """

    sums: Moments
    alphas: np.ndarray
    start: np.ndarray

    def weights(self, without: Moments | None = None) -> np.ndarray:
        """Return the weights [features, targets], fitted on all the folds or on all but one."""
        sums = self.sums if without is None else self.sums - without
        if self.start.any():
            sums = sums.residual(self.start)
        fits = {alpha: ridge(sums, alpha) for alpha in set(self.alphas)}
        return self.start + np.stack([fits[a][:, i] for i, a in enumerate(self.alphas)], 1)


def tune_ridge(
    folds: Sequence[Moments], strengths: np.ndarray | float, prior: np.ndarray | None = None
) -> TunedRidge:
    """Choose each target's penalty by cross-validation over ``folds``.

    ``strengths`` is one fixed penalty, or a grid relative to the features' mean variance. ``prior``
    [features, targets] holds pretrained weights. They are scaled by 1, 0.5 or 0, and ridge fits the
    residual.
    """
    sums, n_targets = reduce(add, folds), len(folds[0].y)
    starts = np.zeros((1, sums.x.size, n_targets))
    if prior is not None:
        starts = np.multiply.outer(_PRIOR_SCALES, prior)
    alphas = np.atleast_1d(strengths)
    if isinstance(strengths, np.ndarray):
        alphas = strengths * (sums.mean_variance() or 1)
    errors = np.zeros((len(alphas), len(starts), n_targets))
    if len(folds) > 1 and errors.size > n_targets:
        if prior is not None:  # treat each scale as more targets, to share the factorisations
            folds = [fold.residual(np.hstack(list(starts))) for fold in folds]
        errors = _cross_validation_errors(folds, sums, alphas, len(starts))
    best_alpha, best_scale = np.divmod(errors.reshape(-1, n_targets).argmin(0), len(starts))
    return TunedRidge(sums, alphas[best_alpha], starts[best_scale, :, np.arange(n_targets)].T)


def _cross_validation_errors(
    folds: Sequence[Moments], sums: Moments, alphas: np.ndarray, n_variants: int
) -> np.ndarray:
    """Return the errors [alphas, variants, targets], infinite where a penalty was ruled out.

    The targets of ``folds`` are [variants x targets], and ``sums`` has the features of all folds.
    """
    errors = np.full((len(alphas), n_variants, len(folds[0].y) // n_variants), np.inf)
    reduced = _ReducedFolds(folds, sums)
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


class _ReducedFolds:
    """The folds' moments on truncated temporal bases, each computed on first use."""

    def __init__(self, folds: Sequence[Moments], sums: Moments) -> None:
        mean, self.n_times = sums.x / sums.n, len(sums.x)
        variances, shapes = np.linalg.eigh(np.einsum("icjc->ij", sums.xx) / sums.n - mean @ mean.T)
        self.variances, self.shapes = variances[::-1], shapes.T[::-1]
        self.is_small, self.is_large = sums.x.size <= _SMALL, sums.x.size >= _LARGE
        self.folds = {self.n_times: folds}
        self.wholes: dict[int, Moments] = {}
        self.paths: dict[tuple[int, int], RidgePath] = {}

    def errors(self, alpha: float, best: np.ndarray) -> np.ndarray:
        """Sum the folds' errors, or return infinity once every target is worse than ``best``."""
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
            if (total.reshape(-1, len(best)) > best).all():
                return np.full_like(total, np.inf)
        return total
