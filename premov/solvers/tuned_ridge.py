"""Ridge whose strength, and whose trust in earlier weights, are chosen by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from premov.solvers.least_squares import ridge
from premov.solvers.moments import Moments
from premov.solvers.strength_search import strength_errors

_TRUSTS = (1.0, 0.5, 0.0)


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
        errors = strength_errors(folds, sums, alphas, len(starts))
    strength, trust = np.divmod(errors.reshape(-1, n_targets).argmin(0), len(starts))
    return TunedRidge(sums, alphas[strength], starts[trust, :, np.arange(n_targets)].T)
