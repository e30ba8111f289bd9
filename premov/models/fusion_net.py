"""Slow potentials and the power of rhythms together, each trusted as far as it has earned."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.config.typed import require
from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import SLOW_HZ, Descend, FitReport, Model
from premov.models.fusion_branches import HISTORY_S, TAPS_S, Branch, Rhythms, SlowPotentials
from premov.notes import Note
from premov.solvers.box_regression import STRENGTHS, box_ages, fold_sums, spanning_axes
from premov.solvers.least_squares import at_strongest_lag, output_covariances
from premov.solvers.tuned_ridge import tune_ridge

_EXAMPLE_S = 0.1  # the features change slowly, so closer examples add little
_INNER_FOLDS = 5
_DOUBT = 0.01  # of a target's variance. A branch that explains less is trusted as it was fitted.


class FusionNet(Model):
    """Each branch is a ridge regression on its features of the last 4 s.

    The mixer weighs the branches' estimates. It is fitted on estimates for trials that the branches
    did not see, from other runs if there are several. So a branch loses weight if it fits
    something that lasts for one run. One that finds nothing keeps a weight near 1, since its own
    ridge has already shrunk it. ``bands_hz`` holds the bands' edges. A band that the rate cannot
    hold is left out.
    """

    name = "fusion_net"
    reads = "each channel's means and band power over stretches of the last 4 s"
    whitens_gently = True
    trust: Tensor
    mean: Tensor

    def __init__(
        self, shape: Shape, *, bands_hz: tuple[float, ...], shrinkage: float, common: float
    ) -> None:
        super().__init__(shape)
        rising = bool((np.diff([0, *bands_hz]) > 0).all())
        require(rising, "model.bands_hz", list(bands_hz), "rising edges above 0")
        for key, share in (("shrinkage", shrinkage), ("common", common)):
            require(0 <= share <= 1, f"model.{key}", share, "a number from 0 to 1")
        bands = [band for band in pairwise(bands_hz) if band[1] < shape.sfreq / 2]
        self.bands_hz = [SLOW_HZ, *bands]
        self.too_high = [band for band in pairwise(bands_hz) if band not in bands]
        self.context = int(box_ages([HISTORY_S], shape.sfreq)[0]) + round(TAPS_S * shape.sfreq)
        sizes = shape.n_chans, shape.n_outputs, shape.sfreq, self.context
        self.parts = nn.ModuleDict({"slow": SlowPotentials(*sizes, shrinkage)})
        if bands:
            self.parts["rhythms"] = Rhythms(*sizes, bands, shrinkage, common)
        size = len(self.parts), shape.n_outputs
        self.register_buffer("trust", torch.ones(size, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(shape.n_outputs, dtype=torch.float64))
        self.stride = max(round(_EXAMPLE_S * shape.sfreq), 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        y = self.mean
        for i, branch in enumerate(self.parts.values()):
            y = y + self.trust[i] * branch(x, step)
        return y.transpose(1, 2)

    def calibrated(self, windows: Windows) -> Self:
        own, usable = copy.deepcopy(self), _usable(windows)
        for branch in own._branches().values():
            features = np.concatenate(branch.calibrate(*usable, self.stride))
            known = np.concatenate([rows[:: self.stride] for rows in usable[1]])
            centre = torch.from_numpy(features[known].mean(0, dtype=float)).flatten()
            branch.readout.bias.data = -branch.readout.weight @ centre
        return own

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        windows = data.train
        targets = [windows.targets[a : b : self.stride] for a, b in windows.trials]
        folds = windows.inner_folds(_INNER_FOLDS, whole_runs=True)
        folds = [fold for fold in folds if any(np.isfinite(targets[i]).any() for i in fold)]
        report, held_out = FitReport(self._warnings()), []
        for name, branch in self._branches().items():
            prior = None if start is None else start._branches()[name].readout.weight.numpy().T
            features = branch.calibrate(*_usable(windows), self.stride)
            estimates, found = _fit(branch, features, targets, folds, prior)
            held_out.append(estimates)
            for target, pattern in zip(self.shape.targets, found, strict=True):
                report.patterns[f"{target}: {name}"] = pattern
        true = np.concatenate([targets[i] for fold in folds for i in fold])
        known = np.isfinite(true[:, 0])
        self.mean = torch.tensor(true[known].mean(0))
        self.trust = torch.tensor(_trust(np.array(held_out)[:, known], true[known]))
        for target, trust in zip(self.shape.targets, self.trust.T, strict=True):
            each = ", ".join(f"{name} {w:.2f}" for name, w in zip(self.parts, trust, strict=True))
            report.notes.append(Note("choice", f"trust in each branch for {target}", each))
        for name in self.parts if len(self.parts) > 1 else ():
            report.variants[name] = alone = copy.deepcopy(self)
            alone.parts = nn.ModuleDict({name: alone.parts[name]})
            alone.trust = torch.ones_like(self.trust[:1])
        return report

    def _branches(self) -> dict[str, Branch]:
        return {name: part for name, part in self.parts.items() if isinstance(part, Branch)}

    def _warnings(self) -> list[Note]:
        if not self.too_high:
            return []
        low, high = self.too_high[0][0], self.too_high[-1][1]
        reason = (
            f"{low:g}-{high:g} Hz is left out, as inputs at {self.shape.sfreq:g} Hz cannot hold it"
        )
        return [Note("warning", self.name, reason)]


def _usable(windows: Windows) -> tuple[list[Tensor], list[Tensor]]:
    """Each trial's EEG, and which of its rows are not masked."""
    known = torch.from_numpy(np.isfinite(windows.targets[:, 0]))
    return list(map(torch.from_numpy, windows.signals())), [known[a:b] for a, b in windows.trials]


