"""mLR with a penalty on its weights."""

from functools import reduce
from operator import add

import numpy as np

from premov.models.base import Shape, Solution
from premov.models.mlr import Mlr
from premov.notes import Note
from premov.solvers.least_squares import ridge, ridge_each, ridge_errors
from premov.solvers.moments import moments
from premov.typed import require
from premov.windows import Windows

_ALPHAS = np.logspace(-6, 3, 19)  # times the inputs' mean variance
_INNER_FOLDS = 5


class Ridge(Mlr):
    """``alpha`` weighs the squared weights against the mean squared error.

    Left at None, each target's is chosen by cross-validation within the training trials.
    """

    name = "ridge"

    def __init__(self, shape: Shape, *, alpha: float | None = None) -> None:
        super().__init__(shape)
        require(alpha is None or alpha > 0, "model.alpha", alpha, "a number above 0, or null")
        self.alpha = alpha

    def solve(self, windows: Windows) -> Solution:
        if self.alpha is not None:
            sums = moments(windows)
            return Solution(patterns=self.fill(ridge(sums, self.alpha), sums))
        folds = windows.inner_folds(_INNER_FOLDS)
        parts = [moments(windows.subset(fold)) for fold in folds]
        sums = reduce(add, parts)
        alphas = _ALPHAS * (sums.covariances()[0].diagonal().mean() or 1)
        errors = np.sum([ridge_errors(sums - part, part, alphas) for part in parts], 0)
        best = alphas[errors.argmin(0)]
        notes = [
            Note("choice", f"ridge strength for {target}", f"{alpha:.3g}")
            for target, alpha in zip(self.shape.targets, best, strict=True)
        ]
        return Solution(notes, self.fill(ridge_each(sums, best), sums))
