"""The sums that a linear fit on lagged windows needs, without ever forming the windows.

Shifting two lags by one sample changes their product only at the ends of each run of windows.
So the Gram matrix follows from its first block row, a cross-correlation, and those ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from scipy.linalg import blas

from premov.folds.windows import Windows


@dataclass(frozen=True, eq=False)
class Moments:
    """Float64 sums over ``n`` windows. Those of disjoint trials add up, and subtract.

    ``x`` is [times, channels], ``xx`` [times, channels, times, channels] and ``xy`` [times,
    channels, targets]. ``y`` and ``yy`` are [targets].
    """

    n: float
    x: np.ndarray
    y: np.ndarray
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> "Moments":
        """Of windows [n, times, channels] that are at hand, and their targets [n, targets]."""
        flat = x.reshape(len(x), -1)
        xx, xy = (flat.T @ flat).reshape(x.shape[1:] * 2), np.tensordot(x, y, (0, 0))
        return cls(float(len(x)), x.sum(0), y.sum(0), xx, xy, np.square(y).sum(0))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(a + getattr(other, key) for key, a in vars(self).items()))

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(*(a - getattr(other, key) for key, a in vars(self).items()))

    def part(self, n_times: int, channels: slice = slice(None)) -> "Moments":
        """The moments of the newest ``n_times`` samples of some channels."""
        x, xy = self.x[-n_times:, channels], self.xy[-n_times:, channels]
        xx = np.ascontiguousarray(self.xx[-n_times:, channels, -n_times:, channels])
        return Moments(self.n, x, self.y, xx, xy, self.yy)

    def project(self, matrix: np.ndarray) -> "Moments":
        """The moments of ``matrix @ window``, for a window [times, channels]."""
        x, xx, xy = (np.tensordot(matrix, sums, 1) for sums in (self.x, self.xx, self.xy))
        return Moments(self.n, x, self.y, matrix @ xx, xy, self.yy)

    def mix(self, matrix: np.ndarray) -> "Moments":
        """The moments of the channels ``matrix @ channels``."""
        xx = (matrix @ self.xx.reshape(*self.x.shape, -1)).reshape(len(self.x), -1, *self.x.shape)
        return Moments(self.n, self.x @ matrix.T, self.y, xx @ matrix.T, matrix @ self.xy, self.yy)

    def residual(self, weights: np.ndarray) -> "Moments":
        """The moments of what ``weights`` [features, k x targets] leave of the targets, k times."""
        k, size = weights.shape[1] // len(self.y), self.x.size
        y, xy, yy = (np.tile(sums, k) for sums in (self.y, self.xy.reshape(size, -1), self.yy))
        fitted = self.xx.reshape(size, size) @ weights
        yy = yy + (weights * (fitted - 2 * xy)).sum(0)
        xy = (xy - fitted).reshape(*self.x.shape, -1)
        return Moments(self.n, self.x, y - self.x.ravel() @ weights, self.xx, xy, yy)

    def bias(self, weights: np.ndarray) -> np.ndarray:
        """The intercept [targets] that goes with ``weights`` [features, targets]."""
        return np.asarray((self.y - self.x.ravel() @ weights) / self.n)

    def mean_variance(self) -> float:
        squares = self.xx.reshape(self.x.size, -1).diagonal()
        return float(np.mean(squares / self.n - (self.x.ravel() / self.n) ** 2).clip(0))

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the flattened window with itself and with the targets."""
        mean, size = self.x.ravel() / self.n, self.x.size
        xx = self.xx.reshape(size, size) / self.n
        xx = blas.dger(-1.0, mean, mean, a=xx.T, overwrite_a=True).T  # less their outer product
        return xx, self.xy.reshape(size, -1) / self.n - np.outer(mean, self.y / self.n)


