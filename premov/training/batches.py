"""What Lightning iterates over. A DataLoader would fetch each window alone, and then stack them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from premov.config.settings import Training
from premov.folds.windows import FEWEST_STEPS, MIN_EPOCH_WINDOWS, Windows

_SCORING_WINDOWS, _SCORING_ROWS = 512, 4096  # in one batch
_SMALL_BATCH = 8


class Batches:
    """Every ``stride``-th example in order. One holds up to ``crop`` consecutive estimates.

    With a ``crop`` of 1, a batch is EEG [batch, channels, n_times] and targets [batch, outputs].
    Else it is [batch, channels, n_times - 1 + rows] and [batch, outputs, rows], NaN where unknown.
    """

    def __init__(self, windows: Windows, crop: int, stride: int = 1) -> None:
        self.windows, self.crop = windows, crop
        if crop == 1:
            self.examples = windows.index()
        else:  # each crop's start and stop. A trial's crops are about equally long.
            edges = [np.linspace(a, b, 1 - (a - b) // crop, dtype=int) for a, b in windows.trials]
            crops = (pair for own in edges for pair in pairwise(own))
            known = np.isfinite(windows.targets[:, 0])
            self.examples = np.array([(a, b) for a, b in crops if known[a:b].any()])
        self.examples = self.examples[::stride]

    def indices(self) -> list[np.ndarray]:
        """Every process scores all the examples, so that all stop at the same epoch."""
        size = _SCORING_WINDOWS if self.crop == 1 else max(_SCORING_ROWS // self.crop, 1)
        return np.array_split(self.examples, -(-len(self.examples) // size))

    def __len__(self) -> int:
        return len(self.indices())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for examples in self.indices():
            if self.crop == 1:
                x, y = self.windows.at(examples), self.windows.targets[examples]
            else:
                x, y = self.windows.crops(examples[:, 0], examples[:, 1])
            yield torch.from_numpy(x), torch.from_numpy(y).float()


class ShuffledBatches(Batches):
    """A random share of the windows, or all crops or trials. Each process gets its part.

    The draw depends only on ``seed`` and the epoch, so a fit can resume.
    """

    def __init__(
        self, windows: Windows, crop: int, options: Training, seed: int, trainer: Trainer | None
    ) -> None:
        super().__init__(windows, crop)
        n = len(self.examples)
        if crop == 1 and n > len(windows.trials):
            self.n_drawn = min(max(round(options.epoch_fraction * n), MIN_EPOCH_WINDOWS), n)
            self.batch_size = min(options.batch_size, self.n_drawn)
        else:  # crops or whole trials, of which there are few
            self.batch_size = min(options.batch_size, max(n // FEWEST_STEPS, _SMALL_BATCH), n)
            self.n_drawn = max(n, FEWEST_STEPS * self.batch_size)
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
        rng, n_passes = (
            np.random.default_rng([self.seed, epoch]),
            -(-self.n_drawn // len(self.examples)),
        )
        drawn = np.concatenate([rng.permutation(self.examples) for _ in range(n_passes)])
        batches = np.split(drawn[: len(self) * self.batch_size], len(self))
        return [batch[rank::n_processes] for batch in batches]
