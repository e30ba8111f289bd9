"""The LightningDataModule: one fold of one subject, as batches of lagged delta-band windows."""

import logging
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import LightningDataModule
from torch import nn

from premov.config.presets import with_fast_trainer
from premov.config.settings import Settings
from premov.config.typed import require
from premov.datasets.base import Dataset, match_subject
from premov.datasets.several import as_dataset
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.folds.fold_windows import FoldWindows
from premov.folds.tasks import labelled_or_unlabelled_tasks
from premov.folds.windows import FitData
from premov.models.adapters import as_model, is_window_network, returns_sequence
from premov.models.base import Model
from premov.models.network_checks import check_no_batch_mixing
from premov.notes import Note
from premov.training.augmentation import Augmentation
from premov.training.loaders import ShuffledWindowLoader, WindowLoader, validation_stride
from premov.training.script_decoder import script_decoder

log = logging.getLogger("premov")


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
    crops instead: see `cut_for`. If no recording has targets, the windows cover all the EEG, for
    pretraining, and their one target is NaN.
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
        if fit_data is None:  # a script's Trainer does not whiten, so it needs the longer epochs
            settings = with_fast_trainer(settings, warn=False)
        self.dataset = None if dataset is None else as_dataset(dataset)
        self.settings, self.subject, self.fold = settings, subject, fold
        self._fold_windows, self._fit_data = fold_windows, fit_data
        self._has_given_windows = fit_data is not None
        self._spec: WindowSpec | None = None  # None stands for any sequence-to-one network
        self._with_subject = self.is_cut = False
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
        (task, *_), notes = labelled_or_unlabelled_tasks(dataset, subjects, settings)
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
    def n_subjects(self) -> int:
        """The subjects in the training batches. Those that are held out have higher numbers."""
        names = self._train_and_val().train.subjects
        assert names is not None
        return 1 + max(map(self.fold_windows.subjects.index, set(names)))

    @property
    def sfreq(self) -> float:
        """The windows' sampling rate in Hz."""
        return self.fold_windows.shape.sfreq

    @property
    def has_targets(self) -> bool:
        return self.fold_windows.signals.has_targets

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names of a classification task, whose targets are one-hot."""
        return self.fold_windows.signals.classes

    def cut_for(self, network: nn.Module, with_subject: bool = False) -> None:
        """Check a network, and serve the examples that it trains on. `DecoderModule` calls this.

        A sequence-to-sequence network gets EEG [batch, n_chans, n_times - 1 + crop] with the
        targets [batch, n_outputs, crop] of the last samples, which are NaN where unknown.

        Args:
            network: The network to train.
            with_subject: Make a batch ``(x, y, subject)``, where ``subject`` [batch] numbers the
                subjects from 0. So does ``with_subject = True`` on the network or the module.
        """
        self._with_subject = with_subject or getattr(network, "with_subject", False)
        shape, self._spec, self.is_cut = self.fold_windows.shape, None, True
        if isinstance(network, Model) or returns_sequence(network, shape):
            model = as_model(network, shape)
            self._spec = WindowSpec(model.receptive_field, model.lookahead, model.crop)
        elif is_window_network(network, shape):
            check_no_batch_mixing(network, shape)
        if not self._has_given_windows:
            self._fit_data = None

    def train_dataloader(self) -> WindowLoader:
        data, crop = self._train_and_val(), self._window_spec().crop
        return self._serve(
            ShuffledWindowLoader(data.train, crop, self.settings.trainer, data.seed, self.trainer)
        )

    def val_dataloader(self) -> WindowLoader:
        data, crop = self._train_and_val(), self._window_spec().crop
        stride = validation_stride(data, crop, self.settings.trainer.epoch_fraction)
        return self._serve(WindowLoader(data.val, crop, stride))

    def test_dataloader(self) -> WindowLoader:
        spec = self._window_spec()
        return self._serve(WindowLoader(self.fold_windows.test(spec), spec.crop))

    def predict_dataloader(self) -> WindowLoader:
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment a training batch on the accelerator, and then call the module's own hook."""
        if self.trainer is None:
            return batch
        if self.trainer.training:
            if self._augmentation is None:
                self._augmentation = Augmentation(self.fold_windows.shape, self._train_and_val())
            batch = self._augmentation(*batch)
        return self.trainer.lightning_module.on_after_batch_transfer(batch, dataloader_idx)

    def decoder(self, module: nn.Module) -> Decoder:
        """Wrap a copy of a trained network in this fold's preprocessing and target scaling.

        Args:
            module: The `DecoderModule`, other LightningModule or network that was trained here.

        Returns:
            A decoder that takes raw volts, for `premov.export`, `premov.adapt` and
            `premov.save_decoder`. One that was pretrained without targets must be adapted first.
        """
        decoder, notes = script_decoder(module, self.fold_windows)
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

    def _serve(self, loader: WindowLoader) -> WindowLoader:
        """Give the module the batches that it asks for, on its accelerator."""
        module = getattr(self.trainer, "lightning_module", None)
        if self._with_subject or getattr(module, "with_subject", False):
            loader.add_subjects(self.fold_windows.subjects)
        if not self.has_targets:
            loader.hide_targets()
        if module is not None:
            loader.move_to(module.device)
        return loader

    def __getstate__(self) -> dict[str, Any]:
        """Send a spawned process no dataset, and no recordings if it has its windows."""
        if self._fold_windows is None:
            return vars(self)
        windows = (
            self._fold_windows.without_signals() if self._has_given_windows else self._fold_windows
        )
        return vars(self) | {"dataset": None, "_fold_windows": windows}


def _log_warnings(notes: list[Note]) -> None:
    for note in notes:
        if note.kind == "warning":
            log.warning("%s: %s", note.item, note.reason)
