"""The LightningDataModule: one fold of one subject, as batches of lagged delta-band windows."""

import copy
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule, Trainer
from torch import Tensor, nn

from premov.config.settings import Settings, TrainerSettings
from premov.config.typed import require
from premov.datasets.base import Dataset, match_subject
from premov.deploy.assembly import build_decoder
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.folds.fold_windows import FoldWindows
from premov.folds.loading import is_classification
from premov.folds.tasks import make_tasks
from premov.folds.windows import MIN_EPOCH_STEPS, MIN_EPOCH_WINDOWS, FitData, Windows
from premov.models.adapters import as_model, is_window_network, returns_sequence
from premov.models.base import Model
from premov.models.network_checks import check_no_batch_mixing
from premov.notes import Note
from premov.training.augmentation import Augmentation
from premov.training.module import DecoderModule

log = logging.getLogger("premov")
_MAX_VAL_STRIDE = 8
_EVAL_BATCH_WINDOWS, _EVAL_BATCH_SAMPLES = 512, 4096
_MIN_BATCH_SIZE = 8  # of crops or whole trials


@dataclass(frozen=True)
class WindowSpec:
    """A network reads ``receptive_field`` samples for one output, ``lookahead`` of them after it.

    One training example has ``crop`` consecutive targets: 1 for a sequence-to-one network such as
    PreMovNet, and more for cropped training of a sequence-to-sequence network.
    """

    receptive_field: int
    lookahead: int = 0
    crop: int = 1


