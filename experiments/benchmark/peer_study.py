"""The paper's study in plain MNE and Lightning: python peer_study.py FOLDER

It preprocesses subject P1 once, and trains as in the paper: Adam, batches of 64, every window in
each epoch, and a patience of 5. It prints each model's mean test r, with no audit and no report.
"""

import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
import pytorch_lightning as pl
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from scipy.io import loadmat
from sklearn.linear_model import LinearRegression
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

CHANNELS = [
    *("F3", "Fz", "F4", "FC5", "FC1", "FC2", "FC6", "C3", "Cz", "C4", "CP5", "CP1", "CP2", "CP6"),
    *("P7", "P3", "Pz", "P4", "O1", "Oz", "O2"),
]
N_CHANS = len(CHANNELS)
LAGS = (15, 20, 25, 30, 35)  # in samples at 100 Hz
TRAIN, VAL, TEST = slice(234), slice(234, 264), slice(264, None)  # of the lifts


def load_lifts(root: Path, n_before: int = 0) -> list[np.ndarray]:
    """Each lift's [channels + 3, samples]. ICA gets premov's solver and as many samples."""
    lifts = loadmat(root / "P1_AllLifts.mat", simplify_cells=True)["P"]["AllLifts"]
    raws, wrists = [], []
    for file in sorted(root.glob("HS_P1_S*.mat")):
        hs = loadmat(file, simplify_cells=True)["hs"]
        info = mne.create_info(list(hs["eeg"]["names"]), 500, "eeg")
        raw = mne.io.RawArray(1e-7 * hs["eeg"]["sig"].T, info).filter(0.1, 40)
        raws.append(raw.set_eeg_reference("average").resample(100, method="polyphase"))
        wrists.append(mne.filter.filter_data(hs["kin"]["sig"][:, [21, 25, 29]].T, 500, None, 2))
    joined = mne.concatenate_raws([raw.copy() for raw in raws[:7]]).filter(1, None)
    options = {"extended": True, "ortho": True, "tol": 1e-3}
    ica = mne.preprocessing.ICA(31, method="picard", fit_params=options, max_iter=100, rng=0)
    ica.fit(joined, decim=joined.n_times // 30_000)
    ica.exclude = ica.find_bads_eog(joined, ch_name=["Fp1", "F8"])[0]
    trials = []
    for series, (raw, wrist) in enumerate(zip(raws, wrists, strict=True), 1):
        eeg = ica.apply(raw).pick(CHANNELS).filter(0.5, 3).get_data()
        for _, _, _, cue, led, start, stop in lifts[lifts[:, 1] == series]:
            first, last = round(100 * (cue + start - led)), round(100 * (cue + stop - led))
            rows = slice(first - n_before, last)
            trials.append(np.vstack([eeg[:, rows], wrist[:, ::5][:, rows]]))
    learning = np.hstack(trials[: VAL.stop])
    mean, std = learning.mean(1, keepdims=True), learning.std(1, keepdims=True)
    return [(trial - mean) / std for trial in trials]


def windows(trials: list[np.ndarray], lag: int) -> TensorDataset:
    """EEG [windows, channels, lag + 1], and the wrist [windows, 3] at each window's last sample."""
    eeg = [trial[:N_CHANS, max(LAGS) - lag :].astype("f4") for trial in trials]
    x = np.concatenate([sliding_window_view(part, lag + 1, 1).transpose(1, 0, 2) for part in eeg])
    y = np.concatenate([trial[N_CHANS:, max(LAGS) :].T for trial in trials])
    return TensorDataset(torch.from_numpy(x), torch.tensor(y).float())


def mlp(n_times: int) -> nn.Module:
    n_in = N_CHANS * n_times
    return nn.Sequential(
        *(nn.Flatten(), nn.BatchNorm1d(n_in), nn.Linear(n_in, 128), nn.ReLU()),
        *(nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()),
        *(nn.Linear(128, 16), nn.ReLU(), nn.Linear(16, 3)),
    )


class CnnLstm(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.Sequential(
            nn.BatchNorm1d(N_CHANS),
            *(nn.Conv1d(N_CHANS, 256, 7, padding=3), nn.ReLU(), nn.MaxPool1d(5, ceil_mode=True)),
            *(nn.Conv1d(256, 128, 5, padding=2), nn.ReLU(), nn.MaxPool1d(3, ceil_mode=True)),
            nn.Dropout(0.25),
        )
        self.lstm = nn.LSTM(128, 128, batch_first=True)
        self.head = nn.Sequential(nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 3))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.lstm(self.convolutions(x).mT)[0][:, -1])


class Plain(pl.LightningModule):
    def __init__(self, network: nn.Module, lr: float) -> None:
        super().__init__()
        self.network, self.lr = network, lr

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.lr)


def fit(module: Plain, train: DataLoader, val: DataLoader, **options: float) -> None:
    """Stop early, and keep the best epoch."""
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val_loss")
        callbacks = [EarlyStopping("val_loss", patience=5), best]
        pl.Trainer(callbacks=callbacks, **quiet, **options).fit(module, train, val)
        module.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])


@torch.no_grad()
def predict(network: nn.Module, x: Tensor) -> np.ndarray:
    return torch.cat([network.eval()(part) for part in x.split(512)]).numpy()


def mean_r(predicted: np.ndarray, true: Tensor) -> float:
    return float(np.corrcoef(predicted.T, true.T).diagonal(3).mean())


def main(folder: str) -> None:
    mne.set_log_level("error")
    torch.manual_seed(0)
    trials = load_lifts(Path(folder), max(LAGS))
    scores = {"mlr": [], "premovnet_mlp": [], "premovnet_cnn_lstm": []}
    for lag in LAGS:
        train, val, test = (windows(trials[part], lag) for part in (TRAIN, VAL, TEST))
        (x, y), (x_test, y_test) = train.tensors, test.tensors
        mlr = LinearRegression().fit(x.flatten(1), y)
        scores["mlr"].append(mean_r(mlr.predict(x_test.flatten(1)), y_test))
        for name, network in (("premovnet_mlp", mlp(lag + 1)), ("premovnet_cnn_lstm", CnnLstm())):
            loaders = DataLoader(train, 64, shuffle=True, drop_last=True), DataLoader(val, 512)
            fit(Plain(network, 0.001), *loaders, max_epochs=100)
            scores[name].append(mean_r(predict(network, x_test), y_test))
    print(", ".join(f"{name} {np.mean(r):.3f}" for name, r in scores.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
