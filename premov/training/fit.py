"""Gradient descent with Lightning. Importing this module imports Lightning, which takes seconds."""

import logging
import shutil
import signal
import sys
import threading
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
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from premov.archives import load_tensors
from premov.errors import PremovError
from premov.instantiation import instantiate
from premov.models.base import Model
from premov.notes import Note
from premov.settings import Settings, Training
from premov.training.accelerators import choose_accelerator, choose_strategy
from premov.training.callbacks import (
    EpochHook,
    ExactResume,
    KeepSigterm,
    LearningCurve,
    WarmingAverage,
    WholeCheckpoints,
)
from premov.training.datamodule import DataModule
from premov.training.module import DecoderModule
from premov.training.optimization import configured_module

Curve = list[tuple[float, float]]  # each epoch's training and validation loss

# Advice about choices that are deliberate here, and Lightning's own deprecations.
_NOISE = (
    *("in eval mode at the start", "LeafSpec", "available but not used", "`srun` command"),
    *("exists and is not empty", "smaller than the logging interval", "could not find the monitor"),
)
_MISTAKES = (ValueError, TypeError, RuntimeError, ArithmeticError, AttributeError)
_CUT_SHORT = ("fast_dev_run", "overfit_batches", "limit_train_batches", "max_steps", "max_time")


def fit_network(
    model: Model,
    data: DataModule,
    folder: Path,
    logger: Logger | None = None,
    on_epoch: EpochHook | None = None,
) -> tuple[Curve, list[Note]]:
    """Train ``model`` by the data's settings, or resume from ``folder``. It ends at its best."""
    options, module = data.settings.trainer, configured_module(model, data.settings)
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

    if (result := _readable(folder / "result.pt")) is None:
        result = _train(module, data, accelerator, folder, logger, on_epoch)
        WholeCheckpoints().save_checkpoint(result, folder / "result.pt")
        shutil.rmtree(folder / "epochs", ignore_errors=True)
    module.cpu().load_state_dict(result["state_dict"])
    weights_are_finite = all(weight.isfinite().all() for weight in model.parameters())
    if not weights_are_finite or result["diverged"]:
        raise PremovError("Training diverged: the validation loss is not finite. Lower trainer.lr.")
    return result["curve"], notes


def _train(
    module: DecoderModule,
    data: DataModule,
    accelerator: str,
    folder: Path,
    logger: Logger | None,
    on_epoch: EpochHook | None,
) -> dict[str, Any]:
    options = data.settings.trainer
    best, last = folder / "epochs/best.ckpt", folder / "epochs/last.ckpt"
    strategy = choose_strategy(options.strategy, options.devices, accelerator)
    curve = LearningCurve(on_epoch if strategy == "auto" else None)  # a hook cannot be spawned
    callbacks: list[Callback] = [
        EarlyStopping("val/loss", patience=options.patience, strict=False),
        ExactResume(data.settings.seed),
        KeepSigterm(),
        curve,
    ]
    if options.average_epochs:
        callbacks.append(WarmingAverage(options.average_epochs))
    if options.extra.get("enable_checkpointing", True):
        for file, monitor in ((best, "val/loss"), (last, None)):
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
    with _quietly(), _interruptible():
        try:
            trainer = _trainer(options, accelerator, strategy, callbacks, logger)
            trainer.fit(module, datamodule=data, ckpt_path=last if resume else None)
        except (MisconfigurationException, *_MISTAKES) as error:
            if isinstance(error, _MISTAKES) and not _has_own_arguments(data.settings):
                raise
            cause = str(error).strip().partition("\n")[0]
            raise PremovError(
                f"Training stopped with {type(error).__name__}: {cause} Check the keys of trainer, "
                "optimizer, scheduler and loss."
            ) from error
        except OSError as error:
            raise PremovError(f"Training stopped: {error}. Free some space; it resumes.") from error
    if saved := _readable(last):  # a spawned process has its own callbacks
        curve.load_state_dict(saved["callbacks"][curve.state_key])
    validated = "val/loss" in trainer.callback_metrics
    return {
        "state_dict": (_readable(best) or {"state_dict": module.state_dict()})["state_dict"],
        "curve": curve.losses,
        "diverged": validated and not np.isfinite([val for _, val in curve.losses] or 0).any(),
    }


def _has_own_arguments(settings: Settings) -> bool:
    """Lightning and torch find most mistakes in such arguments only once training is under way."""
    return bool(settings.trainer.extra) or len(settings.scheduler) > 1 or len(settings.loss) > 2


def _trainer(
    options: Training,
    accelerator: str,
    strategy: str,
    callbacks: list[Callback],
    logger: Logger | None,
) -> Trainer:
    extra = instantiate(options.extra, "trainer")
    bar = options.enable_progress_bar and sys.stdout.isatty()
    theirs = _as_list(extra.pop("callbacks", []))
    if any(isinstance(callback, EarlyStopping) for callback in theirs):
        callbacks = [callback for callback in callbacks if not isinstance(callback, EarlyStopping)]
    if bar:
        callbacks = [*callbacks, TQDMProgressBar(refresh_rate=10)]
    arguments = {
        "max_epochs": options.max_epochs,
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
        "logger": logger or False,
        "enable_progress_bar": bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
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
