"""The sufficient statistics of a linear fit on lagged windows, without forming the windows.

Shifting two lags by one sample changes their product only at the ends of each span of windows. So
the Gram matrix follows from its first block row, a cross-correlation, and those ends.

Neighbouring EEG samples are highly correlated, above all after a low-pass filter. Nearly all of a
window's variance then lies in a few smooth temporal basis functions ("shapes"), and ridge shrinks
the others to zero. `lag_shapes` finds that basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from scipy.linalg import blas

from premov.folds.windows import Windows

# Counts of weights, which are channels x lags or channels x shapes. Time grows with their cube.
_SMALL = 1024  # up to this, the exact solve is too fast to gain by a basis
_MAX_EXACT = 4096
_MIN_KEPT = 3072  # of a window above _MAX_EXACT
_MAX_KEPT = 8192
_NEGLIGIBLE, _TOLERABLE = 1e-4, 1e-3  # variance that a medium and a large window may lose
_EXAMPLES = 8192  # single-channel windows from which the basis is estimated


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
        """Compute the moments of explicit windows [n, times, channels] and targets [n, targets]."""
        flat = x.reshape(len(x), -1)
        xx = (flat.T @ flat).reshape(x.shape[1:] * 2)
        xy = np.tensordot(x, y, (0, 0))
        return cls(float(len(x)), x.sum(0), y.sum(0), xx, xy, np.square(y).sum(0))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(a + getattr(other, key) for key, a in vars(self).items()))

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(*(a - getattr(other, key) for key, a in vars(self).items()))

    def part(self, n_times: int, channels: slice = slice(None)) -> "Moments":
        """Return the moments of the newest ``n_times`` samples of some channels."""
        x, xy = self.x[-n_times:, channels], self.xy[-n_times:, channels]
        xx = np.ascontiguousarray(self.xx[-n_times:, channels, -n_times:, channels])
        return Moments(self.n, x, self.y, xx, xy, self.yy)

    def project(self, matrix: np.ndarray) -> "Moments":
        """Return the moments of ``matrix @ window``, for a window [times, channels]."""
        x, xx, xy = (np.tensordot(matrix, sums, 1) for sums in (self.x, self.xx, self.xy))
        return Moments(self.n, x, self.y, matrix @ xx, xy, self.yy)

    def mix(self, matrix: np.ndarray) -> "Moments":
        """Return the moments of the channels ``matrix @ channels``."""
        xx = (matrix @ self.xx.reshape(*self.x.shape, -1)).reshape(len(self.x), -1, *self.x.shape)
        return Moments(self.n, self.x @ matrix.T, self.y, xx @ matrix.T, matrix @ self.xy, self.yy)

    def residual(self, weights: np.ndarray) -> "Moments":
        """Return the moments of the residuals of k fits, with weights [features, k x targets]."""
        k, size = weights.shape[1] // len(self.y), self.x.size
        y, xy, yy = (np.tile(sums, k) for sums in (self.y, self.xy.reshape(size, -1), self.yy))
        fitted = self.xx.reshape(size, size) @ weights
        yy = yy + (weights * (fitted - 2 * xy)).sum(0)
        xy = (xy - fitted).reshape(*self.x.shape, -1)
        return Moments(self.n, self.x, y - self.x.ravel() @ weights, self.xx, xy, yy)

    def bias(self, weights: np.ndarray) -> np.ndarray:
        """Return the intercept [targets] for ``weights`` [features, targets]."""
        return np.asarray((self.y - self.x.ravel() @ weights) / self.n)

    def mean_variance(self) -> float:
        squares = self.xx.reshape(self.x.size, -1).diagonal()
        return float(np.mean(squares / self.n - (self.x.ravel() / self.n) ** 2).clip(0))

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of the flattened window with itself, and with the targets."""
        mean, size = self.x.ravel() / self.n, self.x.size
        xx = self.xx.reshape(size, size) / self.n
        xx = blas.dger(-1.0, mean, mean, a=xx.T, overwrite_a=True).T  # minus the outer product
        return xx, self.xy.reshape(size, -1) / self.n - np.outer(mean, self.y / self.n)


