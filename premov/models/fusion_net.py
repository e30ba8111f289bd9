"""Late fusion of two ridge regressions: one on slow potentials, and one on band power.

Each branch maps cleaned EEG [..., channels, n_times - 1 + rows] to features [..., rows, boxes,
channels]. A box is a span of the past over which a signal is averaged, and older boxes are longer.
"""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.config.fields import (
    BandEdges,
    Fraction,
)
from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import DELTA_BAND_HZ, FitReport, Model, TrainNetwork, solved_linear
from premov.notes import Code, Note
from premov.preprocessing.kernels import band_taps
from premov.preprocessing.spatial import whitening
from premov.solvers.box_regression import STRENGTHS, box_ages, box_means, fold_sums, spanning_axes
from premov.solvers.least_squares import at_strongest_lag, output_covariances
from premov.solvers.ridge import tune_ridge

HISTORY_S, TAPS_S = 4.0, 0.6  # the receptive field of the boxes, and of the band filters
_SLOW_EDGES_S = (0, 0.05, 0.15, 0.3, 0.5, 1, 2, 3, HISTORY_S)
_POWER_EDGES_S = (0, 0.5, 1, 2, 3, HISTORY_S)
_SLOW_S = 0.25  # the slow branch is whitened by the covariance of means over this long
_DECAY_S = 2.0  # older boxes are scaled down, so ridge penalises them more
_SLOW_LIMIT, _POWER_LIMIT = 4.0, 2.5  # clipping of artefacts, in standard deviations
_POWER_FLOOR = 0.1  # of the mean power, or the quietest moments would dominate the logarithm
_FLAT_CHANGE = 1e-5  # the mean squared change of z-scored EEG is far larger
_STRIDE_S = 0.1  # between training examples. The features change slowly.
_INNER_FOLDS = 5
# Of a target's variance. A branch that explains less keeps a mixing weight near 1.
_MIXING_PENALTY = 0.01


