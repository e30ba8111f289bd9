"""The two kinds of feature that fusion_net reads. Their scaling is learned without any target.

Each maps cleaned EEG [..., channels, n_times - 1 + rows] to [..., rows, boxes, channels]. A box is
a stretch of the past, and the stretches grow with their age.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from premov.models.base import solved_linear
from premov.preprocessing.kernels import band_taps
from premov.preprocessing.whitening import whitening
from premov.solvers.box_regression import box_ages, box_means

HISTORY_S, TAPS_S = 4.0, 0.6  # how far the boxes reach, and each band's filter beyond them
_SLOW_EDGES_S = (0, 0.05, 0.15, 0.3, 0.5, 1, 2, 3, HISTORY_S)
_POWER_EDGES_S = (0, 0.5, 1, 2, 3, HISTORY_S)
_SLOW_S = 0.25  # means over this long are what the slow branch is whitened by
_FADING_S = 2.0  # an older box must earn its weight with more evidence
_SLOW_LIMIT, _POWER_LIMIT = 4.0, 2.5  # standard deviations. Beyond them lie artefacts.
_POWER_FLOOR = 0.1  # of the mean power, or the logarithm would be ruled by the quietest moments
_UNCHANGED = 1e-5  # the mean squared change of z-scored EEG is far larger


class Branch(nn.Module):
    """``readout`` turns its features into an estimate of the targets."""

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
        return self.readout(self.scaled(self.measured(x, stride)).flatten(-2))

    def measured(self, x: Tensor, stride: int) -> Tensor:
        """The features of every ``stride``-th row, before they are scaled."""
        raise NotImplementedError

    def scaled(self, measured: Tensor) -> Tensor:
        raise NotImplementedError

    def calibrate(self, trials: list[Tensor], known: list[Tensor], stride: int) -> list[np.ndarray]:
        """Learn the whitening and scaling from the ``known`` rows, and give all the features."""
        raise NotImplementedError


class SlowPotentials(Branch):
    """Each whitened channel's mean over each box."""

    fading: Tensor

    def __init__(
        self, n_chans: int, n_outputs: int, sfreq: float, n_times: int, shrinkage: float
    ) -> None:
        super().__init__(box_ages(_SLOW_EDGES_S, sfreq), n_times, n_chans, n_outputs)
        self.shrinkage, self.slow_ages = shrinkage, box_ages((0, _SLOW_S), sfreq)
        self.register_buffer("whitener", torch.eye(n_chans, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(n_chans, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(n_chans, dtype=torch.float64))
        fading = _SLOW_LIMIT * (-self.ages[:-1, None].double() / sfreq / _FADING_S).exp()
        self.register_buffer("fading", fading, persistent=False)

    def measured(self, x: Tensor, stride: int) -> Tensor:
        return box_means(x, self.ages, self.n_times, stride) @ self.whitener

    def scaled(self, measured: Tensor) -> Tensor:
        return ((measured - self.mean) * self.scale / _SLOW_LIMIT).tanh() * self.fading

    def calibrate(self, trials: list[Tensor], known: list[Tensor], stride: int) -> list[np.ndarray]:
        rows, ages = torch.cat([own[::stride] for own in known]), torch.tensor(self.slow_ages)
        slow = torch.cat([box_means(x, ages, self.n_times, stride)[:, 0] for x in trials])
        covariance = np.atleast_2d(np.cov(slow[rows].numpy().T))
        self.whitener = torch.from_numpy(whitening(covariance, self.shrinkage))
        measured = [self.measured(x, stride) for x in trials]
        spread, self.mean = torch.std_mean(torch.cat(measured)[rows], (0, 1))
        self.scale = _inverse(spread)
        return [self.scaled(one).float().numpy() for one in measured]


class Rhythms(Branch):
    """The logarithm of each whitened channel's power, in each band and box.

    Drowsiness or a tense jaw changes the power everywhere, and a movement only in places. So the
    share ``common`` of the mean over the channels is taken out.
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
        self.shrinkage, self.common, self.history = shrinkage, common, int(ages[-1])
        bank = band_taps(sfreq, bands_hz, n_times - self.history + 1)[:, None]
        self.register_buffer("taps", torch.tensor(bank).flip(2).float())
        self.register_buffer("whitener", torch.eye(n_chans).repeat(n_bands, 1, 1))
        self.register_buffer("mean", torch.zeros(n_bands, 1, n_chans, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(n_bands, 1, 1, dtype=torch.float64))

    def in_bands(self, x: Tensor) -> Tensor:
        """[..., channels, samples] -> [batch, bands, channels, samples]."""
        filtered = nn.functional.conv1d(x.reshape(-1, 1, x.size(-1)), self.taps)
        return filtered.reshape(-1, x.size(-2), len(self.taps), filtered.size(2)).transpose(1, 2)

    def measured(self, x: Tensor, stride: int) -> Tensor:
        power = (self.whitener @ self.in_bands(x)).square()
        # Before a recording begins, its first sample stands in. That counts as average power.
        recent = x[..., self.taps.size(2) - 2 :]
        change = (recent[..., 1:] - recent[..., :-1]).square().mean(-2)
        power = power + (-change / _UNCHANGED).exp().reshape(-1, 1, 1, power.size(3))
        # [batch, bands, rows, boxes, channels] -> [batch, rows, bands, boxes, channels]
        means = box_means(power, self.ages, self.history, stride).transpose(1, 2)
        return (means + _POWER_FLOOR).log()

    def scaled(self, measured: Tensor) -> Tensor:
        z = ((measured - self.mean) * self.scale).clamp(-_POWER_LIMIT, _POWER_LIMIT)
        return (z - self.common * z.mean(-1, keepdim=True)).flatten(-3, -2)

    def calibrate(self, trials: list[Tensor], known: list[Tensor], stride: int) -> list[np.ndarray]:
        sums, n_samples = torch.zeros(self.whitener.shape, dtype=torch.float64), 0
        for x, rows in zip(trials, known, strict=True):
            own = self.in_bands(x[:, self.history - 1 :])[0][..., rows]
            sums, n_samples = sums + own @ own.mT, n_samples + own.size(2)
        for whitener, covariance in zip(self.whitener, sums / n_samples, strict=True):
            matrix = torch.from_numpy(whitening(covariance.numpy(), self.shrinkage))
            whitener[:] = matrix * _inverse(((matrix @ covariance) * matrix).sum(1).sqrt())[:, None]
        measured = [self.measured(x, stride)[0].float() for x in trials]
        joined = torch.cat(measured)[torch.cat([rows[::stride] for rows in known])]
        self.mean = joined.mean((0, 2))[:, None].double()
        self.scale = _inverse(joined.var((0, 2)).mean(1).sqrt().double())[:, None, None]
        return [self.scaled(one).float().numpy() for one in measured]


def _inverse(spread: Tensor) -> Tensor:
    """0 for a channel that holds nothing."""
    return torch.where(spread > 1e-6 * spread.max(), 1 / spread, 0)
