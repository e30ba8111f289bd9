"""mLR for five lags and eight folds. Each is fitted alone, as in a sweep."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from linear import N_LAGS, N, cholesky, lagged, samples
from person import ratio, timed

from premov.folds.windows import Windows
from premov.solvers.least_squares import least_squares
from premov.solvers.moments import moments

LAGS = (16, 21, 26, 31, 36)


def run(folder: Path) -> Iterator[str]:
    eeg, y = samples(folder)
    folds = np.array_split(np.arange(N), 8)
    windows = Windows.stack([eeg.T], [y], N_LAGS)
    windows = replace(windows, trials=np.array([(fold[0], fold[-1] + 1) for fold in folds]))

    def peer() -> None:
        for stored in (lagged(eeg, n) for n in LAGS):
            for fold in folds:
                cholesky(np.delete(stored, fold, 0), np.delete(y, fold, 0))

    def own() -> None:
        for n in LAGS:
            shorter = replace(windows, signal=windows.signal[N_LAGS - n :], n_times=n)
            for i in range(8):
                least_squares(moments(shorter.subset(np.delete(np.arange(8), i))))

    yield ratio("5 lags x 8 folds", "scikit-learn", timed(peer)[0], timed(own, 3)[0])
