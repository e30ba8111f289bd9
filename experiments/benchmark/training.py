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
import pytorch_lightning as pl
import torch
from person import files, ratio, timed
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import premov
from premov.folds.windows import Windows
from premov.models.base import Model
from premov.models.creation import create_model
from premov.runs.train import train_network
from premov.training.fit_options import FitOptions


class Plain(pl.LightningModule):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.002)


def stored(windows: Windows, stride: int = 1) -> TensorDataset:
    index = windows.index()[::stride]
    return TensorDataset(
        torch.tensor(windows.at(index)), torch.tensor(windows.targets[index]).float()
    )


def ours(model: Model, data: premov.DataModule, folder: Path) -> None:
    train_network(data.fold_windows, FitOptions(folder), model, data.fold_windows.fit_data(model))


def plain(model: Model, data: premov.DataModule, folder: Path) -> None:
    windows = data.fold_windows.fit_data(model)
    network, train, val = model.network, windows.train, windows.val
    module, best = Plain(network), ModelCheckpoint(folder, monitor="val_loss")
    stop = EarlyStopping("val_loss", patience=5)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    pl.Trainer(max_epochs=200, limit_train_batches=1 / 16, callbacks=[stop, best], **quiet).fit(
        module,
        DataLoader(stored(train), 128, shuffle=True, drop_last=True),
        DataLoader(stored(val, 8), 512),
    )
    module.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])


@torch.no_grad()
def mean_r(network: nn.Module, test: Windows) -> float:
    x, y = stored(test).tensors
    decoded = torch.cat([network.eval()(part) for part in x.split(512)])
    return float(np.corrcoef(decoded.T, y.T).diagonal(3).mean())


def run(folder: Path) -> Iterator[str]:
    warnings.simplefilter("ignore")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    dataset = premov.open_dataset("way_eeg_gal", root=files(folder))
    for name in ("premovnet_mlp", "premovnet_cnn_lstm"):
        found = {plain: [], ours: []}
        for seed in range(2):
            settings = premov.configure(experiment="premovnet", model=name).replace({"seed": seed})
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