def _fit(
    branch: Branch,
    features: Sequence[np.ndarray],
    targets: Sequence[np.ndarray],
    folds: Sequence[np.ndarray],
    prior: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the readout, which estimates the targets less their mean.

    Returns each fold's estimates [rows, targets] from a fit to the others, and the patterns.
    """
    axes, strengths, box_shape = spanning_axes(features, prior), STRENGTHS, features[0].shape[1:]
    if axes is not None:
        features = [(x.reshape(len(x), -1) @ axes)[:, None] for x in features]
        prior = None if prior is None else axes.T @ prior
        strengths = strengths * axes.shape[1] / len(axes)  # fewer features share the same variance
    parts = fold_sums(features, targets, folds)
    tuned, estimates = tune_ridge(parts, strengths, prior), []
    centre = tuned.sums.x.ravel() / tuned.sums.n
    for fold, part in zip(folds, parts, strict=True):
        x = np.concatenate([features[i] for i in fold]).reshape(-1, len(centre))
        estimates.append((x - centre) @ tuned.weights(without=part if len(parts) > 1 else None))
    weights = tuned.weights()
    branch.readout.bias.data = torch.tensor(-centre @ weights)
    by_box = output_covariances(weights, tuned.sums)
    if axes is not None:
        weights, by_box = axes @ weights, (axes @ by_box[0]).reshape(*box_shape, -1)
    branch.readout.weight.data = torch.tensor(weights.T.copy())
    return np.concatenate(estimates), at_strongest_lag(by_box)


def _trust(estimates: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Weights [branches, targets], none below 0, from estimates [branches, rows, targets]."""
    from scipy.optimize import nnls

    weights = []
    for x, y in zip(estimates.T, (true - true.mean(0)).T, strict=True):
        pull = np.sqrt(_DOUBT * y @ y) * np.eye(len(estimates))
        weights.append(nnls(np.vstack([x - x.mean(0), pull]), np.r_[y, pull.diagonal()])[0])
    return np.array(weights).T
