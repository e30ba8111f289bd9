"""Detect a montage that differs from training: swapped channels, or another gain.

Neighbouring electrodes are strongly correlated, so each can be predicted from the others. After a
swap, undoing it improves that prediction. A change of gain scales the prediction's residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import convolution_matrix
from torch import Tensor, nn

from premov.device.guard import Guard
from premov.preprocessing.kernels import band_taps
from premov.preprocessing.stages import Sliding, buffer, extend
from premov.preprocessing.step_state import StepState

_BAND_HZ = (4.0, 16.0)  # above blinks and drifts, and below most muscles
_BLOCK_S, _TAPS_S = 0.5, 0.25
_DECAY = 0.88  # per block, so that 90% of the weight lies in the last 10 s
_PRIOR_BLOCKS = 3.0  # the initial weight of the training EEG, in blocks
_SHRINKAGE = 0.01  # of the median variance, or two bridged electrodes would dominate
# Thresholds with hysteresis, on three measures: the gain in likelihood from the best swap, and the
# fall and the rise of the log power. Halving or doubling the gain moves the log power by 1.39.
_ALARM_ON, _ALARM_OFF = (0.3, 0.8, 1.0), (0.06, 0.55, 0.7)
_SMALL_MONTAGE = 14  # channels. With more, chance gains in likelihood grow in proportion.
_MARGIN = 0.25  # above the training maximum
_FAULTS = (
    "the channels seem to be in another order than in training, such as {} for {}",
    "the EEG is far smaller than in training: check the amplifier's gain and the unit",
    "the EEG is far larger or noisier than in training: check the gain and the channels' order",
)


@dataclass(frozen=True, eq=False)
class Cap:
    """The training EEG's ``covariance`` [channels, channels], and its normal variation.

    ``levels`` [channels] is the log power of each channel's prediction residual. ``largest`` [3] is
    the 99th percentile of each of the three measures in training.
    """

    covariance: np.ndarray
    levels: np.ndarray
    largest: np.ndarray


class CapMonitor(Guard):
    """Checks each half-second block that has no other fault, and flags the rows after it."""

    def __init__(self, cap: Cap, channels: Sequence[str], sfreq: float) -> None:
        band, n = _block_filter(sfreq), len(channels)
        super().__init__()
        self.width, self.stream = len(band), Sliding(len(band), 0, 1)
        self.channels = list(channels)
        self.faults = list(_FAULTS)
        self.block = band.shape[1]
        self.band = buffer(band)
        self.kept = _DECAY
        self.levels = buffer(cap.levels)
        precision = _precision(cap.covariance)
        self.precision = buffer(precision)
        diagonal = precision.diagonal()
        self.unlikeness = buffer(diagonal + diagonal[:, None] - 2 * precision)
        limits = np.array([_ALARM_ON, _ALARM_OFF]) * [max(n / _SMALL_MONTAGE, 1), 1, 1]
        self.begins, self.ends = map(buffer, limits + (cap.largest + _MARGIN - limits[0]).clip(0))
        pattern = n * cap.covariance / np.sum(precision * cap.covariance)
        # The sums of the blocks' patterns, levels and weights, and then the alarms.
        first = _PRIOR_BLOCKS * np.r_[pattern.ravel(), np.zeros(n), 1, 0, 0, 0]
        self.first, self.state = buffer(first), buffer(first)

    def forward(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        x = torch.cat([filtered, valid[None].to(filtered)])
        return valid & self.judge(extend(x, self.width - 1, 0), 0, self.first)[0]

    def step(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        if filtered.shape[1] == 0:
            return valid
        first = self.stream.seen
        x = self.stream.with_past(torch.cat([filtered, valid[None].to(filtered)]))
        matches, state = self.judge(x, first, self.state)
        if first // self.block < self.stream.seen // self.block:
            self.reason = self.why(state) if bool(state[-3:].any()) else self.reason
        self.state = state
        return valid & matches

    def advance(
        self, resampled: Tensor, filtered: Tensor, valid: Tensor, state: StepState
    ) -> Tensor:
        window = state.window(self, torch.cat([filtered, valid.double()[None]]), self.width - 1)
        sums = torch.where(state.started, state.read(self, "sums", len(self.first)), self.first)
        in_block = state.read(self, "in_block", 1) + 1
        is_full = in_block >= self.block
        state.write(self, "in_block", in_block.masked_fill(is_full, 0))
        state.write(self, "sums", torch.where(is_full, self.update(window, sums), sums))
        return valid & (sums[-3:].sum() <= 0)

    def judge(self, x: Tensor, first: int, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the validity of the rows from index ``first`` on, and the next state.

        In ``x``, those rows are preceded by their history.
        """
        n, start = x.shape[1] - self.width + 1, 0
        matches = torch.ones(n, dtype=torch.bool, device=x.device)
        for stop in range(self.block - first % self.block, n + self.block, self.block):
            if bool(state[-3:].any()):
                matches[start:stop] = False
            if stop <= n:
                state = self.update(x.narrow(1, stop - 1, self.width), state)
            start = stop
        return matches, state

    def update(self, window: Tensor, state: Tensor) -> Tensor:
        """Update the state with a block and its past [channels + 1, width], ending in `valid`."""
        y = window[:-1] @ self.band
        covariance, residual = y @ y.T, self.precision @ y
        pattern = len(y) * covariance / (residual * y).sum().clamp(min=1e-30)
        levels = ((residual * residual).sum(1).clamp(min=1e-30).log() - self.levels).clamp(
            -3.0, 3.0
        )
        sums = self.kept * state[:-3] + torch.cat(
            [pattern.flatten(), levels, torch.ones_like(levels[:1])]
        )
        alarms = self.measures(sums) > torch.where(state[-3:] > 0, self.ends, self.begins)
        return torch.where(window[-1].min() > 0, torch.cat([sums, alarms.to(sums)]), state)

    def measures(self, sums: Tensor) -> Tensor:
        """Return the best swap's gain in likelihood, and the fall and the rise of the log power."""
        n = len(self.levels)
        level = (sums[n * n : -1] / sums[-1]).sort()[0][n // 2]
        return torch.stack([self.swaps(sums).max(), -level, level])

    def swaps(self, sums: Tensor) -> Tensor:
        """Return twice the gain in log likelihood per sample [channels, channels] of each swap."""
        n = len(self.levels)
        pattern = sums[: n * n].reshape(n, n) / sums[-1]
        product = self.precision @ pattern
        diagonal = (self.precision * pattern).sum(1)
        variance = pattern.flatten()[:: n + 1]
        difference = variance + variance[:, None] - 2 * pattern
        return (
            2 * (diagonal + diagonal[:, None] - product - product.T) - self.unlikeness * difference
        )

    def why(self, state: Tensor) -> str:
        """Describe the active alarm."""
        pair = int(self.swaps(state[:-3]).argmax())
        n = len(self.channels)
        fault = self.faults[int(state[-3:].argmax())]
        return fault.format(self.channels[pair // n], self.channels[pair % n])

    def reset(self) -> None:
        self.stream.reset()
        self.state = self.first.clone()


def fit_cap(stretches: Sequence[np.ndarray], sfreq: float) -> Cap | None:
    """Fit the montage to continuous ``stretches`` [channels, samples], or None if too few."""
    band = _block_filter(sfreq)
    windows = [
        x[:, stop - len(band) : stop].astype(float)
        for x in stretches
        for stop in range(len(band), x.shape[1] + 1, band.shape[1])
    ]
    if len(windows) * _BLOCK_S < 30:
        return None
    blocks, n = np.array(windows) @ band, len(windows[0])
    sizes = np.ones(len(blocks))
    for _ in range(4):  # Tyler's estimator, which gives loud and quiet blocks equal weight
        weighted = np.hstack(list(blocks / np.sqrt(sizes / np.median(sizes))[:, None, None]))
        covariance = weighted @ weighted.T / len(blocks)
        residual = _precision(covariance) @ blocks
        sizes = (residual * blocks).sum((1, 2)).clip(1e-30)
    levels = np.log(np.square(residual).sum(2).clip(1e-30)).mean(0)
    monitor = CapMonitor(Cap(covariance, levels, np.zeros(3)), [""] * n, sfreq)
    state, measures = monitor.first, []
    for window in windows:
        state = monitor.update(
            nn.functional.pad(torch.tensor(window), (0, 0, 0, 1), value=1), state
        )
        measures.append(monitor.measures(state[:-3]).numpy())
    return Cap(covariance, levels, np.quantile(measures, 0.99, axis=0))


def _precision(covariance: np.ndarray) -> np.ndarray:
    floor = _SHRINKAGE * np.median(covariance.diagonal()) or 1
    return np.asarray(np.linalg.inv(covariance + floor * np.eye(len(covariance))))


def _block_filter(sfreq: float) -> np.ndarray:
    """Return the matrix [samples, rows] that band-passes a block, given with its history."""
    n_rows = max(round(_BLOCK_S * sfreq), 4)
    n_taps = max(round(_TAPS_S * sfreq), 4)
    band_hz = min(_BAND_HZ[0], 0.1 * sfreq), min(_BAND_HZ[1], 0.4 * sfreq)
    taps = band_taps(sfreq, [band_hz], n_taps)[0]
    return np.asarray(convolution_matrix(taps, n_rows + n_taps - 1, "valid").T)
