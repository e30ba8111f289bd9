"""Ridge regression: mLR with an L2 penalty on its weights."""

from typing import Self

import numpy as np
from pydantic import PositiveFloat

from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import FitReport, TrainNetwork
from premov.models.mlr import Mlr
from premov.notes import Code
from premov.solvers.moments import along_lags, lag_shapes, max_shapes, moments
from premov.solvers.ridge import tune_ridge

_ALPHAS = np.logspace(-6, 3, 19)  # times the inputs' mean variance
_INNER_FOLDS = 5


class Ridge(Mlr):
    """``alpha`` weighs the squared weights against the mean squared error.

    Left at None, each target's is chosen by cross-validation within the training trials.
    """

    name = "ridge"

    def __init__(self, shape: Shape, *, alpha: PositiveFloat | None = None) -> None:
        super().__init__(shape)
        self.alpha = alpha

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        prior = None if start is None else start.linear.weight.numpy().T
        return self.solve(data.train, prior)

    def solve(self, windows: Windows, prior: np.ndarray | None = None) -> FitReport:
        is_fixed = self.alpha is not None and prior is None
        folds = windows.inner_folds(1 if is_fixed else _INNER_FOLDS)
        shapes, alphas, notes = lag_shapes(windows), _ALPHAS, []
        if shapes is not None:
            prior = None if prior is None else along_lags(shapes, prior)
            alphas = alphas * len(shapes) / windows.n_times  # fewer inputs share the same variance
            notes.append(Code.LAG_BASIS.note(n_lags=windows.n_times, n_shapes=len(shapes)))
            if len(shapes) >= max_shapes(self.shape.n_chans):
                notes.append(Code.LAG_BASIS_TRUNCATED.note())
        parts = [moments(windows.subset(fold), shapes) for fold in folds]
        tuned = tune_ridge(parts, self.alpha or alphas, prior)
        if not self.alpha:
            notes += [
                Code.RIDGE_ALPHA.note(target=target, alpha=alpha)
                for target, alpha in zip(self.shape.targets, tuned.alphas, strict=True)
            ]
        return FitReport(notes, patterns=self.set_weights(tuned.weights(), tuned.sums, shapes))
