"""Ridge with a receptive field of seconds, on means over time bins that widen with the lag."""

from typing import Self

import numpy as np
import torch
from pydantic import PositiveFloat
from torch import Tensor

from premov.config.fields import (
    WindowSeconds,
)
from premov.config.typed import require
from premov.folds.windows import FitData, Shape
from premov.models.base import DELTA_BAND_HZ, FitReport, Model, TrainNetwork, solved_linear
from premov.solvers.box_regression import STRENGTHS, box_ages, box_means, fold_sums
from premov.solvers.least_squares import patterns
from premov.solvers.ridge import tune_ridge

_STRIDE_S = 0.04  # between training examples. The means change slowly.
_INNER_FOLDS = 5


class LongRidge(Model):
    """Box means of each channel, then a linear layer. ``edges_s`` are the boxes' edges, as lags.

    A high-pass filter makes the EEG of a held position fade within seconds, so a short window
    cannot tell a hold from rest.
    """

    name = "long_ridge"
    bands_hz = (DELTA_BAND_HZ,)
    reads = "each channel's means over stretches of its past"
    ages: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        edges_s: tuple[WindowSeconds, ...],
        alpha: PositiveFloat | None = None,
    ) -> None:
        super().__init__(shape)
        self.alpha = alpha
        rising = len(edges_s) > 1 and edges_s[0] == 0 and bool((np.diff(edges_s) > 0).all())
        require(rising, "model.edges_s", list(edges_s), "two or more rising ages, from 0")
        self.register_buffer("ages", torch.tensor(box_ages(edges_s, shape.sfreq)), persistent=False)
        require(len(self.ages) > 1, "model.edges_s", list(edges_s), "ages a sample or more apart")
        self.context = int(self.ages[-1])
        n_features = (len(self.ages) - 1) * shape.n_chans
        self.linear = solved_linear(n_features, shape.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, samples] -> [batch, steps, boxes x channels]
        return self.linear(box_means(x, self.ages, self.context).flatten(2)).transpose(1, 2)

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        windows = data.train
        prior = None if start is None else start.linear.weight.numpy().T
        stride = max(round(_STRIDE_S * self.shape.sfreq), 1)
        features = [
            box_means(torch.from_numpy(signal), self.ages, self.context, stride).numpy()
            for signal in windows.signals()
        ]
        targets = [windows.targets[a:b:stride] for a, b in windows.trials]
        folds = fold_sums(features, targets, windows.inner_folds(_INNER_FOLDS))
        tuned = tune_ridge(folds, self.alpha or STRENGTHS, prior)
        weights, sums = tuned.weights(), tuned.sums
        self.linear.weight.data = torch.tensor(weights.T.copy())
        self.linear.bias.data = torch.tensor(sums.bias(weights))
        target_patterns = patterns(weights, sums)
        return FitReport(patterns=dict(zip(self.shape.targets, target_patterns, strict=True)))
