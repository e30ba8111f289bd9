"""Batches of lagged windows for Lightning, gathered by index."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pytorch_lightning import LightningDataModule
from torch import Tensor

from premov.settings import Training
from premov.windows import Windows

_VAL_BATCH, _VAL_STRIDE = 512, 8
_MIN_EPOCH = 4096  # windows; a shorter epoch says too little for early stopping


@dataclass
class Batches:
    """One process's share of an epoch. Unlike a DataLoader's, a batch is a single gather."""

    data: "WindowDataModule"
    training: bool

    def __len__(self) -> int:
        return len(self.data.plan(self.training))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        windows = self.data.train if self.training else self.data.val
        return (windows.batch(index, self.data.steps) for index in self.data.plan(self.training))


class WindowDataModule(LightningDataModule):
    """Each epoch is a draw that depends only on ``seed`` and ``epoch``, so a fit can resume.

    An item is ``steps`` consecutive windows, and ``trainer.batch_size`` counts items.
    """

    def __init__(self, train: Windows, val: Windows, steps: int, options: Training, seed: int):
        super().__init__()
        self.train, self.val, self.steps, self.options, self.seed = train, val, steps, options, seed
        self.train_index, self.val_index = (
            np.concatenate([np.arange(start, stop, steps) for start, stop in windows.runs()])
            for windows in (train, val)
        )
        share = options.epoch_fraction
        self.n_drawn = max(round(share * len(self.train_index)), _MIN_EPOCH // steps)
        if steps == 1:  # neighbouring windows are nearly the same
            self.val_index = self.val_index[:: min(round(1 / share), _VAL_STRIDE)]
        self.epoch = 0

    def plan(self, training: bool) -> list[np.ndarray]:
        if not training:  # every process validates on everything, so all stop at the same epoch
            n_batches = -(-len(self.val_index) * self.steps // (_VAL_BATCH * min(self.steps, 8)))
            return np.array_split(self.val_index, min(n_batches, len(self.val_index)))
        rng = np.random.default_rng([self.seed, self.epoch])
        drawn = rng.permutation(self.train_index)[: self.n_drawn]
        rank, size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        batch_size = min(self.options.batch_size, len(drawn))
        batches = drawn[: len(drawn) - len(drawn) % batch_size].reshape(-1, batch_size)
        return list(batches[:, rank::size])

    def train_dataloader(self) -> Batches:
        return Batches(self, training=True)

    def val_dataloader(self) -> Batches:
        return Batches(self, training=False)
