"""mLR, the baseline: one linear layer on the lagged window (Bradberry et al. 2010)."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.folds.windows import FitData, Shape
from premov.limits import require_solvable
from premov.models.base import (
    DELTA_BAND_HZ,
    FitReport,
    Model,
    TrainNetwork,
    refuse_start,
    solved_linear,
)
from premov.solvers.least_squares import (
    at_strongest_lag,
    least_squares,
    output_covariances,
    require_matrices,
)
from premov.solvers.moments import Moments, along_lags, moments


class Mlr(Model):
    """An ``nn.Linear`` whose weights are the least-squares solution, computed in float64."""

    name = "mlr"
    bands_hz = (DELTA_BAND_HZ,)

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, crop=1)
        require_solvable(shape.n_times, shape.n_chans)
        self.linear = solved_linear(shape.n_times * shape.n_chans, shape.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        # [batch, channels, times] -> [batch, steps, lags x channels]
        windows = x.unfold(2, self.context, step).permute(0, 2, 3, 1).flatten(2)
        return self.linear(windows.to(self.linear.weight.dtype)).transpose(1, 2)

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        refuse_start(self, start)
        require_matrices(3, self.linear.in_features)
        covariances = moments(data.train)
        weights = least_squares(covariances)
        return FitReport(patterns=self.set_weights(weights, covariances))

    def set_weights(
        self, weights: np.ndarray, covariances: Moments, lag_basis: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Fill the layer, and return each target's activation pattern (Haufe et al. 2014).

        ``weights`` [lags x channels, targets] are in ``lag_basis``, if there is one.
        """
        self.linear.bias.data = torch.tensor(covariances.bias(weights))
        patterns = output_covariances(weights, covariances)
        if lag_basis is not None:
            weights = along_lags(lag_basis.T, weights)
            patterns = np.tensordot(lag_basis.T, patterns, 1)
        self.linear.weight.data = torch.tensor(weights.T.copy())
        return dict(zip(self.shape.targets, at_strongest_lag(patterns), strict=True))


class MlrGradient(nn.Module):
    """The same layer, trained by gradient descent with any loss and optimizer."""

    name = "mlr_gradient"

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.linear = nn.Linear(shape.n_times * shape.n_chans, shape.n_outputs)
        # A random initialisation would persist in the directions that band-limited EEG never has.
        nn.init.zeros_(self.linear.weight)

    def forward(self, x: Tensor) -> Tensor:
        x = x.transpose(1, 2).flatten(1)  # [batch, n_times x n_chans]
        return self.linear(x)
