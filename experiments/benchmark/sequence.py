"""A user's small TCN on IACKD, with a loss at every step and wrapped to give only its last."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pytorch_lightning import Callback
from real_person import root
from torch import Tensor, nn

import premov


class Tcn(nn.Sequential):
    def __init__(self, n_chans: int, n_outputs: int) -> None:
        super().__init__(nn.Conv1d(n_chans, 16, 1))
        for dilation in (1, 3, 8):
            self.append(nn.ConstantPad1d((2 * dilation, 0), 0))
            self.append(nn.Conv1d(16, 16, 3, dilation=dilation))
            self.extend([nn.BatchNorm1d(16), nn.ELU(), nn.Dropout(0.2)])
        self.append(nn.Conv1d(16, n_outputs, 1))


class LastStep(Tcn):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[:, :, -1]


class Stopwatch(Callback):
    """Adds up whole epochs, with their validation, and the labelled samples that they train on."""

    seconds, samples = 0.0, 0

    def on_train_epoch_start(self, *_: object) -> None:
        self.start = time.perf_counter()

    def on_train_batch_start(self, _: object, __: object, batch: list[Tensor], ___: int) -> None:
        Stopwatch.samples += int(batch[1][:, 0].isfinite().sum())

    def on_train_epoch_end(self, *_: object) -> None:
        Stopwatch.seconds += time.perf_counter() - self.start


def run(folder: Path) -> Iterator[str]:
    logging.getLogger("premov").setLevel(logging.ERROR)
    dataset, rates = premov.open_dataset("iackd", root=root("iackd")), []
    quiet = {"audit": False, "report": False, "checkpoint_dir": None, "refit": False}
    quiet["trainer.callbacks"] = [{"_target_": Stopwatch}]
    for network in (Tcn, LastStep):
        settings = premov.configure(data="iackd", model=network, split="leave_one_run_out")
        Stopwatch.seconds, Stopwatch.samples, r = 0.0, 0, []
        for seed in range(3):
            out = folder / f"{network.__name__}_{seed}"
            run = premov.train(dataset, settings.replace(quiet | {"seed": seed}), out)
            results = run.table("results").query("split == 'test' and metric == 'r'")
            r.append(results.query("target == 'x'").value.mean())
        rates.append(Stopwatch.samples / Stopwatch.seconds)
        speed = f"{rates[-1]:.0f} samples a second, {Stopwatch.seconds:.0f} s in all"
        yield f"{network.__name__}: {speed}; test r of x {np.mean(r):.3f}"
    yield f"A loss at every step: {rates[0] / rates[1]:.1f} x as fast for each labelled sample"
