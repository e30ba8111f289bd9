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
from torch.utils.flop_counter import FlopCounterMode

import premov
from premov.models.premovnet_cnn_lstm import PremovnetCnnLstm
from premov.training.fit import fit_network
from premov.windows import Windows


class Plain(pl.LightningModule):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def training_step(self, batch: list[Tensor]) -> Tensor:
        if isinstance(network := self.network, PremovnetCnnLstm):  # as torch's own layers
            return nn.functional.mse_loss(network.head(network._by_layers(batch[0])), batch[1])
        return nn.functional.mse_loss(network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.002)


def stored(windows: Windows, stride: int = 1) -> TensorDataset:
    x, y = windows.batch(windows.index()[::stride])
    return TensorDataset(x, y[:, 0])


def plain(network: nn.Module, data: premov.DataModule, folder: Path) -> None:
    train, val = data.fold_windows.divide(data.fold_windows.train_val(network))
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


def rate(network: nn.Module) -> str:
    """PreMovNet-II's arithmetic on windows of 26 samples, beside the fastest matrix product."""
    convolutions, lstm, dense = 26 * 21 * 7 * 256 + 6 * 256 * 5 * 128, 2 * 4 * 256 * 128, 128 * 131
    plain_flop = 3 * 2 * (convolutions + lstm + dense)  # going backwards costs twice as much again
    x, matrix = torch.randn(128, 21, 26), torch.randn(2048, 2048)
    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **more: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        network.train()(x).sum().backward()
    flop = counter.get_total_flops() / len(x)
    step_s, _ = timed(lambda: network.train()(x).sum().backward(), 50)
    forms = [matrix, matrix.to_mkldnn()] if torch.backends.mkldnn.is_available() else [matrix]
    product_s = min(timed(partial(nn.functional.linear, form, form), 5)[0] for form in forms)
    own, peak = len(x) * flop / step_s, 2 * len(matrix) ** 3 / product_s
    return (
        f"PreMovNet-II, {flop / 1e6:.1f} MFLOP of products a window, in place of "
        f"{plain_flop / 1e6:.1f}: {own / 1e9:.0f} GFLOP/s; "
        f"a matrix product: {peak / 1e9:.0f} GFLOP/s; {own / peak:.0%}"
    )


def run(folder: Path) -> Iterator[str]:
    warnings.simplefilter("ignore")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    dataset = premov.open_dataset("way_eeg_gal", root=files(folder))
    for name in ("premovnet_mlp", "premovnet_cnn_lstm"):
        found = {plain: [], fit_network: []}
        for seed in range(2):
            settings = premov.configure(experiment="premovnet", model=name).replace({"seed": seed})
            data = premov.DataModule(dataset, settings)
            for fit, results in found.items():
                torch.manual_seed(seed)
                network = premov.build_model(name, data)
                scratch = Path(tempfile.mkdtemp(dir=folder))
                seconds, _ = timed(partial(fit, network, data, scratch))
                results.append((seconds, mean_r(network, data.fold_windows.test(network))))
        (peer_s, peer_r), (own_s, own_r) = (np.mean(results, 0) for results in found.values())
        line = ratio(f"Training {name}", "Lightning", peer_s, own_s)
        yield f"{line}; test r {own_r:.3f} against {peer_r:.3f}"
    yield rate(network)
