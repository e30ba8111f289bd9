"""Batches of lagged windows, gathered by index from one tensor of EEG, on the CPU or a GPU."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from premov.config.settings import TrainerSettings
from premov.folds.windows import MIN_EPOCH_STEPS, MIN_EPOCH_WINDOWS, FitData, Windows
from premov.storage.memmap import is_on_disk, release_pages

_MAX_VAL_STRIDE = 8
_EVAL_BATCH_WINDOWS, _EVAL_BATCH_SAMPLES = 512, 4096
_MIN_BATCH_SIZE = 8  # of crops or whole trials
_MAX_GPU_FRACTION = 0.25  # of the free memory, for the signal. The network needs the rest.


class WindowLoader:
    """Every ``stride``-th example in order. A DataLoader would fetch each alone, and stack them.

    With a ``crop`` of 1, a batch is EEG [batch, n_chans, n_times] and targets [batch, n_outputs].
    Otherwise an example has up to ``crop`` consecutive targets.
    """

    def __init__(self, windows: Windows, crop: int, stride: int = 1) -> None:
        self.windows, self.crop = windows, crop
        self.signal = torch.from_numpy(windows.signal).contiguous()  # [samples, n_chans]
        self.targets = torch.from_numpy(windows.targets).float()  # [samples, n_outputs]
        self.subjects: np.ndarray | None = None  # [samples]
        if crop == 1:
            self.example_indices = windows.index()  # the samples that have a target
        else:  # each crop's start and stop. A trial's crops are about equally long.
            edges = [np.linspace(a, b, 1 - (a - b) // crop, dtype=int) for a, b in windows.trials]
            crops = (pair for trial_edges in edges for pair in pairwise(trial_edges))
            has_target = np.isfinite(windows.targets[:, 0])
            self.example_indices = np.array([(a, b) for a, b in crops if has_target[a:b].any()])
        self.example_indices = self.example_indices[::stride]

    def add_subjects(self, names: Sequence[str]) -> None:
        """Make a batch ``(x, y, subject)``, where ``subject`` [batch] indexes ``names``."""
        assert self.windows.subjects is not None
        self.subjects = np.zeros(len(self.targets), np.int64)
        for (start, stop), name in zip(self.windows.trials, self.windows.subjects, strict=True):
            self.subjects[start:stop] = names.index(name)

    def hide_targets(self) -> None:
        """Serve NaN in place of the targets."""
        self.targets = torch.full_like(self.targets, torch.nan)

    def move_to(self, device: torch.device) -> None:
        """Keep the signal on an accelerator, unless it is too large or is a pool's on disk."""
        subjects = () if self.windows.subjects is None else self.windows.subjects
        if is_on_disk(self.windows.signal) and len(set(subjects)) > 1:
            return
        free_bytes = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else math.inf
        if self.signal.nbytes < _MAX_GPU_FRACTION * free_bytes:
            self.signal, self.targets = self.signal.to(device), self.targets.to(device)

    def batch_indices(self) -> list[np.ndarray]:
        """Split into batches. Every DDP process gets them all, so that all stop early alike."""
        size = _EVAL_BATCH_WINDOWS if self.crop == 1 else max(_EVAL_BATCH_SAMPLES // self.crop, 1)
        return np.array_split(self.example_indices, math.ceil(len(self.example_indices) / size))

    def __len__(self) -> int:
        return len(self.batch_indices())

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        for indices in self.batch_indices():
            starts = indices if self.crop == 1 else indices[:, 0]
            x, y = self._windows(starts) if self.crop == 1 else self._crops(starts, indices[:, 1])
            yield (x, y) if self.subjects is None else (x, y, self._tensor(self.subjects[starts]))

    def _windows(self, starts: np.ndarray) -> tuple[Tensor, Tensor]:
        # For each sample t, the lagged window is eeg[:, t - n_times + 1 : t + 1].
        n_times, n_chans, index = self.windows.n_times, self.signal.size(1), self._tensor(starts)
        lagged = self.signal.flatten().unfold(0, n_times * n_chans, n_chans)  # a view
        x = lagged.index_select(0, index).view(-1, n_times, n_chans)
        return x.mT, self.targets.index_select(0, index)

    def _crops(self, starts: np.ndarray, stops: np.ndarray) -> tuple[Tensor, Tensor]:
        samples, rows, is_padding = map(self._tensor, self.windows.crop_indices(starts, stops))
        x = self.signal.index_select(0, samples.flatten()).unflatten(0, samples.shape)
        y = self.targets.index_select(0, rows.flatten()).unflatten(0, rows.shape)
        release_pages(self.windows.signal)
        return x.mT, y.masked_fill_(is_padding[:, :, None], torch.nan).mT

    def _tensor(self, indices: np.ndarray) -> Tensor:
        return torch.from_numpy(indices).to(self.signal.device, non_blocking=True)


class ShuffledWindowLoader(WindowLoader):
    """A random fraction of the windows, or all crops or trials, shared among DDP's processes.

    The draw depends only on ``seed`` and the epoch, so that a fit can resume.
    """

    def __init__(
        self,
        windows: Windows,
        crop: int,
        training: TrainerSettings,
        seed: int,
        trainer: Trainer | None,
    ) -> None:
        super().__init__(windows, crop)
        n = len(self.example_indices)
        if crop == 1 and n > len(windows.trials):
            self.n_drawn = min(max(round(training.epoch_fraction * n), MIN_EPOCH_WINDOWS), n)
            self.batch_size = min(training.batch_size, self.n_drawn)
        else:  # crops or whole trials, of which there are few
            self.batch_size = min(
                training.batch_size, max(n // MIN_EPOCH_STEPS, _MIN_BATCH_SIZE), n
            )
            self.n_drawn = max(n, MIN_EPOCH_STEPS * self.batch_size)
        self.seed, self.trainer, self.n_epochs = seed, trainer, 0

    def __len__(self) -> int:
        return self.n_drawn // self.batch_size

    def batch_indices(self) -> list[np.ndarray]:
        if self.trainer is None:  # a training loop of the user's
            epoch, rank, world_size = self.n_epochs, 0, 1
            self.n_epochs += 1
        else:
            epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else self.trainer.current_epoch
            rank, world_size = self.trainer.global_rank, self.trainer.world_size
        rng = np.random.default_rng([self.seed, epoch])
        n_passes = math.ceil(self.n_drawn / len(self.example_indices))
        drawn = np.concatenate([rng.permutation(self.example_indices) for _ in range(n_passes)])
        batches = np.split(drawn[: len(self) * self.batch_size], len(self))
        # Repeat a small batch until each process has a crop, or the two windows of a batch norm.
        size = max(self.batch_size, world_size * (2 if self.crop == 1 else 1))
        share = np.arange(rank, size, world_size) % self.batch_size
        return [batch[share] for batch in batches]


def validation_stride(data: FitData, crop: int, epoch_fraction: float) -> int:
    """Subsample the validation windows like the training ones: neighbours are nearly equal."""
    stride = round(min(1 / epoch_fraction, _MAX_VAL_STRIDE))
    if stride == 1 or crop > 1 or data.scaling.has_classes:
        return 1
    # With many subjects and short epochs, validation must not take longer than training.
    max_windows = max(epoch_fraction * len(data.train.index()), 2 * MIN_EPOCH_WINDOWS)
    return max(stride, int(len(data.val.index()) // max_windows))
