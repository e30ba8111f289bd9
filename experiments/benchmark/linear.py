"""mLR against MNE's ReceptiveField and scikit-learn's LinearRegression."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from mne.decoding import ReceptiveField
from numpy.lib.stride_tricks import sliding_window_view
from person import preprocessed, ratio, timed
from sklearn.linear_model import LinearRegression

from premov.models.base import Shape
from premov.models.mlr import Mlr
from premov.solvers.least_squares import least_squares
from premov.solvers.moments import moments
from premov.windows import Windows

N, LAGS = 130_000, (16, 21, 26, 31, 36)


def run(folder: Path) -> Iterator[str]:
    mne.set_log_level("error")
    _, person = preprocessed(folder, lag_ms=0)
    x, y = person.signal[:N].astype(float), person.targets[:N]
    padded = np.pad(x, ((35, 0), (0, 0)))  # as ReceptiveField does

    def lagged(n_times: int) -> np.ndarray:
        view = sliding_window_view(padded[36 - n_times :], n_times, axis=0)
        return view.transpose(0, 2, 1).reshape(N, -1)

    def own() -> Mlr:
        model = Mlr(Shape(tuple(map(str, range(21))), 36, tuple("xyz"), 100))
        model.solve(Windows.stack([padded.T], [y], 36))
        return model

    own_s, model = timed(own, 5)
    layer = model.linear.requires_grad_(False)
    ours = lagged(36) @ layer.weight.numpy().T + layer.bias.numpy()
    field_s, field = timed(lambda: ReceptiveField(0, 0.35, 100, estimator=0.0).fit(x, y), 3)
    plain_s, plain = timed(lambda: LinearRegression(tol=0).fit(lagged(36), y))
    for peer, peer_s, theirs in (
        ("ReceptiveField", field_s, field.predict(x)),
        ("LinearRegression", plain_s, plain.predict(lagged(36))),
    ):
        apart = np.abs(ours - theirs).max() / y.std()
        yield f"{ratio('One mLR fit', peer, peer_s, own_s)}; predictions within {apart:.0e} SD"

    folds = np.array_split(np.arange(N), 8)
    windows = Windows.stack([padded.T], [y], 36)
    windows = replace(windows, trials=np.array([(fold[0], fold[-1] + 1) for fold in folds]))

    def plain_loop() -> None:
        for stored in map(lagged, LAGS):
            for fold in folds:
                LinearRegression(tol=0).fit(np.delete(stored, fold, 0), np.delete(y, fold, 0))

    def fold_by_fold() -> None:
        for n in LAGS:
            shorter = replace(windows, signal=windows.signal[36 - n :], n_times=n)
            for i in range(8):
                least_squares(moments(shorter.subset(np.delete(np.arange(8), i))))

    def shared_sums() -> None:
        parts = [moments(windows.subset([i])) for i in range(8)]
        total = sum(parts[1:], parts[0])
        for rest in (total - part for part in parts):
            for n in LAGS:
                least_squares(rest.part(n))

    plain_s, _ = timed(plain_loop)
    for how, work in (
        ("each fit alone, as in a sweep", fold_by_fold),
        ("shared sums", shared_sums),
    ):
        yield ratio(f"5 lags x 8 folds, {how}", "scikit-learn", plain_s, timed(work, 3)[0])
