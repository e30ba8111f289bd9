"""Ridge that looks back seconds, through means over stretches that grow with their age."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.models.base import Model, Shape, Solution
from premov.solvers.box_regression import STRENGTHS, box_ages, box_means, fold_sums
from premov.solvers.least_squares import patterns
from premov.solvers.tuned_ridge import tune_ridge
from premov.typed import require
from premov.windows import Windows

_EXAMPLE_S = 0.04  # the means change slowly, so closer examples add nothing
_INNER_FOLDS = 5


class LongRidge(Model):
    """A high-pass filter makes the EEG of a held position fade within seconds, so a short window
    cannot tell a hold from rest. ``edges_s`` are the ages at which the stretches meet."""

    name = "long_ridge"
    closed_form = True
    ages: Tensor

    def __init__(
        self, shape: Shape, *, edges_s: tuple[float, ...], alpha: float | None = None
    ) -> None:
        super().__init__(shape)
        require(alpha is None or alpha > 0, "model.alpha", alpha, "a number above 0, or null")
        self.alpha = alpha
        self.prior: np.ndarray | None = None
        rising = len(edges_s) > 1 and edges_s[0] == 0 and bool((np.diff(edges_s) > 0).all())
        require(rising, "model.edges_s", list(edges_s), "two or more rising ages, from 0")
        self.register_buffer("ages", torch.tensor(box_ages(edges_s, shape.sfreq)), persistent=False)
        self.n_times, self.steps = int(self.ages[-1]), 256
        n_features = (len(self.ages) - 1) * shape.n_chans
        self.linear = nn.Linear(n_features, shape.n_outputs, dtype=torch.float64)

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, samples] -> [batch, steps, boxes x channels]
        return self.linear(box_means(x, self.ages, self.n_times).flatten(2))

    def start_from(self, source: Self) -> None:
        self.prior = source.linear.weight.detach().numpy().T

    def solve(self, windows: Windows) -> Solution:
        stride = max(round(_EXAMPLE_S * self.shape.sfreq), 1)
        features = [
            box_means(torch.from_numpy(signal), self.ages, self.n_times, stride).numpy()
            for signal in windows.signals()
        ]
        targets = [windows.targets[start:stop:stride] for start, stop in windows.trials]
        folds = fold_sums(features, targets, windows.inner_folds(_INNER_FOLDS))
        tuned = tune_ridge(folds, self.alpha or STRENGTHS, self.prior)
        weights, sums = tuned.weights(), tuned.sums
        self.linear.weight.data = torch.tensor(weights.T.copy())
        self.linear.bias.data = torch.tensor(sums.bias(weights))
        found = patterns(weights, sums)
        return Solution(patterns=dict(zip(self.shape.targets, found, strict=True)))
