"""The LightningDataModule: one fold of one subject, as batches of lagged windows."""

from __future__ import annotations

import copy
import logging
from typing import Any

from pytorch_lightning import LightningDataModule, LightningModule
from torch import nn

from premov.config.settings import Settings
from premov.config.typed import require
from premov.datasets.base import Dataset, match_subject
from premov.deploy.assembly import assemble
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.folds.fold_windows import FoldWindows
from premov.folds.loading import wants_classes
from premov.folds.tasks import make_tasks
from premov.folds.windows import MIN_EPOCH_WINDOWS, FitData
from premov.models.adapters import as_model, gives_sequence, is_window_network
from premov.models.base import Model
from premov.models.network_checks import require_independent_windows
from premov.notes import Note
from premov.training.augmentation import Augmentation
from premov.training.batches import Batches, ShuffledBatches
from premov.training.module import DecoderModule

log = logging.getLogger("premov")
_LONGEST_VAL_STRIDE = 8


class DataModule(LightningDataModule):
    """Serves one person's windows to a Lightning Trainer, as ``premov train`` does.

    Args:
        dataset: The recordings.
        settings: The recipe, the split and the ``trainer`` keys, from `configure`.
        subject: The person's name. The default is the first.
        fold: Which of the split's folds to serve, counted from 0.

    A batch is cleaned EEG [batch, n_chans, n_times], oldest sample first, and scaled targets
    [batch, n_outputs]. An epoch is a random ``trainer.epoch_fraction`` of the training windows. A
    sequence network gets long crops instead: see `cut_for`.
    """

    def __init__(
        self, dataset: Dataset | None, settings: Settings, subject: str | None = None, fold: int = 0
    ) -> None:
        super().__init__()
        self.dataset, self.settings, self.subject, self.fold = dataset, settings, subject, fold
        self._fold_windows: FoldWindows | None = None
        self._model: Model | None = None  # None stands for any window network
        self._data: FitData | None = None
        self._augmentation: Augmentation | None = None

    @classmethod
    def _serving(cls, fold_windows: FoldWindows, model: Model, data: FitData) -> DataModule:
        """For a run, which loads its data once for all the folds, and has cut its windows."""
        served = cls(None, fold_windows.settings)
        served._fold_windows, served._data = fold_windows, data
        served._model = Model(model.shape, model.reach, model.crop)  # its sizes, without weights
        return served

    def setup(self, stage: str | None = None) -> None:
        """Load the recordings, and fit the cleaning. Calling it again does nothing."""
        if self._fold_windows is not None:
            return
        assert self.dataset is not None
        settings, dataset = self.settings, self.dataset
        left_out = settings.split.name == "leave_one_subject_out"
        pooled = settings.is_pool
        subjects = dataset.chosen_subjects()
        if self.subject is not None:
            subjects = [match_subject(str(self.subject), dataset.find_subjects())]
        elif len(subjects) > 1 and not pooled:
            log.warning(
                "Using subject %s of %d. Pass subject= for another.", subjects[0], len(subjects)
            )
        loaded = dataset.chosen_subjects() if pooled else subjects[:1]
        classifier = wants_classes(dataset, settings)
        (task, *_), notes = make_tasks(dataset, loaded, settings, classifier)
        folds = [fold for fold in task.folds if len(fold.test)]
        if left_out and self.subject is not None:
            folds = [fold for fold in folds if fold.name == subjects[0]]
        require(0 <= self.fold < len(folds), "fold", self.fold, f"0 to {len(folds) - 1}")
        self._fold_windows = FoldWindows(task.signals, folds[self.fold], settings)
        for note in [note for _, note in notes] + self._fold_windows.notes:
            log.warning("%s %s: %s", note.kind.capitalize(), note.item, note.reason)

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
        return self.fold_windows.shape.n_times

    @property
    def n_outputs(self) -> int:
        return self.fold_windows.shape.n_outputs

    @property
    def sfreq(self) -> float:
        """The windows' rate in Hz."""
        return self.fold_windows.shape.sfreq

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes that are told apart, if any. The targets are then one-hot."""
        return self.fold_windows.signals.classes

    def cut_for(self, network: nn.Module) -> None:
        """Serve what this network trains on. `build_model` and `DecoderModule` both call this.

        The network is checked. A sequence network gets EEG [batch, n_chans, n_times - 1 + rows]
        with targets [batch, n_outputs, rows] for the last samples. They are NaN where unknown.
        """
        if self.dataset is None and self._data is not None:  # a run has cut them
            return
        shape, self._model, self._data = self.fold_windows.shape, None, None
        if isinstance(network, Model) or gives_sequence(network, shape):
            model = as_model(network, shape)
            self._model = Model(shape, model.reach, model.crop)
        elif is_window_network(network, shape):
            require_independent_windows(network, shape)

    def train_dataloader(self) -> Batches:
        data, options = self._fit_data(), self.settings.trainer
        return ShuffledBatches(data.train, self._cut().crop, options, data.seed, self.trainer)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment a training batch, once it is on the accelerator."""
        if self.trainer is None or not self.trainer.training:
            return batch
        if self._augmentation is None:
            self._augmentation = Augmentation(self.fold_windows.shape, self._fit_data())
        return self._augmentation(*batch)

    def val_dataloader(self) -> Batches:
        crop, stride = self._cut().crop, 1
        if crop == 1 and not self.classes:  # neighbouring windows are nearly the same
            stride = round(min(1 / self.settings.trainer.epoch_fraction, _LONGEST_VAL_STRIDE))
            # Or in a large pool with short epochs, validating would take longer than training.
            n_train, n_val = (
                len(w.index()) for w in (self._fit_data().train, self._fit_data().val)
            )
            most = max(self.settings.trainer.epoch_fraction * n_train, 2 * MIN_EPOCH_WINDOWS)
            stride = max(stride, int(n_val // most)) if stride > 1 else stride
        return Batches(self._fit_data().val, crop, stride)

    def test_dataloader(self) -> Batches:
        return Batches(self.fold_windows.test(self._cut()), self._cut().crop)

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()

    def decoder(self, module: nn.Module) -> Decoder:
        """Put a copy of a trained network between this fold's preprocessing and its targets' units.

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
        decoder, notes = assemble(self.fold_windows, model, {"name": name})
        _warn(notes)
        return decoder

    def _cut(self) -> Model:
        return self._model or Model(self.fold_windows.shape, crop=1)

    def _fit_data(self) -> FitData:
        if self._data is None:
            self._data = self.fold_windows.fit_data(self._cut())
            _warn(self.fold_windows.guarded(self._cut()).notes)
        return self._data

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process has no use for the dataset, nor in a run for more than its windows."""
        if self._fold_windows is None:
            return vars(self)
        windows = self._fold_windows if self.dataset else self._fold_windows.without_signals()
        return vars(self) | {"dataset": None, "_fold_windows": windows}


def _warn(notes: list[Note]) -> None:
    for note in notes:
        if note.kind == "warning":
            log.warning("%s: %s", note.item, note.reason)
