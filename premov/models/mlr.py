"""Multivariate linear regression on the lagged window (Bradberry et al. 2010)."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from premov.folds.windows import FitData, Shape
from premov.limits import MAX_SOLVED_WEIGHTS, require_within
from premov.models.base import SLOW_HZ, Descend, FitReport, Model, refuse_start, solved_linear
from premov.solvers.lag_shapes import along_lags
from premov.solvers.least_squares import (
    at_strongest_lag,
    least_squares,
    output_covariances,
    require_matrices,
)
from premov.solvers.moments import Moments, moments


class Mlr(Model):
    """Exact least squares."""

    name = "mlr"
    bands_hz = (SLOW_HZ,)

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, crop=1)
        n_weights = shape.n_times * shape.n_chans
        cause = f"With window.lag_ms, {shape.n_times:,} lags of {shape.n_chans} channels need"
        remedy = "Shorten the window, lower preprocess.sfreq, or choose model=long_ridge."
        require_within(n_weights, MAX_SOLVED_WEIGHTS, cause, "weights", remedy)
        self.linear = solved_linear(n_weights, shape.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        # [batch, channels, times] -> [batch, steps, lags x channels]
        windows = x.unfold(2, self.context, step).permute(0, 2, 3, 1).flatten(2)
        return self.linear(windows.to(self.linear.weight.dtype)).transpose(1, 2)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        refuse_start(self, start)
        require_matrices(3, self.linear.in_features)
        sums = moments(data.train)
        return FitReport(patterns=self.fill(least_squares(sums), sums))

    def fill(
        self, weights: np.ndarray, sums: Moments, shapes: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Take these weights, of the lags or of their ``shapes``. Return each target's pattern."""
        self.linear.bias.data = torch.tensor(sums.bias(weights))
        by_lag = output_covariances(weights, sums)
        if shapes is not None:
            weights, by_lag = along_lags(shapes.T, weights), np.tensordot(shapes.T, by_lag, 1)
        self.linear.weight.data = torch.tensor(weights.T.copy())
        return dict(zip(self.shape.targets, at_strongest_lag(by_lag), strict=True))
