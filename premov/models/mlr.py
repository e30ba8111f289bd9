"""Multivariate linear regression on the lagged window (Bradberry et al. 2010)."""

import numpy as np
import torch
from torch import Tensor, nn

from premov.models.base import Model, Shape, Solution
from premov.solvers.least_squares import least_squares, patterns
from premov.solvers.moments import Moments, moments
from premov.windows import Windows


class Mlr(Model):
    """Exact least squares. It stays in float64: band-limited lags need large opposing weights."""

    name = "mlr"
    closed_form = True

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.linear = nn.Linear(shape.n_times * shape.n_chans, shape.n_outputs, dtype=torch.float64)

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, times] -> [batch, times x channels]
        return self.linear(x.transpose(1, 2).flatten(1).double())

    def solve(self, windows: Windows) -> Solution:
        sums = moments(windows)
        return Solution(patterns=self.fill(least_squares(sums), sums))

    def fill(self, weights: np.ndarray, sums: Moments) -> dict[str, np.ndarray]:
        """Take these weights, and return each target's pattern."""
        self.linear.weight.data = torch.tensor(weights.T.copy())
        self.linear.bias.data = torch.tensor(sums.bias(weights))
        return dict(zip(self.shape.targets, patterns(weights, sums), strict=True))
