"""A few shapes in time, which stand for all the lags of a large window.

Neighbouring samples of EEG are nearly the same, above all behind a low-pass filter. So nearly all
of a window's variance lies in a few smooth shapes, and ridge shrinks the others to nothing.
"""

import numpy as np

from premov.folds.windows import Windows

_MOST_EXACT = 4096  # channels x lags. Time grows with the cube of this, and memory with its square.
_KEPT = 3072  # channels x shapes
_SMALL = 1024  # channels x lags, which are solved too fast to gain by shapes
_NEGLIGIBLE = 1e-4  # of the variance. The weaker half of the shapes holds less behind a low-pass.
_EXAMPLES = 8192  # windows of single channels


def lag_shapes(windows: Windows) -> np.ndarray | None:
    """Orthonormal [shapes, times], the strongest last, or None if every lag can have its weight.

    They are the principal components of the channels' time courses, and no target has a say.
    """
    n_chans, n_times, index = windows.signal.shape[1], windows.n_times, windows.index()
    if n_chans * n_times <= _SMALL or len(index) < 2:
        return None
    x = windows.at(index[:: 1 + len(index) * n_chans // _EXAMPLES]).astype(float)
    _, sizes, shapes = np.linalg.svd((x - x.mean(0)).reshape(-1, n_times), full_matrices=False)
    n_shapes, half = n_times, -(-n_times // 2)
    if np.square(sizes[half:]).sum() < _NEGLIGIBLE * np.square(sizes).sum():
        n_shapes = half
    if n_chans * n_times > _MOST_EXACT:
        n_shapes = max(_KEPT // n_chans, 1)
    return None if n_shapes >= n_times else np.array(shapes[:n_shapes][::-1])


def along_lags(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``matrix`` [m, n] turns weights [n x channels, targets] into [m x channels, targets]."""
    return np.reshape(matrix @ weights.reshape(matrix.shape[1], -1), (-1, weights.shape[1]))
