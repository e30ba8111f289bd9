"""Build the `DecoderModule` and the arguments of Lightning's Trainer from a run's settings."""

import logging
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.callbacks import EarlyStopping, TQDMProgressBar
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import nn

from premov.config.classes import instantiate
from premov.config.settings import Settings, TrainerSettings, resolve_training
from premov.config.typed import plain, require
from premov.errors import PremovError
from premov.interrupts import reraising_ctrl_c
from premov.process import log_level
from premov.storage.files import is_disk_full
from premov.training.callbacks import AtomicCheckpointIO
from premov.training.checkpointing import FitCheckpoints
from premov.training.fit_options import FitOptions
from premov.training.module import DecoderModule

# Lightning's advice about choices that are deliberate here, and its own deprecations.
_IGNORED_WARNINGS = (
    *("in eval mode at the start", "LeafSpec", "available but not used", "`srun` command"),
    *("exists and is not empty", "smaller than the logging interval", "could not find the monitor"),
)
# An error that is raised inside these comes from the trainer, optimizer or scheduler keys.
_CONFIGURED_PACKAGES = ("pytorch_lightning.", "lightning_fabric.", "torch.optim.")
_FUSABLE_OPTIMIZERS = ("torch.optim.AdamW", "torch.optim.Adam")
_NON_FLOAT32_PRECISIONS = ("64", "64-true", "16-true", "bf16-true")


def configured_module(network: nn.Module, settings: Settings, has_classes: bool) -> DecoderModule:
    """Wrap a network with the ``loss``, ``optimizer`` and ``scheduler`` of the settings."""
    resolved = resolve_training(plain(settings), has_classes)
    optimizer, scheduler, loss = resolved["optimizer"], resolved["scheduler"], resolved["loss"]
    if optimizer["_target_"] in _FUSABLE_OPTIMIZERS and settings.trainer.precision == "32-true":
        optimizer.setdefault("fused", True)  # a third less time for a small network's step
    if loss["_target_"] == "torch.nn.HuberLoss":  # which checks this only when it is called
        delta = loss.get("delta", 1)
        is_positive = isinstance(delta, int | float) and delta > 0
        require(is_positive, "loss.delta", delta, "a number above 0")
    module = DecoderModule(
        network,
        loss=instantiate(loss, "loss"),
        optimizer=instantiate(optimizer | {"_partial_": True}, "optimizer"),
        scheduler=instantiate(scheduler | {"_partial_": True}, "scheduler") if scheduler else None,
    )
    module.classifies = has_classes
    try:
        module.configure_optimizers()
    except (TypeError, ValueError) as error:
        raise PremovError(f"{error}. Check the optimizer and scheduler keys.") from error
    return module


def trainer_arguments(
    training: TrainerSettings, options: FitOptions, checkpoints: FitCheckpoints
) -> dict[str, Any]:
    """Return premov's arguments of the Trainer, overridden by the user's extra keys."""
    if str(training.precision) in _NON_FLOAT32_PRECISIONS:
        raise PremovError(
            f"trainer.precision={training.precision} changes the type of the weights, which a "
            "decoder keeps in float32. Use 32-true, bf16-mixed or 16-mixed."
        )
    extra = instantiate(training.extra, "trainer")
    callbacks = checkpoints.callbacks()
    user_callbacks = _as_list(extra.pop("callbacks", []))
    if options.epochs:  # a refit trains on the validation trials, so it cannot stop early
        user_callbacks = [
            callback for callback in user_callbacks if not isinstance(callback, EarlyStopping)
        ]
    elif not any(isinstance(callback, EarlyStopping) for callback in user_callbacks):
        callbacks.insert(0, EarlyStopping("val/loss", patience=training.patience, strict=False))
    has_progress_bar = training.enable_progress_bar and sys.stdout.isatty()
    if has_progress_bar:
        callbacks.append(TQDMProgressBar(refresh_rate=10))
    # Some callbacks, such as LearningRateMonitor, need a logger.
    fallback_logger = DummyLogger() if user_callbacks else False
    return {
        "max_epochs": options.epochs or training.max_epochs,
        "accelerator": checkpoints.hardware.accelerator,
        "devices": checkpoints.hardware.devices,
        "strategy": checkpoints.hardware.strategy,
        "precision": training.precision,
        "callbacks": callbacks + user_callbacks,
        "plugins": [
            LightningEnvironment(),  # spawn our own processes, even within a Slurm job
            AtomicCheckpointIO(),
            *_as_list(extra.pop("plugins", [])),
        ],
        "logger": options.make_logger() if options.make_logger else fallback_logger,
        "enable_progress_bar": has_progress_bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": 0 if options.epochs else None,
    } | extra


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, dict):  # named, as in lightning-hydra-template
        return list(value.values())
    return value if isinstance(value, list) else [value]


@contextmanager
def handling_lightning_errors() -> Iterator[None]:
    """Keep Lightning quiet, let Ctrl-C through, and name the remedy for an error in the keys."""
    with (
        log_level(logging.WARNING, "pytorch_lightning", "lightning_fabric"),
        warnings.catch_warnings(),
        reraising_ctrl_c(),
    ):
        warnings.filterwarnings("ignore", "|".join(f".*{words}" for words in _IGNORED_WARNINGS))
        try:
            yield
        except Exception as error:
            if message := _explain_error(error):
                raise PremovError(message) from error
            raise  # such as a bug in a user's network, which keeps its traceback


def _explain_error(error: Exception) -> str:
    """Return a message with the cause and the remedy, or "" if the error is not in the keys."""
    if is_disk_full(error):
        return f"Training stopped: {error}. Free some space; it resumes."
    # Lightning and torch find many mistakes in their arguments only once training is under way.
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    raised_in = frame.f_globals.get("__name__", "")
    if isinstance(error, OSError) or not raised_in.startswith(_CONFIGURED_PACKAGES):
        return ""
    cause = str(error).strip().partition("\n")[0]
    return (
        f"Training stopped with {type(error).__name__}: {cause} Check the keys of trainer, "
        "optimizer and scheduler."
    )
