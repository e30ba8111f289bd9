"""Gradient descent with Lightning. Importing this module imports Lightning, which takes seconds."""

import logging
import shutil
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import (
    EarlyStopping,
    ModelCheckpoint,
    TQDMProgressBar,
)
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from premov.config.instantiation import instantiate, network_code
from premov.config.settings import Training
from premov.errors import PremovError
from premov.folds.windows import FitData
from premov.models.base import FitReport, Model, weight_arrays
from premov.notes import AUGMENTATION, EPOCHS, FROZEN, Note
from premov.storage.archives import load_tensors
from premov.storage.files import is_disk_full
from premov.storage.hashes import fingerprint
from premov.training.accelerators import choose_accelerator, choose_strategy
from premov.training.augmentation import Augmentation
from premov.training.batches import Batches
from premov.training.callbacks import (
    ExactResume,
    KeepSigterm,
    LearningCurve,
    WarmingAverage,
    WholeCheckpoints,
)
from premov.training.datamodule import DataModule
from premov.training.descent import Descent
from premov.training.divergence import TrainingError, check_convergence
from premov.training.freezing import Freeze
from premov.training.module import DecoderModule
from premov.training.optimization import configured_module

# Advice about choices that are deliberate here, and Lightning's own deprecations.
_NOISE = (
    *("in eval mode at the start", "LeafSpec", "available but not used", "`srun` command"),
    *("exists and is not empty", "smaller than the logging interval", "could not find the monitor"),
)
_FEWEST_EPOCHS_FOR_CLASSES = 15  # in a refit. A handful of validation trials stops too soon.
_DECIDE_A_FIT = ("model", "trainer", "optimizer", "scheduler", "loss", "adapt")
_ARGUMENTS_GO_TO = ("pytorch_lightning.", "lightning_fabric.", "torch.optim.")
_CUT_SHORT = ("fast_dev_run", "overfit_batches", "limit_train_batches", "max_steps", "max_time")


def fit_network(model: Model, data: FitData, descent: Descent) -> FitReport:
    """Train ``model``, or go on where an interrupted fit of the same model and data left off."""
    settings = descent.windows.settings
    options, module = settings.trainer, configured_module(model, settings, data.scaling.has_classes)
    accelerator, notes = choose_accelerator(options.accelerator, model)
    if str(options.precision) in ("64", "64-true", "16-true", "bf16-true"):
        raise PremovError(
            f"trainer.precision={options.precision} changes the type of the weights, which a "
            "decoder keeps in float32. Use 32-true, bf16-mixed or 16-mixed."
        )
    for key in _CUT_SHORT:
        if options.extra.get(key) not in (None, -1) and options.extra[key] is not False:
            reason = "it can cut training short, so these scores may understate the model"
            notes.append(Note("warning", f"trainer.{key}", reason))

    if transforms := Augmentation(model.shape, data).descriptions:
        notes.append(Note("choice", AUGMENTATION, ", ".join(transforms)))
    frozen = model.frozen_in_adapting if settings.adapt.freeze is None else settings.adapt.freeze
    callbacks: list[Callback] = []
    if descent.adapts and frozen:
        callbacks.append(Freeze(model, frozen))
        notes.append(Note("choice", FROZEN, ", ".join(frozen)))
    n_examples = int(np.diff(data.train.runs()).sum()) // model.crop
    some = Batches(
        data.train, model.crop, stride=1 + n_examples // (512 if model.crop == 1 else 32)
    )
    before = TrainingError.of(module, some)
    folder = descent.scratch / fingerprint(
        *(data.train.signal, data.train.targets, data.val.targets, data.seed, descent.epochs),
        [getattr(settings, key) for key in _DECIDE_A_FIT],
        data.augment,
        network_code(settings.model),
        f"{before.loss:.3g}",  # for an edit of the network that its digest misses
        *weight_arrays(model),
    )
    if (result := _readable(folder / "result.pt")) is None:
        served = DataModule._serving(descent.windows, model, data)
        result = _train(module, served, data.seed, descent, accelerator, folder, callbacks)
        WholeCheckpoints().save_checkpoint(result, folder / "result.pt")
        shutil.rmtree(folder / "epochs", ignore_errors=True)
    module.cpu().load_state_dict(result["state_dict"])
    notes += check_convergence(before, TrainingError.of(module, some), result["curve"])
    if not model.stops_early:
        notes.append(Note("choice", EPOCHS, str(len(result["curve"]))))
    # The last of the best, which is the last of all if the Trainer was told not to validate.
    losses = np.nan_to_num([val for _, val in result["curve"]] or [0], nan=np.inf)
    best = len(losses) - (int(losses[::-1].argmin()) if model.stops_early else 0)
    fewest = min(_FEWEST_EPOCHS_FOR_CLASSES, options.max_epochs) if module.classifies else 1
    return FitReport(notes, result["curve"], max(best, fewest))