class FusionNet(Model):
    """A weighted sum of branches, each a ridge regression on its features of the last 4 s.

    The mixing weights (``trust``) are fitted on out-of-fold estimates, from other runs if there are
    several. A branch therefore loses weight if it fits something specific to one run. One that
    finds nothing keeps a weight near 1, since ridge has already shrunk its output. ``bands_hz``
    holds the bands' edges, and a band above the Nyquist frequency is dropped.
    """

    name = "fusion_net"
    reads = "each channel's means and band power over stretches of the last 4 s"
    has_whitening = True
    trust: Tensor
    mean: Tensor

    def __init__(
        self, shape: Shape, *, bands_hz: BandEdges, shrinkage: Fraction, common: Fraction
    ) -> None:
        super().__init__(shape)
        bands = [band for band in pairwise(bands_hz) if band[1] < shape.sfreq / 2]
        self.bands_hz = [DELTA_BAND_HZ, *bands]
        self.too_high = [band for band in pairwise(bands_hz) if band not in bands]
        self.context = int(box_ages([HISTORY_S], shape.sfreq)[0]) + round(TAPS_S * shape.sfreq)
        sizes = shape.n_chans, shape.n_outputs, shape.sfreq, self.context
        self.parts = nn.ModuleDict({"slow": SlowPotentials(*sizes, shrinkage)})
        if bands:
            self.parts["rhythms"] = Rhythms(*sizes, bands, shrinkage, common)
        size = len(self.parts), shape.n_outputs
        self.register_buffer("trust", torch.ones(size, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(shape.n_outputs, dtype=torch.float64))
        self.stride = max(round(_STRIDE_S * shape.sfreq), 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        y = self.mean
        for i, branch in enumerate(self.parts.values()):
            y = y + self.trust[i] * branch(x, step)
        return y.transpose(1, 2)

    def calibrated(self, windows: Windows) -> Self:
        model = copy.deepcopy(self)
        trials, masks = _trials_and_masks(windows)
        for branch in model._branches().values():
            features = np.concatenate(branch.calibrate(trials, masks, self.stride))
            valid = np.concatenate([mask[:: self.stride] for mask in masks])
            centre = torch.from_numpy(features[valid].mean(0, dtype=float)).flatten()
            branch.readout.bias.data = -branch.readout.weight @ centre
        return model

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        windows = data.train
        targets = [windows.targets[a : b : self.stride] for a, b in windows.trials]
        folds = windows.inner_folds(_INNER_FOLDS, whole_runs=True)
        folds = [fold for fold in folds if any(np.isfinite(targets[i]).any() for i in fold)]
        report, held_out = FitReport(self._warnings()), []
        for name, branch in self._branches().items():
            prior = None if start is None else start._branches()[name].readout.weight.numpy().T
            features = branch.calibrate(*_trials_and_masks(windows), self.stride)
            estimates, patterns = _fit_branch(branch, features, targets, folds, prior)
            held_out.append(estimates)
            for target, pattern in zip(self.shape.targets, patterns, strict=True):
                report.patterns[f"{target}: {name}"] = pattern

        true = np.concatenate([targets[i] for fold in folds for i in fold])
        valid = np.isfinite(true[:, 0])
        self.mean = torch.tensor(true[valid].mean(0))
        self.trust = torch.tensor(_mixing_weights(np.array(held_out)[:, valid], true[valid]))
        for target, trust in zip(self.shape.targets, self.trust.T, strict=True):
            summary = ", ".join(
                f"{name} {w:.2f}" for name, w in zip(self.parts, trust, strict=True)
            )
            report.notes.append(Code.BRANCH_WEIGHTS.note(target=target, weights=summary))
        if len(self.parts) > 1:  # score each branch alone too
            for name in self.parts:
                ablation = copy.deepcopy(self)
                ablation.parts = nn.ModuleDict({name: ablation.parts[name]})
                ablation.trust = torch.ones_like(self.trust[:1])
                report.variants[name] = ablation
        return report

    def _branches(self) -> dict[str, "Branch"]:
        return {name: part for name, part in self.parts.items() if isinstance(part, Branch)}

    def _warnings(self) -> list[Note]:
        if not self.too_high:
            return []
        low, high = self.too_high[0][0], self.too_high[-1][1]
        fields = {"low_hz": low, "high_hz": high, "sfreq": self.shape.sfreq}
        return [Code.BAND_ABOVE_NYQUIST.note(model=self.name, **fields)]


class Branch(nn.Module):
    """A feature extractor, with a linear ``readout`` of the targets."""

    ages: Tensor
    whitener: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(self, ages: np.ndarray, n_times: int, n_features: int, n_outputs: int) -> None:
        super().__init__()
        self.n_times = n_times
        self.register_buffer("ages", torch.tensor(ages), persistent=False)
        self.readout = solved_linear(n_features * (len(ages) - 1), n_outputs)

    def forward(self, x: Tensor, stride: int) -> Tensor:
        return self.readout(self.scaled(self.raw_features(x, stride)).flatten(-2))

    def raw_features(self, x: Tensor, stride: int) -> Tensor:
        """Compute the unscaled features of every ``stride``-th row."""
        raise NotImplementedError

    def scaled(self, raw_features: Tensor) -> Tensor:
        raise NotImplementedError

    def calibrate(self, trials: list[Tensor], masks: list[Tensor], stride: int) -> list[np.ndarray]:
        """Fit the whitening and scaling on the rows in ``masks``, and return all the features."""
        raise NotImplementedError


class SlowPotentials(Branch):
    """Each whitened channel's mean over each box."""

    fading: Tensor

    def __init__(
        self, n_chans: int, n_outputs: int, sfreq: float, n_times: int, shrinkage: float
    ) -> None:
        super().__init__(box_ages(_SLOW_EDGES_S, sfreq), n_times, n_chans, n_outputs)
        self.shrinkage = shrinkage
        self.slow_ages = box_ages((0, _SLOW_S), sfreq)
        self.register_buffer("whitener", torch.eye(n_chans, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(n_chans, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(n_chans, dtype=torch.float64))
        fading = _SLOW_LIMIT * (-self.ages[:-1, None].double() / sfreq / _DECAY_S).exp()
        self.register_buffer("fading", fading, persistent=False)

    def raw_features(self, x: Tensor, stride: int) -> Tensor:
        return box_means(x, self.ages, self.n_times, stride) @ self.whitener

    def scaled(self, raw_features: Tensor) -> Tensor:
        return ((raw_features - self.mean) * self.scale / _SLOW_LIMIT).tanh() * self.fading

    def calibrate(self, trials: list[Tensor], masks: list[Tensor], stride: int) -> list[np.ndarray]:
        valid = torch.cat([mask[::stride] for mask in masks])
        ages = torch.tensor(self.slow_ages)
        slow = torch.cat([box_means(x, ages, self.n_times, stride)[:, 0] for x in trials])
        covariance = np.atleast_2d(np.cov(slow[valid].numpy().T))
        self.whitener = torch.from_numpy(whitening(covariance, self.shrinkage))
        raw_features = [self.raw_features(x, stride) for x in trials]
        spread, self.mean = torch.std_mean(torch.cat(raw_features)[valid], (0, 1))
        self.scale = _inverse(spread)
        return [self.scaled(features).float().numpy() for features in raw_features]


class Rhythms(Branch):
    """The log power of each whitened channel, in each band and box.

    Drowsiness or a tense jaw changes the power on all channels, and a movement only locally. So the
    fraction ``common`` of the mean over the channels is subtracted.
    """

    taps: Tensor

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        sfreq: float,
        n_times: int,
        bands_hz: Sequence[tuple[float, float]],
        shrinkage: float,
        common: float,
    ) -> None:
        ages, n_bands = box_ages(_POWER_EDGES_S, sfreq), len(bands_hz)
        super().__init__(ages, n_times, n_bands * n_chans, n_outputs)
        self.shrinkage = shrinkage
        self.common = common
        self.history = int(ages[-1])
        bank = band_taps(sfreq, bands_hz, n_times - self.history + 1)[:, None]
        self.register_buffer("taps", torch.tensor(bank).flip(2).float())
        self.register_buffer("whitener", torch.eye(n_chans).repeat(n_bands, 1, 1))
        self.register_buffer("mean", torch.zeros(n_bands, 1, n_chans, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(n_bands, 1, 1, dtype=torch.float64))

    def in_bands(self, x: Tensor) -> Tensor:
        """Band-pass [..., channels, samples] to [batch, bands, channels, samples]."""
        filtered = nn.functional.conv1d(x.reshape(-1, 1, x.size(-1)), self.taps)
        return filtered.reshape(-1, x.size(-2), len(self.taps), filtered.size(2)).transpose(1, 2)

    def raw_features(self, x: Tensor, stride: int) -> Tensor:
        power = (self.whitener @ self.in_bands(x)).square()
        # The padding before a recording repeats its first sample. Count it as average power.
        recent = x[..., self.taps.size(2) - 2 :]
        change = (recent[..., 1:] - recent[..., :-1]).square().mean(-2)
        power = power + (-change / _FLAT_CHANGE).exp().reshape(-1, 1, 1, power.size(3))
        # [batch, bands, rows, boxes, channels] -> [batch, rows, bands, boxes, channels]
        means = box_means(power, self.ages, self.history, stride).transpose(1, 2)
        return (means + _POWER_FLOOR).log()

    def scaled(self, raw_features: Tensor) -> Tensor:
        z = ((raw_features - self.mean) * self.scale).clamp(-_POWER_LIMIT, _POWER_LIMIT)
        return (z - self.common * z.mean(-1, keepdim=True)).flatten(-3, -2)

    def calibrate(self, trials: list[Tensor], masks: list[Tensor], stride: int) -> list[np.ndarray]:
        sums = torch.zeros(self.whitener.shape, dtype=torch.float64)
        n_samples = 0
        for x, mask in zip(trials, masks, strict=True):
            bands = self.in_bands(x[:, self.history - 1 :])[0][..., mask]
            sums = sums + bands @ bands.mT
            n_samples = n_samples + bands.size(2)
        for whitener, covariance in zip(self.whitener, sums / n_samples, strict=True):
            matrix = torch.from_numpy(whitening(covariance.numpy(), self.shrinkage))
            whitener[:] = matrix * _inverse(((matrix @ covariance) * matrix).sum(1).sqrt())[:, None]
        raw_features = [self.raw_features(x, stride)[0].float() for x in trials]
        joined = torch.cat(raw_features)[torch.cat([mask[::stride] for mask in masks])]
        self.mean = joined.mean((0, 2))[:, None].double()
        self.scale = _inverse(joined.var((0, 2)).mean(1).sqrt().double())[:, None, None]
        return [self.scaled(features).float().numpy() for features in raw_features]


def _inverse(spread: Tensor) -> Tensor:
    """Return 1 / ``spread``, or 0 for a silent channel."""
    return torch.where(spread > 1e-6 * spread.max(), 1 / spread, 0)


def _trials_and_masks(windows: Windows) -> tuple[list[Tensor], list[Tensor]]:
    """Return each trial's EEG, and its mask of the rows that have a target."""
    valid = torch.from_numpy(np.isfinite(windows.targets[:, 0]))
    return list(map(torch.from_numpy, windows.signals())), [valid[a:b] for a, b in windows.trials]


def _fit_branch(
    branch: Branch,
    features: Sequence[np.ndarray],
    targets: Sequence[np.ndarray],
    folds: Sequence[np.ndarray],
    prior: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the branch's readout, which estimates the mean-centred targets.

    Returns the out-of-fold estimates [rows, targets], and the patterns.
    """
    axes = spanning_axes(features, prior)
    strengths = STRENGTHS
    box_shape = features[0].shape[1:]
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
        weights = axes @ weights
        by_box = (axes @ by_box[0]).reshape(*box_shape, -1)
    branch.readout.weight.data = torch.tensor(weights.T.copy())
    return np.concatenate(estimates), at_strongest_lag(by_box)


def _mixing_weights(estimates: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Fit non-negative weights [branches, targets] to estimates [branches, rows, targets]."""
    from scipy.optimize import nnls

    weights = []
    for x, y in zip(estimates.T, (true - true.mean(0)).T, strict=True):
        penalty = np.sqrt(_MIXING_PENALTY * y @ y) * np.eye(len(estimates))
        weights.append(nnls(np.vstack([x - x.mean(0), penalty]), np.r_[y, penalty.diagonal()])[0])
    return np.array(weights).T
