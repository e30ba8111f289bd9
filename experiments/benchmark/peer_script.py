"""What a careful user would write without premov: python peer_script.py ridge|eegnet FOLDER

It has the filters, windows and folds of ``preprocess=causal``, and prints the mean test r. It makes
no audit and no report.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

Run = tuple[np.ndarray, np.ndarray]  # EEG [channels, samples], and targets [samples, 2]
Predict = Callable[[np.ndarray], np.ndarray]


def read(file: Path) -> Run:
    raw = mne.io.read_raw_edf(file, preload=True).set_eeg_reference("average")
    for low, high, order in ((0.1, None, 1), (None, 3, 2)):
        design = {"ftype": "butter", "order": order}
        raw.filter(low, high, method="iir", iir_params=design, phase="forward")
    raw.resample(100, method="polyphase")
    cues = pd.read_csv(file.with_name(f"{file.stem}_cues.csv"))
    targets = [np.interp(raw.times, cues.iloc[:, 0], cues[name]) for name in ("active", "side")]
    return raw.get_data(), np.transpose(targets)


def windows(runs: Sequence[Run], scale: np.ndarray, n_times: int, stride: int) -> Run:
    views = [sliding_window_view((eeg / scale).astype("f4"), n_times, 1) for eeg, _ in runs]
    x = np.concatenate([view[:, ::stride].transpose(1, 0, 2) for view in views])
    return x, np.concatenate([y[n_times - 1 :: stride] for _, y in runs]).astype("f4")


def fit_ridge(x: np.ndarray, y: np.ndarray) -> Predict:
    """The last fifth chooses among five strengths."""
    from sklearn.linear_model import Ridge

    x, n = x.reshape(len(x), -1), int(0.8 * len(x))
    tried = [Ridge(alpha * n, solver="cholesky") for alpha in np.logspace(-2, 2, 5)]
    best = max(tried, key=lambda ridge: ridge.fit(x[:n], y[:n]).score(x[n:], y[n:])).fit(x, y)
    return lambda test: best.predict(test.reshape(len(test), -1))


def fit_eegnet(x: np.ndarray, y: np.ndarray) -> Predict:
    """With premov's optimiser, batch size and patience. The last 15% stop it."""
    import torch
    from braindecode import EEGRegressor
    from braindecode.models import EEGNet
    from skorch.callbacks import EarlyStopping
    from skorch.dataset import Dataset
    from skorch.helper import predefined_split

    torch.manual_seed(0)
    y, n = (y - y.mean(0)) / y.std(0), int(0.85 * len(x))
    regressor = EEGRegressor(
        EEGNet(n_chans=x.shape[1], n_outputs=y.shape[1], n_times=x.shape[2]),
        optimizer=torch.optim.AdamW,
        lr=0.002,
        batch_size=128,
        max_epochs=200,
        train_split=predefined_split(Dataset(x[n:], y[n:])),
        callbacks=[EarlyStopping(patience=5, load_best=True)],
        verbose=0,
    )
    regressor.fit(x[:n], y[:n])
    return regressor.predict


def main(model: str, folder: str) -> None:
    mne.set_log_level("error")
    runs, scores = [read(file) for file in sorted(Path(folder).glob("*.edf"))], []
    # Every fifth window makes an epoch as long as premov's.
    fit, n_times, stride = (fit_ridge, 26, 1) if model == "ridge" else (fit_eegnet, 100, 5)
    # Ridge leaves out each run in turn, and then none, for the decoder that is kept.
    for tested in (0, 1, 2, None) if model == "ridge" else (2,):
        learning = [run for i, run in enumerate(runs) if i != tested]
        scale = np.hstack([eeg for eeg, _ in learning]).std(1, keepdims=True)
        predict = fit(*windows(learning, scale, n_times, stride))
        if tested is not None:
            x, y = windows([runs[tested]], scale, n_times, 1)
            scores.append(np.corrcoef(predict(x).T, y.T).diagonal(2))
    print(f"{np.mean(scores):.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
