"""Ridge that looks back seconds, through means over stretches that grow with their age."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from premov.config.typed import require
from premov.folds.windows import FitData, Shape
from premov.limits import require_span
from premov.models.base import SLOW_HZ, Descend, FitReport, Model, solved_linear
from premov.solvers.box_regression import STRENGTHS, box_ages, box_means, fold_sums
from premov.solvers.least_squares import patterns
from premov.solvers.tuned_ridge import tune_ridge

_EXAMPLE_S = 0.04  # the means change slowly, so closer examples add nothing
_INNER_FOLDS = 5


class LongRidge(Model):
    """A high-pass filter makes the EEG of a held position fade within seconds, so a short window
    cannot tell a hold from rest. ``edges_s`` are the ages at which the stretches meet."""

    name = "long_ridge"
    bands_hz = (SLOW_HZ,)
    reads = "each channel's means over stretches of its past"
    ages: Tensor

    def __init__(
        self, shape: Shape, *, edges_s: tuple[float, ...], alpha: float | None = None
    ) -> None:
        super().__init__(shape)
        require(alpha is None or alpha > 0, "model.alpha", alpha, "a number above 0, or null")
        self.alpha = alpha
        rising = len(edges_s) > 1 and edges_s[0] == 0 and bool((np.diff(edges_s) > 0).all())
        require(rising, "model.edges_s", list(edges_s), "two or more rising ages, from 0")
        require_span("model.edges_s", edges_s[-1], edges_s[-1] * shape.sfreq)
        self.register_buffer("ages", torch.tensor(box_ages(edges_s, shape.sfreq)), persistent=False)
        require(len(self.ages) > 1, "model.edges_s", list(edges_s), "ages a sample or more apart")
        self.context = int(self.ages[-1])
        n_features = (len(self.ages) - 1) * shape.n_chans
        self.linear = solved_linear(n_features, shape.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, samples] -> [batch, steps, boxes x channels]
        return self.linear(box_means(x, self.ages, self.context).flatten(2)).transpose(1, 2)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        windows, prior = data.train, None if start is None else start.linear.weight.numpy().T
        stride = max(round(_EXAMPLE_S * self.shape.sfreq), 1)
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
        found = patterns(weights, sums)
        return FitReport(patterns=dict(zip(self.shape.targets, found, strict=True)))