def _train(
    module: DecoderModule,
    data: DataModule,
    seed: int,
    descent: Descent,
    accelerator: str,
    folder: Path,
    callbacks: list[Callback],
) -> dict[str, Any]:
    options = data.settings.trainer
    last = folder / "epochs/last.ckpt"
    stops_early = getattr(module.network, "stops_early", True)
    best = last if descent.epochs or not stops_early else folder / "epochs/best.ckpt"
    strategy = choose_strategy(options.strategy, options.devices, accelerator)
    curve = LearningCurve(descent.on_epoch if strategy == "auto" else None)  # it cannot be spawned
    callbacks = [*callbacks, ExactResume(seed), KeepSigterm(), curve]
    if options.average_epochs:
        callbacks.append(WarmingAverage(options.average_epochs))
    if options.extra.get("enable_checkpointing", True):
        for file, monitor in {best: "val/loss", last: None}.items():
            callbacks.append(
                ModelCheckpoint(
                    file.parent,
                    file.stem,
                    monitor,
                    save_on_train_epoch_end=True,
                    enable_version_counter=False,
                )
            )
    resume = _readable(last) is not None and _readable(best) is not None
    if not resume:
        shutil.rmtree(last.parent, ignore_errors=True)
    with _quietly(), _interruptible(), _naming_the_remedy():
        trainer = _trainer(options, descent, accelerator, strategy, callbacks)
        trainer.fit(module, datamodule=data, ckpt_path=last if resume else None)
    if saved := _readable(last):  # a spawned process has its own callbacks
        curve.load_state_dict(saved["callbacks"][curve.state_key])
    weights = (_readable(best) or {"state_dict": module.state_dict()})["state_dict"]
    return {"state_dict": weights, "curve": curve.losses}


def _trainer(
    options: Training, descent: Descent, accelerator: str, strategy: str, callbacks: list[Callback]
) -> Trainer:
    extra = instantiate(options.extra, "trainer")
    bar = options.enable_progress_bar and sys.stdout.isatty()
    theirs = _as_list(extra.pop("callbacks", []))
    if descent.epochs:
        theirs = [callback for callback in theirs if not isinstance(callback, EarlyStopping)]
    elif not any(isinstance(callback, EarlyStopping) for callback in theirs):
        callbacks = [EarlyStopping("val/loss", patience=options.patience, strict=False), *callbacks]
    if bar:
        callbacks = [*callbacks, TQDMProgressBar(refresh_rate=10)]
    unlogged = DummyLogger() if theirs else False  # a LearningRateMonitor, say, needs some logger
    arguments = {
        "max_epochs": descent.epochs or options.max_epochs,
        "accelerator": accelerator,
        "devices": list(options.devices) if isinstance(options.devices, tuple) else options.devices,
        "strategy": strategy,
        "precision": options.precision,
        "callbacks": callbacks + theirs,
        # Within a Slurm job too, the processes are ours.
        "plugins": [
            LightningEnvironment(),
            WholeCheckpoints(),
            *_as_list(extra.pop("plugins", [])),
        ],
        "logger": descent.make_logger() if descent.make_logger else unlogged,
        "enable_progress_bar": bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": 0 if descent.epochs else None,  # a refit has learned from them
    }
    try:
        return Trainer(**arguments | extra)
    except (ValueError, TypeError, ImportError) as error:
        raise PremovError(f"{error} Check the trainer keys.") from error


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, dict):  # named, as in lightning-hydra-template
        return list(value.values())
    return value if isinstance(value, list) else [value]


def _readable(path: Path) -> dict[str, Any] | None:
    """If what was saved is missing or damaged, training starts afresh."""
    try:
        return dict(load_tensors(path))
    except PremovError:
        return None


@contextmanager
def _naming_the_remedy() -> Iterator[None]:
    """Any other error, such as a bug in a user's network, keeps its traceback."""
    try:
        yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if isinstance(error, RuntimeError) and "out of memory" in str(error):
            raise PremovError("The GPU ran out of memory. Lower trainer.batch_size.") from error
        if is_disk_full(error):
            raise PremovError(f"Training stopped: {error}. Free some space; it resumes.") from error
        # Lightning and torch find most mistakes in their arguments only once training is under way.
        is_theirs = frame.f_globals.get("__name__", "").startswith(_ARGUMENTS_GO_TO)
        if is_theirs and not isinstance(error, OSError):
            raise PremovError(
                f"Training stopped with {type(error).__name__}: {cause} Check the keys of trainer, "
                "optimizer and scheduler."
            ) from error
        raise


@contextmanager
def _quietly() -> Iterator[None]:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "|".join(f".*{words}" for words in _NOISE))
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning turns Ctrl-C into an exit with status 1, and ignores Ctrl-C from then on."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None
