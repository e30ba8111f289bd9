"""Ridge whose strength, and whose trust in earlier weights, are chosen by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from premov.solvers.least_squares import RidgePath, ridge
from premov.solvers.moments import Moments

_TRUSTS = (1.0, 0.5, 0.0)
_STEPS = (6, 2, 1)  # between the strengths that are tried, in places on their list
_SMALL = 300  # features, with which trying every strength costs next to nothing


@dataclass(frozen=True, eq=False)
class TunedRidge:
    """Each target's weights are drawn towards ``start`` [features, targets] by its ``alphas``.

    ``sums`` are those of all the folds.
    """

    sums: Moments
    alphas: np.ndarray
    start: np.ndarray

    def weights(self, without: Moments | None = None) -> np.ndarray:
        """[features, targets], fitted on all the folds or on all but one."""
        sums = self.sums if without is None else self.sums - without
        if self.start.any():
            sums = sums.residual(self.start)
        fits = {alpha: ridge(sums, alpha) for alpha in set(self.alphas)}
        return self.start + np.stack([fits[a][:, i] for i, a in enumerate(self.alphas)], 1)


def tune_ridge(
    folds: Sequence[Moments], strengths: np.ndarray | float, prior: np.ndarray | None = None
) -> TunedRidge:
    """``strengths`` are one number, or choices relative to the features' mean variance.

    ``prior`` [features, targets] holds the weights that suited other people. They are taken whole,
    by half or not at all, and the ridge fits what they leave.
    """
    sums, n_targets = reduce(add, folds), len(folds[0].y)
    starts = np.zeros((1, sums.x.size, n_targets))
    if prior is not None:
        starts = np.multiply.outer(_TRUSTS, prior)
    alphas = np.atleast_1d(strengths)
    if isinstance(strengths, np.ndarray):
        alphas = strengths * (sums.mean_variance() or 1)
    errors = np.zeros((len(alphas), len(starts), n_targets))
    if len(folds) > 1 and errors.size > n_targets:
        if prior is not None:  # each trust as further targets, which share the factorisations
            folds = [fold.residual(np.hstack(list(starts))) for fold in folds]
        whole = sums if prior is None else reduce(add, folds)
        _search([RidgePath(whole - fold, fold) for fold in folds], alphas, errors)
    strength, trust = np.divmod(errors.reshape(-1, n_targets).argmin(0), len(starts))
    return TunedRidge(sums, alphas[strength], starts[trust, :, np.arange(n_targets)].T)


def _search(paths: Sequence[RidgePath], alphas: np.ndarray, errors: np.ndarray) -> None:
    """Fill ``errors`` [alphas, trusts, targets] around each target's least, and the rest with inf.

    Each strength costs a factorisation for each fold, and the error changes smoothly with it. So a
    large problem is probed coarsely, and then ever closer to the best so far.
    """
    errors[:] = np.inf
    steps = _STEPS if len(paths[0].xx) > _SMALL else _STEPS[-1:]
    wanted, tried = set(range(0, len(alphas), steps[0])), set()
    for step in steps:
        while wanted := wanted - tried or _around(errors, step) - tried:
            for i in wanted:
                errors[i].flat[:] = sum(path.errors(alphas[i]) for path in paths)
            tried |= wanted


def _around(errors: np.ndarray, step: int) -> set[int]:
    best = errors.min(1).argmin(0)
    return {int(i) for i in np.r_[best - step, best + step] if 0 <= i < len(errors)}
