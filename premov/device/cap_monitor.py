"""A cap that is not the one of training: channels in another order, or another gain.

Neighbouring electrodes share most of their signal, so each can be predicted from the others. After
a swap, undoing it makes that prediction better. With another gain, its error has another size.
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
_KEPT = 0.88  # of the past, at each block: nine tenths of the weight lie in the last 10 s
_TRUST_AT_FIRST = 3.0  # the training EEG counts as so many blocks, until live ones replace it
_SHRINKAGE = 0.01  # of a channel's variance, or two bridged electrodes would decide everything
# Where each alarm begins, and where it ends: the gain in fit from the best swap, and how far the
# logarithm of the power has fallen and risen. Half or twice the gain moves that by 1.39.
_BEGINS, _ENDS = (0.3, 0.8, 1.0), (0.06, 0.55, 0.7)
_SMALL_CAP = 14  # channels. With more, the gain in fit is larger in proportion, by chance too.
_MARGIN = 0.25  # beyond the most that training reached
_FAULTS = (
    "the channels seem to be in another order than in training, such as {} for {}",
    "the EEG is far smaller than in training: check the amplifier's gain and the unit",
    "the EEG is far larger or noisier than in training: check the gain and the channels' order",
)


@dataclass(frozen=True, eq=False)
class Cap:
    """The training EEG's ``covariance`` [channels, channels], and how usual EEG departs from it.

    ``levels`` [channels] is the logarithm of each channel's own power, and ``largest`` [3] the most
    that each of the three measures reached.
    """

    covariance: np.ndarray
    levels: np.ndarray
    largest: np.ndarray


class CapMonitor(Guard):
    """Judges each half second that holds no other fault. Its verdict is for the rows after it."""

    def __init__(self, cap: Cap, channels: Sequence[str], sfreq: float) -> None:
        band, n = _block_filter(sfreq), len(channels)
        super().__init__()
        self.width, self.stream = len(band), Sliding(len(band), 0, 1)
        self.channels, self.faults, self.block = list(channels), list(_FAULTS), band.shape[1]
        self.band, self.kept, self.levels = buffer(band), _KEPT, buffer(cap.levels)
        precision = _precision(cap.covariance)
        self.precision, own = buffer(precision), precision.diagonal()
        self.unlikeness = buffer(own + own[:, None] - 2 * precision)
        limits = np.array([_BEGINS, _ENDS]) * [max(n / _SMALL_CAP, 1), 1, 1]
        self.begins, self.ends = map(buffer, limits + (cap.largest + _MARGIN - limits[0]).clip(0))
        pattern = n * cap.covariance / np.sum(precision * cap.covariance)
        # The sums of the blocks' patterns, levels and weights, and then the alarms.
        first = _TRUST_AT_FIRST * np.r_[pattern.ravel(), np.zeros(n), 1, 0, 0, 0]
        self.first, self.state = buffer(first), buffer(first)

    def forward(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        x = torch.cat([filtered, valid[None].to(filtered)])
        return valid & self.judge(extend(x, self.width - 1, 0), 0, self.first)[0]

    def step(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        if filtered.shape[1] == 0:
            return valid
        first = self.stream.seen
        x = self.stream.with_past(torch.cat([filtered, valid[None].to(filtered)]))
        fits, state = self.judge(x, first, self.state)
        if first // self.block < self.stream.seen // self.block:
            self.reason = self.why(state) if bool(state[-3:].any()) else self.reason
        self.state = state
        return valid & fits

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
        """For rows from number ``first`` on, which come after their past in ``x``."""
        n, start = x.shape[1] - self.width + 1, 0
        fits = torch.ones(n, dtype=torch.bool, device=x.device)
        for stop in range(self.block - first % self.block, n + self.block, self.block):
            if bool(state[-3:].any()):
                fits[start:stop] = False
            if stop <= n:
                state = self.update(x.narrow(1, stop - 1, self.width), state)
            start = stop
        return fits, state

    def update(self, window: Tensor, state: Tensor) -> Tensor:
        """The state after a block and its past [channels + 1, width], whose last row is `valid`."""
        y = window[:-1] @ self.band
        covariance, own = y @ y.T, self.precision @ y
        pattern = len(y) * covariance / (own * y).sum().clamp(min=1e-30)
        levels = ((own * own).sum(1).clamp(min=1e-30).log() - self.levels).clamp(-3.0, 3.0)
        sums = self.kept * state[:-3] + torch.cat(
            [pattern.flatten(), levels, torch.ones_like(levels[:1])]
        )
        alarms = self.measures(sums) > torch.where(state[-3:] > 0, self.ends, self.begins)
        return torch.where(window[-1].min() > 0, torch.cat([sums, alarms.to(sums)]), state)

    def measures(self, sums: Tensor) -> Tensor:
        n = len(self.levels)
        level = (sums[n * n : -1] / sums[-1]).sort()[0][n // 2]
        return torch.stack([self.swaps(sums).max(), -level, level])

    def swaps(self, sums: Tensor) -> Tensor:
        """[channels, channels]: twice the rise in a sample's log likelihood if the two swap."""
        n = len(self.levels)
        pattern = sums[: n * n].reshape(n, n) / sums[-1]
        product = self.precision @ pattern
        own, variance = (self.precision * pattern).sum(1), pattern.flatten()[:: n + 1]
        difference = variance + variance[:, None] - 2 * pattern
        return 2 * (own + own[:, None] - product - product.T) - self.unlikeness * difference

    def why(self, state: Tensor) -> str:
        pair, n = int(self.swaps(state[:-3]).argmax()), len(self.channels)
        fault = self.faults[int(state[-3:].argmax())]
        return fault.format(self.channels[pair // n], self.channels[pair % n])

    def reset(self) -> None:
        self.stream.reset()
        self.state = self.first.clone()


def fit_cap(stretches: Sequence[np.ndarray], sfreq: float) -> Cap | None:
    """From continuous ``stretches`` [channels, samples] of filtered EEG, if they are enough."""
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
    for _ in range(4):  # Tyler's estimate, in which a loud block counts no more than a quiet one
        weighted = np.hstack(list(blocks / np.sqrt(sizes / np.median(sizes))[:, None, None]))
        covariance = weighted @ weighted.T / len(blocks)
        own = _precision(covariance) @ blocks
        sizes = (own * blocks).sum((1, 2)).clip(1e-30)
    levels = np.log(np.square(own).sum(2).clip(1e-30)).mean(0)
    monitor = CapMonitor(Cap(covariance, levels, np.zeros(3)), [""] * n, sfreq)
    state, reached = monitor.first, []
    for window in windows:
        state = monitor.update(
            nn.functional.pad(torch.tensor(window), (0, 0, 0, 1), value=1), state
        )
        reached.append(monitor.measures(state[:-3]).numpy())
    return Cap(covariance, levels, np.quantile(reached, 0.99, axis=0))


def _precision(covariance: np.ndarray) -> np.ndarray:
    floor = _SHRINKAGE * np.median(covariance.diagonal()) or 1
    return np.asarray(np.linalg.inv(covariance + floor * np.eye(len(covariance))))


def _block_filter(sfreq: float) -> np.ndarray:
    """The matrix that turns a block with its past [samples] into the block's band [rows]."""
    n_rows, n_taps = max(round(_BLOCK_S * sfreq), 4), max(round(_TAPS_S * sfreq), 4)
    band_hz = min(_BAND_HZ[0], 0.1 * sfreq), min(_BAND_HZ[1], 0.4 * sfreq)
    taps = band_taps(sfreq, [band_hz], n_taps)[0]
    return np.asarray(convolution_matrix(taps, n_rows + n_taps - 1, "valid").T)