def moments(windows: Windows, shapes: np.ndarray | None = None) -> Moments:
    """With ``shapes`` [shapes, times], those of ``shapes @ window``, in much less memory."""
    n_times, n_chans = windows.n_times, windows.signal.shape[1]
    runs = windows.runs()
    first_row, y, yy = _correlate(windows, runs)  # [times, channels + targets + 1, channels]
    x, xy = first_row[:, -1], first_row[:, n_chans:-1].transpose(0, 2, 1)
    ends = windows.signal[runs.T[:, :, None] + np.arange(n_times - 1)].astype(float)
    rows = _block_rows(first_row[:, :n_chans], *ends)
    if shapes is None:
        xx = np.fromiter(rows, np.dtype((float, (n_chans, n_times, n_chans))), n_times)
    else:
        x, xy, xx = shapes @ x, np.tensordot(shapes, xy, 1), _projected(rows, shapes, n_chans)
    return Moments(float(np.diff(runs).sum()), x, y, xx, xy, yy)


def _block_rows(
    first: np.ndarray, leaving: np.ndarray, entering: np.ndarray
) -> Iterator[np.ndarray]:
    """Each sample's products [channels, times, channels] with the whole window, oldest first.

    ``first`` [times, channels, channels] holds the oldest's. ``leaving`` and ``entering`` [runs,
    times - 1, channels] are the samples at the ends of the runs.
    """
    ends, signed = np.vstack([entering, leaving]), np.vstack([entering, -leaving])
    row = first.transpose(1, 0, 2)
    yield row
    for i in range(1, len(first)):
        change = (signed[:, i - 1].T @ ends.reshape(len(ends), -1)).reshape(row[:, 1:].shape)
        row = np.concatenate([first[i].T[:, None], row[:, :-1] + change], 1)
        yield row


def _projected(rows: Iterator[np.ndarray], shapes: np.ndarray, n_chans: int) -> np.ndarray:
    """[shapes, channels, shapes, channels], from as many rows at a time as there are shapes."""
    n = len(shapes)
    xx = np.zeros((n, n_chans, n, n_chans))
    for start in range(0, shapes.shape[1], n):
        part = shapes[:, start : start + n]
        xx += np.tensordot(part, [shapes @ row for row in islice(rows, n)], 1)
    return xx


def _correlate(windows: Windows, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum (oldest sample, targets, 1) times each sample of the window, by FFT over blocks."""
    n_times, n_chans = windows.n_times, windows.signal.shape[1]
    size = max(128, 1 << (2 * n_times).bit_length())
    hop, n_left = size - n_times + 1, n_chans + windows.targets.shape[1] + 1
    blocks = np.array([(i, stop) for start, stop in runs for i in range(start, stop, hop)])
    spectrum = torch.zeros(size // 2 + 1, n_left, n_chans, dtype=torch.complex128)
    y, yy = np.zeros((2, windows.targets.shape[1]))
    for group in np.array_split(blocks, -(-len(blocks) // 64)):  # small enough to stay in cache
        rows = group[:, 0] + np.arange(size)[:, None]  # [size, blocks]
        right = windows.signal.take(rows, axis=0, mode="clip").astype(float)
        left = np.zeros((size, len(group), n_left))
        left[:hop, :, :n_chans] = right[:hop]
        left[:hop, :, n_chans:-1] = windows.targets.take(rows[:hop], axis=0, mode="clip")
        left[:hop, :, -1] = 1
        left[rows >= group[:, 1]] = 0
        right[rows >= group[:, 1] + n_times - 1] = 0  # not even rounding sees another trial
        targets = left[:hop, :, n_chans:-1].reshape(-1, len(y))
        y, yy = y + np.ones(len(targets)) @ targets, yy + np.einsum("ij,ij->j", targets, targets)
        a, b = (torch.fft.rfft(torch.from_numpy(part), dim=0) for part in (left, right))
        spectrum.baddbmm_(a.mH, b)
    return torch.fft.irfft(spectrum, dim=0)[:n_times].numpy(), y, yy
