"""Build the `DecoderModule` and the arguments of Lightning's Trainer from a run's settings."""

import logging
import math
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from pytorch_lightning.callbacks import EarlyStopping, TQDMProgressBar
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from premov.config.classes import instantiate, with_class_names
from premov.config.settings import resolve_training
from premov.config.typed import plain, require
from premov.errors import PremovError
from premov.interrupts import reraising_ctrl_c
from premov.models.adapters import bare_network
from premov.models.base import Model
from premov.process import log_level
from premov.storage.files import is_disk_full
from premov.training.callbacks import AtomicCheckpointIO
from premov.training.checkpointing import FitCheckpoints
from premov.training.datamodule import DataModule
from premov.training.fit_options import FitOptions
from premov.training.losses import Loss
from premov.training.module import DecoderModule
from premov.training.optimization import Schedule, build, build_optimizer, scale_rates

# Lightning's warnings that are never true of a run, and its own deprecations.
_IGNORED_WARNINGS = (
    "LeafSpec",
    "`srun` command",  # we spawn our own processes
    r"[0-9a-f]{32}.epochs exists and is not empty",  # our own folder, from which a fit resumes
    r"monitor='val/loss'.* could not find",  # before the first validation
    "overridden `on_after_batch_transfer` in both",  # the DataModule's calls the module's
)
# An error that is raised inside these comes from the trainer, optimizer or scheduler keys.
_CONFIGURED_PACKAGES = ("pytorch_lightning.", "lightning_fabric.", "torch.optim.")
_FUSABLE_OPTIMIZERS = ("torch.optim.AdamW", "torch.optim.Adam")
_NON_FLOAT32_PRECISIONS = ("64", "64-true", "16-true", "bf16-true")


def configured_module(network: Model, datamodule: DataModule, options: FitOptions) -> DecoderModule:
    """Wrap a network with the ``loss``, ``optimizer`` and ``scheduler`` of the settings."""
    training, has_classes = datamodule.settings.trainer, bool(datamodule.classes)
    config = plain(datamodule.settings)
    if options.goes_on:  # with a whole schedule of its own, shorter and lower
        config["trainer"]["max_epochs"] = options.epochs
    resolved = resolve_training(config, has_classes)
    optimizer, scheduler = resolved["optimizer"], resolved["scheduler"]
    if options.goes_on:
        optimizer, scheduler = scale_rates([optimizer, scheduler], training.refit_fraction or 1)
    is_fusable = optimizer["_target_"] in _FUSABLE_OPTIMIZERS and "foreach" not in optimizer
    if is_fusable and training.precision == "32-true":
        optimizer.setdefault("fused", True)  # a third less time for a small network's step
    module = DecoderModule(network, loss=_loss(resolved["loss"]))
    module.classifies = has_classes
    module.make_optimizer = partial(build_optimizer, optimizer, bare_network(network))
    if scheduler:
        n_epochs = config["trainer"]["max_epochs"]
        module.make_scheduler = Schedule(scheduler, n_epochs, _epoch_steps(datamodule))

    # Build both once now, so that a wrong key fails here and not in a spawned process.
    trial_optimizer = module.make_optimizer([w for w in network.parameters() if w.requires_grad])
    if module.make_scheduler:
        module.make_scheduler(trial_optimizer)
    # Lightning trains a network in the mode that it finds, which after loading is often eval.
    if not bare_network(network).training:
        network.train()
    return module


def _loss(options: dict[str, Any]) -> Loss:
    if options["_target_"] == "torch.nn.HuberLoss":  # which checks this only when it is called
        delta = options.get("delta", 1)
        is_positive = isinstance(delta, int | float) and delta > 0
        require(is_positive, "loss.delta", delta, "a number above 0")
    lists = [key for key in ("weight", "pos_weight") if isinstance(options.get(key), list)]
    is_torch = str(with_class_names(options["_target_"])).startswith("torch.")  # it takes tensors
    try:
        tensors = {key: torch.tensor(options[key]).float() for key in lists if is_torch}
    except (TypeError, ValueError) as error:
        raise PremovError(f"{error}. Give loss.{lists[0]} a number for each class.") from error
    loss: Loss = build(options, "loss", **tensors)
    return loss


def _epoch_steps(datamodule: DataModule) -> int:
    """Count the optimizer's steps in an epoch."""
    extra, n_batches = datamodule.settings.trainer.extra, len(datamodule.train_dataloader())
    limit = extra.get("overfit_batches") or extra.get("limit_train_batches")
    if isinstance(limit, int | float):
        n_batches = min(limit, n_batches) if isinstance(limit, int) else int(limit * n_batches)
    accumulated = extra.get("accumulate_grad_batches", 1)
    require(
        isinstance(accumulated, int) and accumulated > 0,
        "trainer.accumulate_grad_batches",
        accumulated,
        "1 or more",
    )
    return max(math.ceil(n_batches / accumulated), 1)


def trainer_arguments(
    datamodule: DataModule, options: FitOptions, checkpoints: FitCheckpoints
) -> dict[str, Any]:
    """Return premov's arguments of the Trainer, overridden by the user's extra keys."""
    training = datamodule.settings.trainer
    if str(training.precision) in _NON_FLOAT32_PRECISIONS:
        raise PremovError(
            f"trainer.precision={training.precision} changes the type of the weights, which a "
            "decoder keeps in float32. Use 32-true, bf16-mixed or 16-mixed."
        )
    extra = instantiate(training.extra, "trainer")
    callbacks = checkpoints.callbacks()
    own = checkpoints.own
    user_callbacks = _as_list(extra.pop("callbacks", [])) + (own.own_callbacks if own else [])
    if options.epochs:  # a refit trains on the validation trials, so it cannot stop early
        user_callbacks = [
            callback for callback in user_callbacks if not isinstance(callback, EarlyStopping)
        ]
    elif not any(isinstance(callback, EarlyStopping) for callback in user_callbacks):
        callbacks.insert(0, EarlyStopping("val/loss", patience=training.patience, strict=False))
    has_progress_bar = training.enable_progress_bar and sys.stdout.isatty()
    if has_progress_bar:
        callbacks.append(TQDMProgressBar(refresh_rate=10))
    # Some callbacks, such as LearningRateMonitor, need a logger, and so may a user's hooks.
    fallback_logger = DummyLogger() if user_callbacks or own else False
    return {
        "max_epochs": options.epochs or training.max_epochs,
        "accelerator": checkpoints.hardware.accelerator,
        "devices": checkpoints.hardware.devices,
        "strategy": checkpoints.hardware.strategy,
        "precision": training.precision,
        "callbacks": callbacks + user_callbacks,
        "plugins": [
            LightningEnvironment(),  # spawn our own processes, even within a Slurm job
            AtomicCheckpointIO(checkpoints.folder),
            *_as_list(extra.pop("plugins", [])),
        ],
        "logger": options.make_logger() if options.make_logger else fallback_logger,
        "default_root_dir": checkpoints.folder if own else None,  # used only if there is no logger
        "enable_progress_bar": has_progress_bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        # A user's hooks may count on validation, so their refit has it too, and nothing heeds it.
        "limit_val_batches": 0 if options.epochs and not own else None,
        "log_every_n_steps": min(_epoch_steps(datamodule), 50),
    } | extra


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, dict):  # named, as in lightning-hydra-template
        return list(value.values())
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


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
