"""A few shapes in time, which stand for all the lags of a large window.

Neighbouring samples of EEG are nearly the same, above all behind a low-pass filter. So nearly all
of a window's variance lies in a few smooth shapes, and ridge shrinks the others to nothing.
"""

import numpy as np

from premov.folds.windows import Windows

# Counts of weights, which are channels x lags or channels x shapes. Time grows with their cube.
_SMALL = 1024  # are solved too fast to gain by shapes
_MOST_EXACT = 4096
_KEPT = 3072  # of a larger window, at the least
_MOST_KEPT = 8192
_NEGLIGIBLE, _LITTLE = 1e-4, 1e-3  # of the variance, which a middling and a large window may lose
_EXAMPLES = 8192  # windows of single channels


def lag_shapes(windows: Windows, roughly: bool = False) -> np.ndarray | None:
    """Orthonormal [shapes, times], the strongest last, or None if every lag has its weight.

    They are the principal components of the channels' time courses, and no target has a say.
    Broadband EEG needs nearly all of them, unless it may be fitted ``roughly``.
    """
    n_chans, n_times, index = windows.signal.shape[1], windows.n_times, windows.index()
    if n_chans * n_times <= _SMALL or len(index) < 2:
        return None
    x = windows.at(index[:: 1 + len(index) * n_chans // _EXAMPLES]).astype(float)
    _, sizes, shapes = np.linalg.svd((x - x.mean(0)).reshape(-1, n_times), full_matrices=False)
    tails = np.cumsum(sizes[::-1] ** 2)
    n_shapes = -(-n_times // 2)
    if n_chans * n_times > _MOST_EXACT:
        n_needed = 0 if roughly else int((tails > _LITTLE * tails[-1]).sum())
        n_shapes = max(_KEPT // n_chans, min(n_needed, most_shapes(n_chans)), 1)
    elif (tails > _NEGLIGIBLE * tails[-1]).sum() > n_shapes:
        return None
    return None if n_shapes >= n_times else np.array(shapes[:n_shapes][::-1])


def most_shapes(n_chans: int) -> int:
    """With this many, some of the faster waves have been left out."""
    return _MOST_KEPT // n_chans


def along_lags(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``matrix`` [m, n] turns weights [n x channels, targets] into [m x channels, targets]."""
    return np.reshape(matrix @ weights.reshape(matrix.shape[1], -1), (-1, weights.shape[1]))
