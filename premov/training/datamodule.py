"""The LightningDataModule: one fold of one subject, as batches of lagged windows."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import LightningDataModule, LightningModule
from torch import nn

from premov.datasets.base import Dataset, match_subject
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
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


@dataclass(frozen=True, eq=False)
class _CutWindows:
    """The training and validation windows, and the network that they were cut for."""

    network: nn.Module | None
    train: Windows
    val: Windows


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
        self._cut: _CutWindows | None = None

    @classmethod
    def _of_fold(
        cls, fold_windows: FoldWindows, settings: Settings, model: Model, train_val: Windows
    ) -> DataModule:
        """For a run, which loads its data once for all the folds, and has cut its windows."""
        data = cls(None, settings)
        data._fold_windows = fold_windows
        data._cut = _CutWindows(model, *model.network_inputs(*fold_windows.divide(train_val)))
        return data

    def setup(self, stage: str | None = None) -> None:
        """Load the recordings, and fit the cleaning. Calling it again does nothing."""
        if self._fold_windows is not None:
            return
        assert self.dataset is not None
        settings, dataset = self.settings, self.dataset
        left_out = settings.split.name == "leave_one_subject_out"
        pooled = left_out or settings.pool
        subjects = dataset.chosen_subjects()
        if self.subject is not None:
            subjects = [match_subject(str(self.subject), dataset.find_subjects())]
        elif len(subjects) > 1 and not pooled:
            log.warning(
                "Using subject %s of %d. Pass subject= for another.", subjects[0], len(subjects)
            )
        loaded = dataset.chosen_subjects() if pooled else subjects[:1]
        (task,), notes = make_tasks(dataset, loaded, settings, classifier=False)
        folds = [fold for fold in task.folds if len(fold.test)]
        if left_out and self.subject is not None:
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
        options = self.settings.trainer
        return ShuffledBatches(
            self._training_windows().train,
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
        return Batches(self._training_windows().val, steps, stride)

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
        name = type(network).__name__
        if isinstance(network, LightningModule):
            raise PremovError(f"torch cannot trace {name}. Give the plain nn.Module inside it.")
        if not isinstance(network, Model):
            network = ExternalNetwork(self.fold_windows.shape, network.float())
        decoder, notes = self.fold_windows.decoder(network, {"name": name}, self.settings)
        for note in (note for note in notes if note.kind == "warning"):
            log.warning("%s: %s", note.item, note.reason)
        return decoder

    def _network_in_use(self) -> nn.Module | None:
        """The one that is being trained or, outside a Trainer, the last that was."""
        if self.trainer is None:
            return self._cut.network if self._cut else None
        module = self.trainer.lightning_module
        return module.network if isinstance(module, DecoderModule) else None

    def _model(self) -> Model:
        """What the windows are cut for. One of premov's own models may want a longer past."""
        network = self._network_in_use()
        return network if isinstance(network, Model) else Model(self.fold_windows.shape)

    def _training_windows(self) -> _CutWindows:
        network = self._network_in_use()
        if self._cut is None or self._cut.network is not network:
            model, fold = self._model(), self.fold_windows
            train, val = fold.divide(fold.train_val(model))
            self._cut = _CutWindows(network, *model.network_inputs(train, val))
        return self._cut

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process gets the prepared signals, and has no use for the dataset."""
        return vars(self) | {"dataset": self.dataset if self._fold_windows is None else None}
