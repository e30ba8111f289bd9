"""What Lightning iterates over. A DataLoader would fetch each window alone, and then stack them."""

from collections.abc import Iterator

import numpy as np
from pytorch_lightning import Trainer
from torch import Tensor

from premov.windows import MIN_EPOCH_WINDOWS, Windows

_SCORING_BATCH = 512


class Batches:
    """Every ``stride``-th item in order. An item is ``steps`` consecutive windows.

    A batch is EEG [batch, channels, times] and targets [batch, outputs]. With several ``steps``
    the targets are [batch, steps, outputs], and NaN past a trial's end.
    """

    def __init__(self, windows: Windows, steps: int, stride: int = 1) -> None:
        self.windows, self.steps = windows, steps
        self.items = np.concatenate([np.arange(a, b, steps) for a, b in windows.runs()])[::stride]

    def indices(self) -> list[np.ndarray]:
        """Every process scores all the items, so that all stop at the same epoch."""
        windows_a_batch = _SCORING_BATCH * min(self.steps, 8)
        n_batches = int(np.ceil(len(self.items) * self.steps / windows_a_batch))
        return np.array_split(self.items, min(n_batches, len(self.items)))

    def __len__(self) -> int:
        return len(self.indices())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for index in self.indices():
            x, y = self.windows.batch(index, self.steps)
            yield x, (y[:, 0] if self.steps == 1 else y)


class ShuffledBatches(Batches):
    """A random ``share`` of the items, of which each process gets its part.

    The draw depends only on ``seed`` and the epoch, so a fit can resume.
    """

    def __init__(
        self,
        windows: Windows,
        steps: int,
        batch_size: int,
        share: float,
        seed: int,
        trainer: Trainer | None,
    ) -> None:
        super().__init__(windows, steps)
        wanted = max(round(share * len(self.items)), MIN_EPOCH_WINDOWS // steps)
        self.n_drawn = min(wanted, len(self.items))
        self.batch_size = min(batch_size, self.n_drawn)
        self.seed, self.trainer, self.passes = seed, trainer, 0

    def __len__(self) -> int:
        return self.n_drawn // self.batch_size

    def indices(self) -> list[np.ndarray]:
        if self.trainer is None:  # a loop of the user's own
            epoch, rank, n_processes = self.passes, 0, 1
            self.passes += 1
        else:
            epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else self.trainer.current_epoch
            rank, n_processes = self.trainer.global_rank, self.trainer.world_size
        drawn = np.random.default_rng([self.seed, epoch]).permutation(self.items)
        batches = drawn[: len(self) * self.batch_size].reshape(-1, self.batch_size)
        return list(batches[:, rank::n_processes])
