"""mLR with a penalty on its weights."""

from typing import Self

import numpy as np

from premov.config.typed import require
from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import Descend, FitReport
from premov.models.mlr import Mlr
from premov.notes import Note
from premov.solvers.lag_shapes import along_lags, lag_shapes, most_shapes
from premov.solvers.moments import moments
from premov.solvers.tuned_ridge import tune_ridge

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

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        prior = None if start is None else start.linear.weight.numpy().T
        return self.solve(data.train, prior)

    def solve(self, windows: Windows, prior: np.ndarray | None = None) -> FitReport:
        is_fixed = self.alpha is not None and prior is None
        folds = windows.inner_folds(1 if is_fixed else _INNER_FOLDS)
        shapes, alphas, notes = lag_shapes(windows), _ALPHAS, []
        if shapes is not None:
            prior = None if prior is None else along_lags(shapes, prior)
            alphas = alphas * len(shapes) / windows.n_times  # fewer inputs share the same variance
            kept = f"its {windows.n_times} lags are combined into {len(shapes)} shapes in time"
            notes.append(Note("choice", "large window", kept))
            if len(shapes) >= most_shapes(self.shape.n_chans):
                lost = "it loses its fastest waves. Lower window.lag_ms, or choose fewer channels"
                notes.append(Note("warning", "The window is too large to fit whole", lost))
        parts = [moments(windows.subset(fold), shapes) for fold in folds]
        tuned = tune_ridge(parts, self.alpha or alphas, prior)
        if not self.alpha:
            notes += [
                Note("choice", f"ridge strength for {target}", f"{alpha:.3g}")
                for target, alpha in zip(self.shape.targets, tuned.alphas, strict=True)
            ]
        return FitReport(notes, patterns=self.fill(tuned.weights(), tuned.sums, shapes))
