"""A search as a user would write it without premov: python peer_search.py FOLDER SPANS.json SEED

Optuna chooses one width, learning rate and window of PreMovNet-I for all subjects. SPANS.json holds
each subject's training and validation trials, in samples. After each of its 20 trials, it prints
the time and the mean validation r.
"""

import json
import logging
import sys
import time
import warnings
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
import optuna
import pytorch_lightning as pl
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pytorch_lightning.callbacks import EarlyStopping, EMAWeightAveraging
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler, Subset, TensorDataset

FINGERS = ["thumb", "index", "middle", "ring", "little"]
WIDTHS, LAGS_MS, RATES = (32, 64, 128, 256), (100, 250, 500), (1e-4, 1e-2)
MAX_EPOCHS = 8


class Mlp(pl.LightningModule):
    def __init__(self, n_inputs: int, width: int, lr: float) -> None:
        super().__init__()
        self.layers, self.lr = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(n_inputs)), lr
        for n_in, n_out in pairwise((n_inputs, width, width, width, 16)):
            self.layers.extend([nn.Linear(n_in, n_out), nn.ReLU()])
        self.layers.append(nn.Linear(16, len(FINGERS)))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.layers(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.lr)


def read(file: Path, spans: dict[str, list[list[int]]]) -> tuple[np.ndarray, np.ndarray, dict]:
    """Return the z-scored EMG and targets [samples, columns], and the samples of each part."""
    raw = mne.io.read_raw_fif(file, preload=True)
    emg = raw.get_data([name for name in raw.ch_names if name.startswith("EMG")]).T
    rows = {part: np.hstack([np.arange(*span) for span in spans[part]]) for part in spans}
    x, y = (
        ((values - values[rows["train"]].mean(0)) / values[rows["train"]].std(0)).astype("f4")
        for values in (emg, raw.get_data(FINGERS).T)
    )
    return x, y, rows


def validation_r(subject: tuple, width: int, lr: float, lag_ms: int) -> float:
    """Train on epochs as short as premov's: 4096 windows, and every eighth for validation.

    The weights are averaged over about an epoch, as premov's are.
    """
    x, y, rows = subject
    n_lags = lag_ms // 10
    windows = sliding_window_view(np.pad(x, ((n_lags, 0), (0, 0))), n_lags + 1, 0)
    train, val = (
        TensorDataset(torch.tensor(windows[rows[part]]), torch.tensor(y[rows[part]]))
        for part in ("train", "val")
    )
    module = Mlp(windows[0].size, width, lr)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    pl.Trainer(
        max_epochs=MAX_EPOCHS,
        callbacks=[
            EarlyStopping("val_loss", patience=5),
            EMAWeightAveraging(decay=0.88, update_every_n_steps=4),
        ],
        enable_checkpointing=False,
        num_sanity_val_steps=0,
        **quiet,
    ).fit(
        module,
        DataLoader(train, 128, sampler=RandomSampler(train, num_samples=4096)),
        DataLoader(Subset(val, range(0, len(val), 8)), 512),
    )
    with torch.no_grad():
        decoded = module.layers.eval()(val.tensors[0])
    return float(np.nan_to_num(np.corrcoef(decoded.T, val.tensors[1].T).diagonal(5)).mean())


def main(folder: str, spans_file: str, seed: str) -> None:
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    torch.manual_seed(int(seed))
    subjects = [
        read(next(Path(folder, name).glob("*.fif.gz")), spans)
        for name, spans in json.loads(Path(spans_file).read_text("utf-8")).items()
    ]

    def objective(trial: optuna.Trial) -> float:
        width = trial.suggest_categorical("width", WIDTHS)
        lr = trial.suggest_float("lr", *RATES, log=True)
        lag_ms = trial.suggest_categorical("lag_ms", LAGS_MS)
        r = float(np.mean([validation_r(subject, width, lr, lag_ms) for subject in subjects]))
        print(time.time(), r)
        return r

    sampler = optuna.samplers.TPESampler(seed=int(seed))
    optuna.create_study(direction="maximize", sampler=sampler).optimize(objective, 20)


if __name__ == "__main__":
    main(*sys.argv[1:])
