"""The state of one network's fit on disk: its checkpoints, and its final weights and curve."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint

from premov.config.classes import network_code
from premov.config.settings import Settings
from premov.errors import PremovError
from premov.folds.windows import FitData
from premov.models.base import FitReport, Model, weight_arrays
from premov.notes import Code
from premov.storage.archives import load_tensors
from premov.storage.hashes import fingerprint
from premov.training.accelerators import choose_hardware
from premov.training.callbacks import (
    AtomicCheckpointIO,
    ExactResume,
    Freeze,
    KeepSigterm,
    LearningCurve,
    WarmupWeightAveraging,
)
from premov.training.datamodule import WindowLoader
from premov.training.divergence import TrainingError, check_convergence
from premov.training.fit_options import FitOptions
from premov.training.module import DecoderModule
from premov.training.own_module import OwnTraining
from premov.training.training_notes import training_notes

_MIN_CLASSIFIER_EPOCHS = 15  # in a refit, since a few validation trials stop it too early
_FIT_SETTINGS = ("model", "trainer", "optimizer", "scheduler", "loss", "adapt")
_OWN_REMEDY = (
    "Lower its learning rate, and check its training_step: the targets of a sequence network are "
    "NaN where they are unknown."
)
_STATE_FORMAT = 2  # of the checkpoints. A fit that was left in another starts again.
_ERROR_WINDOWS, _ERROR_CROPS = 512, 32  # about this many examples measure the training error


class FitCheckpoints:
    """Keeps a fit in a folder named by a hash of its data, settings and initial weights.

    So the same fit resumes or is skipped, and any other starts from the beginning.
    """

    def __init__(
        self,
        module: DecoderModule,
        own: OwnTraining | None,
        data: FitData,
        settings: Settings,
        options: FitOptions,
    ) -> None:
        assert isinstance(module.network, Model)
        self.module, self.own, self.model, self.data = module, own, module.network, data
        self.training = training = settings.trainer
        self.hardware = choose_hardware(training, self.model)
        self.notes = self.hardware.notes + training_notes(module, data, settings, options)
        self.notes += own.notes if own else []
        frozen = self.model.frozen_layers
        if settings.adapt.freeze is not None:
            frozen = settings.adapt.freeze
        self.freeze = Freeze(self.model, frozen) if options.source and frozen else None
        if self.freeze:
            self.notes.append(Code.FROZEN_LAYERS.note(layers=", ".join(frozen)))
        # A hook cannot be sent to a spawned process.
        hooks = (options.on_epoch, options.on_scores) if self.hardware.strategy == "auto" else ()
        self.curve = LearningCurve(*hooks)

        self.initial_error = self._training_error()
        self.folder = options.scratch / fingerprint(
            *(data.train.signal, data.train.targets, data.val.targets, data.seed, options.epochs),
            [getattr(settings, key) for key in _FIT_SETTINGS],
            data.augment,
            network_code(settings.model),
            _STATE_FORMAT,
            f"{self.initial_error.loss:.3g}",  # for an edit of the network that its digest misses
            *weight_arrays(self.model),
        )
        self.last_path = self.folder / "epochs/last.ckpt"
        keeps_last = options.epochs or not self.model.stops_early
        self.best_path = self.last_path if keeps_last else self.folder / "epochs/best.ckpt"
        self.result = _load_if_intact(self.folder / "result.pt")

    @property
    def has_finished(self) -> bool:
        return self.result is not None

    def callbacks(self) -> list[Callback]:
        callbacks: list[Callback] = [self.freeze] if self.freeze else []
        callbacks += [ExactResume(self.data.seed), KeepSigterm(), self.curve]
        callbacks += self.own.callbacks if self.own else []
        if self.training.average_epochs:
            callbacks.append(WarmupWeightAveraging(self.training.average_epochs))
        if self.training.extra.get("enable_checkpointing", True):
            # If both paths are the same, only the entry without a monitor remains.
            monitors = {self.best_path: "val/loss", self.last_path: None}
            callbacks += [
                _FitCheckpoint(
                    file.parent,
                    file.stem,
                    monitor,
                    save_on_train_epoch_end=True,
                    enable_version_counter=False,
                )
                for file, monitor in monitors.items()
            ]
        return callbacks

    def resume_from(self) -> Path | None:
        """Return the last checkpoint. If it or the best is missing or damaged, delete both."""
        last, best = _load_if_intact(self.last_path), _load_if_intact(self.best_path)
        if last and best and "optimizer_states" in last:
            return self.last_path
        shutil.rmtree(self.last_path.parent, ignore_errors=True)
        return None

    def mark_finished(self) -> None:
        """Replace the checkpoints by the best weights and the learning curve."""
        if last := _load_if_intact(self.last_path):  # a spawned process has its own callbacks
            self.curve.losses = last["curve"]
        best = _load_if_intact(self.best_path)
        weights = best["state_dict"] if best else (self.own or self).module.state_dict()
        self.result = {"state_dict": weights, "curve": self.curve.losses}
        AtomicCheckpointIO(self.folder).save_checkpoint(self.result, self.folder / "result.pt")
        shutil.rmtree(self.last_path.parent, ignore_errors=True)

    def load_best_weights(self) -> FitReport:
        """Put the weights into the module, refuse a fit that diverged, and report on it."""
        assert self.result is not None
        weights, curve = self.result["state_dict"], self.result["curve"]
        try:
            if self.own:
                self.module.cpu()
                self.own.load_into(self.model, weights)
            else:
                self.module.cpu().load_state_dict(weights)
        except RuntimeError as error:
            raise PremovError(
                f"The trained weights do not fit the network: {' '.join(str(error).split())} If a "
                "buffer changes its size, register it with persistent=False."
            ) from error
        losses, remedy = [train_loss for train_loss, _ in curve], "Lower trainer.lr."
        if self.own:  # whose loss has a scale of its own
            losses, remedy = [], _OWN_REMEDY
        error_after = self._training_error()
        notes = self.notes + check_convergence(self.initial_error, error_after, losses, remedy)
        # Ties go to the later epoch, so the last one wins if the Trainer never validated.
        val_losses = np.nan_to_num([val for _, val in curve] or [0], nan=np.inf)
        best_epochs = len(val_losses)
        if self.model.stops_early:
            best_epochs -= int(val_losses[::-1].argmin())
        else:
            notes.append(Code.FIXED_EPOCHS.note(n_epochs=len(curve)))
        if self.module.classifies:
            best_epochs = max(best_epochs, min(_MIN_CLASSIFIER_EPOCHS, self.training.max_epochs))
        return FitReport(notes, curve, best_epochs)

    def _training_error(self) -> TrainingError:
        """Measure the error on an evenly spaced subset of the training examples."""
        crop = self.model.crop
        n_examples = int(np.diff(self.data.train.runs()).sum()) // crop
        stride = 1 + n_examples // (_ERROR_WINDOWS if crop == 1 else _ERROR_CROPS)
        batches = WindowLoader(self.data.train, crop, stride)
        return TrainingError.of(self.module, self.module.loss, self.module.classifies, batches)


class _FitCheckpoint(ModelCheckpoint):
    """A class apart, so that a user's ``ModelCheckpoint`` on ``val/loss`` can run beside it."""


def _load_if_intact(path: Path) -> dict[str, Any] | None:
    try:
        return dict(load_tensors(path))
    except PremovError:  # missing or damaged
        return None
