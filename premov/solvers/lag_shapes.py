"""A few shapes in time, which stand for all the lags of a window that is too large to solve.

Neighbouring samples of EEG are nearly the same, above all behind a low-pass filter. So nearly all
of a window's variance lies in a few smooth shapes, and ridge shrinks the others to nothing.
"""

import numpy as np

from premov.folds.windows import Windows

_MOST_EXACT = 4096  # channels x lags. Time grows with the cube of this, and memory with its square.
_KEPT = 3072  # channels x shapes
_EXAMPLES = 8192  # windows of single channels


def lag_shapes(windows: Windows) -> np.ndarray | None:
    """Orthonormal [shapes, times], the strongest last, or None if every lag can have its weight.

    They are the principal components of the channels' time courses, and no target has a say.
    """
    n_chans, index = windows.signal.shape[1], windows.index()
    n_shapes = max(_KEPT // n_chans, 1)
    if n_chans * windows.n_times <= _MOST_EXACT or n_shapes >= windows.n_times:
        return None
    x = windows.at(index[:: 1 + len(index) * n_chans // _EXAMPLES]).astype(float)
    courses = (x - x.mean(0)).reshape(-1, windows.n_times)
    return np.linalg.svd(courses, full_matrices=False).Vh[:n_shapes][::-1].copy()


def along_lags(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``matrix`` [m, n] turns weights [n x channels, targets] into [m x channels, targets]."""
    return np.reshape(matrix @ weights.reshape(matrix.shape[1], -1), (-1, weights.shape[1]))
