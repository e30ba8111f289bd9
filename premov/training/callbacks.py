"""Callbacks and a plugin for what Lightning's own cannot do."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from premov.config.typed import require, unknown
from premov.interrupts import sigterm_restorer
from premov.storage.archives import load_tensors
from premov.storage.files import write_bytes
from premov.training.fit_options import EpochHook


class LearningCurve(Callback):
    """Records each epoch's training and validation loss. Unlike a logger, it survives a resume."""

    def __init__(self, on_epoch: EpochHook | None) -> None:
        self.on_epoch = on_epoch
        self.losses: list[tuple[float, float]] = []
        self.step_losses: list[Tensor] = []

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.step_losses.append(outputs["loss"] * trainer.accumulate_grad_batches)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not self.step_losses:  # a resumed fit may end its last epoch again
            return
        train_loss = float(torch.stack(self.step_losses).mean())
        self.step_losses = []
        val_loss = float(trainer.callback_metrics.get("val/loss", np.nan))
        self.losses.append((train_loss, val_loss))
        if self.on_epoch:
            self.on_epoch(trainer.current_epoch, train_loss, val_loss)

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.losses = state_dict["losses"]


class ExactResume(Callback):
    """Makes a resumed fit equal an uninterrupted one.

    A Lightning checkpoint holds neither the random state nor ``should_stop``. So this seeds each
    epoch, and stores the flag.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        seeds = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(seeds.generate_state(1)[0]))

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["should_stop"] = trainer.should_stop

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        trainer.should_stop = checkpoint["should_stop"]


class KeepSigterm(Callback):
    """Restores the SIGTERM handler that Lightning replaces.

    Lightning's exits with status 0, even where submitit's would requeue the job.
    """

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.restore_handler = sigterm_restorer()

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.restore_handler()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.restore_handler()


class WarmupWeightAveraging(WeightAveraging):
    """An exponential moving average of the weights, whose horizon grows during training.

    The horizon is a quarter of the steps so far, up to ``epochs`` epochs: a fixed decay would give
    the initial weights too much influence. Updating at every step would slow a small network by a
    quarter, so a long epoch updates only every few steps.
    """

    def __init__(self, epochs: float) -> None:
        super().__init__(multi_avg_fn=self.average)
        self.epochs, self.stride, self.max_horizon = epochs, 1, 1.0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        n_steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        self.stride = int(np.clip(n_steps // 8, 1, 4))
        self.max_horizon = self.epochs * n_steps / self.stride
        assert self._average_model is not None
        self._average_model.to(module.device)  # it was copied before the network was moved

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        return step_idx is not None and step_idx % self.stride == 0

    def average(self, averaged: list[Tensor], current: list[Tensor], n_averaged: Tensor) -> None:
        horizon = max(min(self.max_horizon, int(n_averaged) / 4), 1)  # in updates
        if averaged[0].is_floating_point():
            torch._foreach_lerp_(averaged, current, 1 / horizon)
        else:  # such as a batch norm's count
            torch._foreach_copy_(averaged, current)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically, and loads only tensors and plain values.

    Lightning's temporary file may be on another file system, so a kill can truncate a checkpoint.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(load_tensors(Path(path)))


class Freeze(Callback):
    """Freezes the named layers or parameters of ``model``, or of the network that it wraps."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        keys = [_unwrapped_name(key) for key in model.state_dict()]
        self.names = names
        for name in names:
            if not any(_is_within(key, [name]) for key in keys):
                layers = dict.fromkeys(key.rpartition(".")[0] or key for key in keys)
                raise unknown("layer to freeze called", name, layers)
        trainable = (
            _unwrapped_name(key) for key, weight in model.named_parameters() if weight.requires_grad
        )
        has_trainable = not all(_is_within(key, names) for key in trainable)
        require(has_trainable, "adapt.freeze", list(names), "fewer layers, so that one can learn")

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Freeze in every process, since a spawned one rebuilds its network."""
        for key, weight in module.named_parameters():
            if _is_within(_unwrapped_name(key), self.names):
                weight.requires_grad_(False)
        for key, layer in module.named_modules():
            if hasattr(layer, "running_mean") and _is_within(_unwrapped_name(key), self.names):
                layer.eval()  # or a batch norm would keep updating its running statistics


def _unwrapped_name(key: str) -> str:
    """Strip the prefixes that the wrappers of a network add to its parameters' names."""
    while key.startswith("network."):
        key = key.removeprefix("network.")
    return key


def _is_within(key: str, names: Sequence[str]) -> bool:
    return any(f"{key}.".startswith(f"{_unwrapped_name(name)}.") for name in names)