class DataModule(LightningDataModule):
    """Serves one subject's lagged windows to a Lightning Trainer, as in ``premov train``.

    Args:
        dataset: The recordings.
        settings: The preprocessing, the split and the ``trainer`` keys, from `configure`.
        subject: The subject's name. The default is the first.
        fold: Which of the split's folds to serve, counted from 0.
        fold_windows: A fold that is already preprocessed, in place of ``dataset``. A run loads
            each subject once for all its folds.
        fit_data: Its training and validation windows, if those are already extracted.

    A batch is preprocessed EEG [batch, n_chans, n_times], oldest sample first, and the scaled
    targets [batch, n_outputs] at each window's last sample. An epoch is a random
    ``trainer.epoch_fraction`` of the training windows. A sequence-to-sequence network gets long
    crops instead: see `cut_for`.
    """

    def __init__(
        self,
        dataset: Dataset | None,
        settings: Settings,
        subject: str | None = None,
        fold: int = 0,
        *,
        fold_windows: FoldWindows | None = None,
        fit_data: FitData | None = None,
    ) -> None:
        super().__init__()
        self.dataset, self.settings, self.subject, self.fold = dataset, settings, subject, fold
        self._fold_windows, self._fit_data = fold_windows, fit_data
        self._has_given_windows = fit_data is not None
        self._spec: WindowSpec | None = None  # None stands for any sequence-to-one network
        self._augmentation: Augmentation | None = None

    def setup(self, stage: str | None = None) -> None:
        """Load and preprocess the fold. Calling it again does nothing."""
        if self._fold_windows is None:
            self._fold_windows = self._preprocess()

    def _preprocess(self) -> FoldWindows:
        assert self.dataset is not None
        dataset, settings = self.dataset, self.settings
        subject = self._chosen_subject(dataset)
        subjects = dataset.chosen_subjects() if settings.is_pool else [subject]

        # Load, resample, band-pass to preprocess.band_hz (by default the delta band, 0.5-3 Hz),
        # and split by trial, never by window.
        (task, *_), notes = make_tasks(
            dataset, subjects, settings, is_classification(dataset, settings)
        )
        folds = [fold for fold in task.folds if len(fold.test)]
        if settings.split.name == "leave_one_subject_out" and self.subject is not None:
            folds = [fold for fold in folds if fold.name == subject]
        require(0 <= self.fold < len(folds), "fold", self.fold, f"0 to {len(folds) - 1}")

        # Fit ICA, the EEG's z-scoring and the targets' scaling, without the test trials.
        windows = FoldWindows(task.signals, folds[self.fold], settings)
        for note in [note for _, note in notes] + windows.notes:
            log.warning("%s %s: %s", note.kind.capitalize(), note.item, note.reason)
        return windows

    def _chosen_subject(self, dataset: Dataset) -> str:
        if self.subject is not None:
            return match_subject(str(self.subject), dataset.find_subjects())
        if not (subjects := dataset.chosen_subjects()):
            raise PremovError("There is no subject to train on. Check data.root and data.subjects.")
        if len(subjects) > 1 and not self.settings.is_pool:
            log.warning(
                "Using subject %s of %d. Pass subject= for another.", subjects[0], len(subjects)
            )
        return subjects[0]

    @property
    def fold_windows(self) -> FoldWindows:
        self.setup()
        assert self._fold_windows is not None
        return self._fold_windows

    @property
    def n_chans(self) -> int:
        return self.fold_windows.shape.n_chans

    @property
    def n_times(self) -> int:
        """The samples in a window, which holds the lags from ``window.lag_ms`` down to 0."""
        return self.fold_windows.shape.n_times

    @property
    def n_outputs(self) -> int:
        return self.fold_windows.shape.n_outputs

    @property
    def sfreq(self) -> float:
        """The windows' sampling rate in Hz."""
        return self.fold_windows.shape.sfreq

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names of a classification task, whose targets are one-hot."""
        return self.fold_windows.signals.classes

    def cut_for(self, network: nn.Module) -> None:
        """Check a network, and serve the examples that it trains on. `DecoderModule` calls this.

        A sequence-to-sequence network gets EEG [batch, n_chans, n_times - 1 + crop] with the
        targets [batch, n_outputs, crop] of the last samples, which are NaN where unknown.
        """
        shape, self._spec = self.fold_windows.shape, None
        if isinstance(network, Model) or returns_sequence(network, shape):
            model = as_model(network, shape)
            self._spec = WindowSpec(model.receptive_field, model.lookahead, model.crop)
        elif is_window_network(network, shape):
            check_no_batch_mixing(network, shape)
        if not self._has_given_windows:
            self._fit_data = None

    def train_dataloader(self) -> "WindowLoader":
        data, crop = self._train_and_val(), self._window_spec().crop
        return ShuffledWindowLoader(
            data.train, crop, self.settings.trainer, data.seed, self.trainer
        )

    def val_dataloader(self) -> "WindowLoader":
        return WindowLoader(self._train_and_val().val, self._window_spec().crop, self._val_stride())

    def test_dataloader(self) -> "WindowLoader":
        spec = self._window_spec()
        return WindowLoader(self.fold_windows.test(spec), spec.crop)

    def predict_dataloader(self) -> "WindowLoader":
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment a training batch, once it is on the accelerator."""
        if self.trainer is None or not self.trainer.training:
            return batch
        if self._augmentation is None:
            self._augmentation = Augmentation(self.fold_windows.shape, self._train_and_val())
        return self._augmentation(*batch)

    def decoder(self, module: nn.Module) -> Decoder:
        """Wrap a copy of a trained network in this fold's preprocessing and target scaling.

        Args:
            module: The `DecoderModule` that was trained on this data.

        Returns:
            A decoder that takes raw volts, and that `premov.export` writes.
        """
        network = module.network if isinstance(module, DecoderModule) else module
        name = type(network).__name__
        if isinstance(network, LightningModule):
            raise PremovError(f"torch cannot trace {name}. Give the plain nn.Module inside it.")
        model = as_model(copy.deepcopy(network).cpu().float(), self.fold_windows.shape)
        decoder, notes = build_decoder(self.fold_windows, model, {"name": name})
        _log_warnings(notes)
        return decoder

    def _window_spec(self) -> WindowSpec:
        return self._spec or WindowSpec(self.n_times)

    def _train_and_val(self) -> FitData:
        """Extract the windows, less the training windows that overlap a held-out trial."""
        if self._fit_data is None:
            self._fit_data = self.fold_windows.fit_data(self._window_spec())
            _log_warnings(self.fold_windows.purged(self._window_spec()).notes)
        return self._fit_data

    def _val_stride(self) -> int:
        """Subsample the validation windows like the training ones: neighbours are nearly equal."""
        fraction = self.settings.trainer.epoch_fraction
        stride = round(min(1 / fraction, _MAX_VAL_STRIDE))
        if stride == 1 or self._window_spec().crop > 1 or self.classes:
            return 1
        # With many subjects and short epochs, validation must not take longer than training.
        data = self._train_and_val()
        max_windows = max(fraction * len(data.train.index()), 2 * MIN_EPOCH_WINDOWS)
        return max(stride, int(len(data.val.index()) // max_windows))

    def __getstate__(self) -> dict[str, Any]:
        """Send a spawned process no dataset, and no recordings if it has its windows."""
        if self._fold_windows is None:
            return vars(self)
        windows = (
            self._fold_windows.without_signals() if self._has_given_windows else self._fold_windows
        )
        return vars(self) | {"dataset": None, "_fold_windows": windows}


class WindowLoader:
    """Every ``stride``-th example in order, gathered by index from one array of EEG.

    A DataLoader would fetch each window alone, and then stack them. With a ``crop`` of 1, a batch
    is EEG [batch, n_chans, n_times] and targets [batch, n_outputs]. Otherwise an example has up to
    ``crop`` consecutive targets.
    """

    def __init__(self, windows: Windows, crop: int, stride: int = 1) -> None:
        self.windows, self.crop = windows, crop
        if crop == 1:
            self.example_indices = windows.index()  # the samples that have a target
        else:  # each crop's start and stop. A trial's crops are about equally long.
            edges = [np.linspace(a, b, 1 - (a - b) // crop, dtype=int) for a, b in windows.trials]
            crops = (pair for trial_edges in edges for pair in pairwise(trial_edges))
            has_target = np.isfinite(windows.targets[:, 0])
            self.example_indices = np.array([(a, b) for a, b in crops if has_target[a:b].any()])
        self.example_indices = self.example_indices[::stride]

    def batch_indices(self) -> list[np.ndarray]:
        """Split into batches. Every DDP process gets them all, so that all stop early alike."""
        size = _EVAL_BATCH_WINDOWS if self.crop == 1 else max(_EVAL_BATCH_SAMPLES // self.crop, 1)
        return np.array_split(self.example_indices, math.ceil(len(self.example_indices) / size))

    def __len__(self) -> int:
        return len(self.batch_indices())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for indices in self.batch_indices():
            if self.crop == 1:
                # For each sample t, the lagged window is eeg[:, t - n_times + 1 : t + 1].
                x, y = self.windows.at(indices), self.windows.targets[indices]
            else:
                x, y = self.windows.crops(indices[:, 0], indices[:, 1])
            yield torch.from_numpy(x), torch.from_numpy(y).float()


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
        return [batch[rank::world_size] for batch in batches]


def _log_warnings(notes: list[Note]) -> None:
    for note in notes:
        if note.kind == "warning":
            log.warning("%s: %s", note.item, note.reason)