def moments(windows: Windows, shapes: np.ndarray | None = None) -> Moments:
    """Compute the windows' moments, or those of ``shapes @ window`` in much less memory.

    ``shapes`` is a temporal basis [shapes, times].
    """
    n_times, n_chans = windows.n_times, windows.signal.shape[1]
    spans = windows.runs()
    first_row, y, yy = _correlate(windows, spans)  # [times, channels + targets + 1, channels]
    x = first_row[:, -1]
    xy = first_row[:, n_chans:-1].transpose(0, 2, 1)
    ends = windows.signal[spans.T[:, :, None] + np.arange(n_times - 1)].astype(float)
    rows = _block_rows(first_row[:, :n_chans], *ends)
    if shapes is None:
        xx = np.fromiter(rows, np.dtype((float, (n_chans, n_times, n_chans))), n_times)
    else:
        x = shapes @ x
        xy = np.tensordot(shapes, xy, 1)
        xx = _projected(rows, shapes, n_chans)
    return Moments(float(np.diff(spans).sum()), x, y, xx, xy, yy)


def lag_shapes(windows: Windows, roughly: bool = False) -> np.ndarray | None:
    """Return an orthonormal temporal basis [shapes, times], or None to keep every lag.

    The shapes are the principal components of the channels' time courses, strongest last, and do
    not depend on the targets. Broadband EEG needs nearly all of them, unless it may be fitted
    ``roughly``.
    """
    n_chans = windows.signal.shape[1]
    n_times = windows.n_times
    index = windows.index()
    if n_chans * n_times <= _SMALL or len(index) < 2:
        return None
    x = windows.at(index[:: 1 + len(index) * n_chans // _EXAMPLES]).astype(float)
    _, singular_values, shapes = np.linalg.svd(
        (x - x.mean(0)).reshape(-1, n_times), full_matrices=False
    )
    tails = np.cumsum(singular_values[::-1] ** 2)
    n_shapes = -(-n_times // 2)
    if n_chans * n_times > _MAX_EXACT:
        n_needed = 0 if roughly else int((tails > _TOLERABLE * tails[-1]).sum())
        n_shapes = max(_MIN_KEPT // n_chans, min(n_needed, max_shapes(n_chans)), 1)
    elif (tails > _NEGLIGIBLE * tails[-1]).sum() > n_shapes:
        return None
    return None if n_shapes >= n_times else np.array(shapes[:n_shapes][::-1])


def max_shapes(n_chans: int) -> int:
    """Return the largest basis size. A basis that reaches it omits some high frequencies."""
    return _MAX_KEPT // n_chans


def along_lags(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Map weights [n x channels, targets] to [m x channels, targets] by ``matrix`` [m, n]."""
    return np.reshape(matrix @ weights.reshape(matrix.shape[1], -1), (-1, weights.shape[1]))


def _block_rows(
    first: np.ndarray, leaving: np.ndarray, entering: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each lag's products [channels, times, channels] with the window, oldest lag first.

    ``first`` [times, channels, channels] holds those of the oldest lag. ``leaving`` and
    ``entering`` [spans, times - 1, channels] are the samples at the ends of the spans.
    """
    ends = np.vstack([entering, leaving])
    signed = np.vstack([entering, -leaving])
    row = first.transpose(1, 0, 2)
    yield row
    for i in range(1, len(first)):
        change = (signed[:, i - 1].T @ ends.reshape(len(ends), -1)).reshape(row[:, 1:].shape)
        row = np.concatenate([first[i].T[:, None], row[:, :-1] + change], 1)
        yield row


def _projected(rows: Iterator[np.ndarray], shapes: np.ndarray, n_chans: int) -> np.ndarray:
    """Project the block rows to [shapes, channels, shapes, channels], a few rows at a time."""
    n = len(shapes)
    xx = np.zeros((n, n_chans, n, n_chans))
    for start in range(0, shapes.shape[1], n):
        part = shapes[:, start : start + n]
        xx += np.tensordot(part, [shapes @ row for row in islice(rows, n)], 1)
    return xx


def _correlate(windows: Windows, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum (oldest sample, targets, 1) times each sample of the window, by FFT over blocks."""
    n_times, n_chans = windows.n_times, windows.signal.shape[1]
    size = max(128, 1 << (2 * n_times).bit_length())
    hop = size - n_times + 1
    n_left = n_chans + windows.targets.shape[1] + 1
    blocks = np.array([(i, stop) for start, stop in spans for i in range(start, stop, hop)])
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
        right[rows >= group[:, 1] + n_times - 1] = 0  # no leak from other trials, even by rounding
        targets = left[:hop, :, n_chans:-1].reshape(-1, len(y))
        y = y + np.ones(len(targets)) @ targets
        yy = yy + np.einsum("ij,ij->j", targets, targets)
        a, b = (torch.fft.rfft(torch.from_numpy(part), dim=0) for part in (left, right))
        spectrum.baddbmm_(a.mH, b)
    return torch.fft.irfft(spectrum, dim=0)[:n_times].numpy(), y, yy
