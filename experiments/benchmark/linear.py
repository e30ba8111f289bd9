"""One mLR fit, against MNE's ReceptiveField and scikit-learn's Cholesky ridge."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from mne.decoding import ReceptiveField
from numpy.lib.stride_tricks import sliding_window_view
from person import preprocessed, ratio, timed
from sklearn.linear_model import Ridge

from premov.folds.windows import FitData, Shape, Windows
from premov.models.mlr import Mlr

N, N_LAGS = 130_000, 36


def samples(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """EEG [N_LAGS - 1 + N, channels], which starts with zeros as ReceptiveField's does, and y."""
    _, person = preprocessed(folder, lag_ms=0)
    return np.pad(person.signal[:N].astype(float), ((N_LAGS - 1, 0), (0, 0))), person.targets[:N]


def lagged(eeg: np.ndarray, n_times: int) -> np.ndarray:
    view = sliding_window_view(eeg[N_LAGS - n_times :], n_times, axis=0)
    return view.transpose(0, 2, 1).reshape(N, -1)


def cholesky(x: np.ndarray, y: np.ndarray) -> Ridge:
    """scikit-learn's fastest exact solver, with next to no penalty."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the lags of slow EEG are nearly the same
        return Ridge(1e-6, solver="cholesky").fit(x, y)


def run(folder: Path) -> Iterator[str]:
    mne.set_log_level("error")
    eeg, y = samples(folder)
    x = eeg[N_LAGS - 1 :]

    def own() -> Mlr:
        model = Mlr(Shape(tuple(map(str, range(21))), N_LAGS, tuple("xyz"), 100))
        windows = Windows.stack([eeg.T], [y], N_LAGS)
        model.fit(FitData(windows, windows, None, 0), None)
        return model

    own_s, model = timed(own, 5)
    layer = model.linear.requires_grad_(False)
    ours = lagged(eeg, N_LAGS) @ layer.weight.numpy().T + layer.bias.numpy()
    field_s, field = timed(lambda: ReceptiveField(0, 0.35, 100, estimator=0.0).fit(x, y), 3)
    plain_s, plain = timed(lambda: cholesky(lagged(eeg, N_LAGS), y), 3)
    for peer, peer_s, theirs in (
        ("ReceptiveField", field_s, field.predict(x)),
        ("Ridge", plain_s, plain.predict(lagged(eeg, N_LAGS))),
    ):
        apart = np.abs(ours - theirs).max() / y.std()
        yield f"{ratio('One mLR fit', peer, peer_s, own_s)}; predictions within {apart:.0e} SD"
