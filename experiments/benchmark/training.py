"""Each PreMovNet with trainer=fast, against plain Lightning over stored windows.

The peer has the same batch size, learning rate and short epochs, so it may stop as early.
"""

import logging
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import peer_study
import torch
from person import files, ratio, timed
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import premov
from premov.folds.windows import Windows
from premov.models.base import Model
from premov.models.creation import create_model
from premov.runs.train import train_network
from premov.training.fit_options import FitOptions


def stored(windows: Windows, stride: int = 1) -> TensorDataset:
    index = windows.index()[::stride]
    return TensorDataset(
        torch.tensor(windows.at(index)), torch.tensor(windows.targets[index]).float()
    )


def ours(model: Model, data: premov.DataModule, folder: Path) -> None:
    train_network(data.fold_windows, FitOptions(folder), model, data.fold_windows.fit_data(model))


def plain(model: Model, data: premov.DataModule, folder: Path) -> None:
    windows = data.fold_windows.fit_data(model)
    peer_study.fit(
        peer_study.Plain(model.network, 0.002),
        DataLoader(stored(windows.train), 128, shuffle=True, drop_last=True),
        DataLoader(stored(windows.val, 8), 512),
        max_epochs=200,
        limit_train_batches=1 / 16,
    )


def mean_r(network: nn.Module, test: Windows) -> float:
    x, y = stored(test).tensors
    return peer_study.mean_r(peer_study.predict(network, x), y)


def run(folder: Path) -> Iterator[str]:
    warnings.simplefilter("ignore")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    dataset = premov.open_dataset("way_eeg_gal", root=files(folder))
    for name in ("premovnet_mlp", "premovnet_cnn_lstm"):
        found = {plain: [], ours: []}
        for seed in range(2):
            settings = premov.configure(experiment="premovnet", model=name, trainer="fast")
            settings = settings.replace({"seed": seed})
            data = premov.DataModule(dataset, settings)
            for fit, results in found.items():
                torch.manual_seed(seed)
                model = create_model(settings.model, data.fold_windows.shape)
                scratch = Path(tempfile.mkdtemp(dir=folder))
                seconds, _ = timed(partial(fit, model, data, scratch))
                results.append((seconds, mean_r(model.network, data.fold_windows.test(model))))
        (peer_s, peer_r), (own_s, own_r) = (np.mean(results, 0) for results in found.values())
        line = ratio(f"Training {name}", "Lightning", peer_s, own_s)
        yield f"{line}; test r {own_r:.3f} against {peer_r:.3f}"
