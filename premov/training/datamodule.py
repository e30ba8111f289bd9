"""The LightningDataModule: one fold of one subject, as batches of lagged windows."""

from __future__ import annotations

import copy
import logging
from dataclasses import replace
from typing import Any

from pytorch_lightning import LightningDataModule
from torch import nn

from premov.datasets.base import Dataset
from premov.deploy.decoder import Decoder
from premov.models.base import Model
from premov.models.external import ExternalNetwork
from premov.settings import Settings
from premov.training.batches import Batches, ShuffledBatches
from premov.training.fold_windows import FoldWindows
from premov.training.module import DecoderModule
from premov.training.tasks import make_tasks
from premov.typed import require
from premov.windows import Windows

log = logging.getLogger("premov")
_LONGEST_VAL_STRIDE = 8


class DataModule(LightningDataModule):
    """The windows of ``premov train``, by the same recipe, split and ``trainer`` keys.

    ``subject`` defaults to the first, and ``fold`` counts the split's folds from 0. A batch is
    cleaned EEG [batch, n_chans, n_times], oldest sample first, and scaled targets [batch,
    n_outputs]. An epoch is a random ``trainer.epoch_fraction`` of the training windows.
    """

    def __init__(
        self, dataset: Dataset | None, settings: Settings, subject: str | None = None, fold: int = 0
    ) -> None:
        super().__init__()
        self.dataset, self.settings, self.subject, self.fold = dataset, settings, subject, fold
        self._fold_windows: FoldWindows | None = None
        self._train_val: tuple[nn.Module | None, Windows, Windows] | None = None

    @classmethod
    def _of_fold(
        cls, fold_windows: FoldWindows, settings: Settings, model: Model, train_val: Windows
    ) -> DataModule:
        """For a run, which loads its data once for all the folds, and has cut its windows."""
        data = cls(None, settings)
        data._fold_windows = fold_windows
        data._train_val = model, *model.network_inputs(*fold_windows.divide(train_val))
        return data

    def setup(self, stage: str | None = None) -> None:
        """Load the recordings, and fit the cleaning. Calling it again does nothing."""
        if self._fold_windows is not None:
            return
        assert self.dataset is not None
        settings, dataset = self.settings, self.dataset
        pooled = settings.split.name == "leave_one_subject_out"
        subjects = dataset.chosen_subjects()
        if self.subject is not None:
            subjects = replace(dataset, subjects=(self.subject,)).chosen_subjects()
        elif len(subjects) > 1 and not pooled:
            log.warning(
                "Using subject %s of %d. Pass subject= for another.", subjects[0], len(subjects)
            )
        loaded = dataset.chosen_subjects() if pooled else subjects[:1]
        (task,), notes = make_tasks(dataset, loaded, settings, classifier=False)
        folds = [fold for fold in task.folds if len(fold.test)]
        if pooled and self.subject is not None:
            folds = [fold for fold in folds if fold.name == subjects[0]]
        require(0 <= self.fold < len(folds), "fold", self.fold, f"0 to {len(folds) - 1}")
        self._fold_windows = FoldWindows(
            task.signals, folds[self.fold], settings.preprocess, settings.window, settings.cache
        )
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

    def train_dataloader(self) -> Batches:
        options, (train, _) = self.settings.trainer, self._training_windows()
        return ShuffledBatches(
            train,
            self._model().steps,
            options.batch_size,
            options.epoch_fraction,
            self.settings.seed,
            self.trainer,
        )

    def val_dataloader(self) -> Batches:
        steps, stride = self._model().steps, 1
        if steps == 1:  # neighbouring windows are nearly the same
            stride = min(round(1 / self.settings.trainer.epoch_fraction), _LONGEST_VAL_STRIDE)
        return Batches(self._training_windows()[1], steps, stride)

    def test_dataloader(self) -> Batches:
        return Batches(self.fold_windows.test(self._model()), self._model().steps)

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()

    def decoder(self, module: nn.Module) -> Decoder:
        """A copy of the module's network, between this fold's preprocessing and its units.

        It takes raw volts, and `premov.export` writes it.
        """
        network = copy.deepcopy(module.network if isinstance(module, DecoderModule) else module)
        network.cpu()
        if not isinstance(network, Model):
            network = ExternalNetwork(self.fold_windows.shape, network)
        return self.fold_windows.decoder(network, {"name": type(network).__name__}, {})

    def _network(self) -> nn.Module | None:
        """The one that is being trained or, outside a Trainer, the last that was."""
        if self.trainer is None:
            return self._train_val[0] if self._train_val else None
        module = self.trainer.lightning_module
        return module.network if isinstance(module, DecoderModule) else None

    def _model(self) -> Model:
        """What the windows are cut for. One of premov's own models may want a longer past."""
        network = self._network()
        return network if isinstance(network, Model) else Model(self.fold_windows.shape)

    def _training_windows(self) -> tuple[Windows, Windows]:
        network = self._network()
        if self._train_val is None or self._train_val[0] is not network:
            model, fold = self._model(), self.fold_windows
            self._train_val = network, *model.network_inputs(*fold.divide(fold.train_val(model)))
        return self._train_val[1:]

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process gets the prepared signals, and has no use for the dataset."""
        return vars(self) | {"dataset": self.dataset if self._fold_windows is None else None}
