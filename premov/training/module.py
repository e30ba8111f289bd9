"""The LightningModule: Adam, a running average of the weights, and early stopping."""

import copy
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from premov.models.base import Model
from premov.training.datamodule import WindowDataModule
from premov.training.progress import Progress

EpochHook = Callable[[int, float, float], None]
"""Called with the epoch, its training loss and its validation loss."""


class DecoderModule(LightningModule):
    """Trains ``model``, and saves the `Progress` to ``path`` after every epoch.

    Validation scores the averaged weights, which vary far less from one short epoch to the next.
    """

    def __init__(
        self, model: Model, data: WindowDataModule, path: Path, on_epoch: EpochHook | None
    ) -> None:
        super().__init__()
        self.model, self.averaged = model, copy.deepcopy(model).requires_grad_(False)
        self.data, self.options, self.path, self.on_epoch = data, data.options, path, on_epoch
        self.progress = Progress.load(path)
        if self.progress.curve:
            self.load_state_dict(self.progress.latest)
        data.epoch = len(self.progress.curve)
        self.train_losses: list[Tensor] = []
        self.val_losses: list[tuple[float, float]] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.AdamW(
            [weight for weight in self.model.parameters() if weight.requires_grad],
            lr=self.options.lr,
            weight_decay=self.options.weight_decay,
            fused=self.device.type in ("cpu", "cuda"),
        )
        if self.progress.curve:
            optimizer.load_state_dict(self.progress.optimizer)
        return optimizer

    def on_train_epoch_start(self) -> None:
        seeds = np.random.SeedSequence([self.data.seed, self.data.epoch, self.global_rank])
        torch.manual_seed(int(seeds.generate_state(1)[0]))
        self.pairs = [
            [tensor for tensor in (*m.parameters(), *m.buffers()) if tensor.is_floating_point()]
            for m in (self.averaged, self.model)
        ]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        loss = self.model.loss(*batch)
        self.train_losses.append(loss.detach())
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, outputs: object, batch: object, batch_idx: int) -> None:
        per_epoch = self.trainer.num_training_batches
        step = self.data.epoch * per_epoch + batch_idx
        # The average reaches back over a quarter of the steps so far, up to average_epochs.
        memory = max(min(self.options.average_epochs * per_epoch, step / 4), 1)
        if self.options.average_epochs or batch_idx + 1 == per_epoch:
            torch._foreach_lerp_(self.pairs[0], self.pairs[1], 1 / memory)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self.val_losses.append(
            (float(self.averaged.loss(*batch)), float(batch[1].isfinite().sum()))
        )

    def on_train_epoch_end(self) -> None:
        losses, weights = np.transpose(self.val_losses)
        means = (
            float(torch.stack(self.train_losses).mean()),
            float(np.average(losses, weights=weights)),
        )
        train_loss, val_loss = self.trainer.strategy.broadcast(means)
        self.train_losses, self.val_losses = [], []
        progress = self.progress
        progress.curve.append((train_loss, val_loss))
        if progress.epochs_since_best == 0:
            progress.best = copy.deepcopy(self.averaged.state_dict())
        self.trainer.should_stop = progress.finished(self.options)
        self.log("val_loss", val_loss, prog_bar=True, logger=False, sync_dist=True)
        if self.trainer.is_global_zero:
            going_on = not self.trainer.should_stop
            progress.latest = self.state_dict() if going_on else {}
            progress.optimizer = self.trainer.optimizers[0].state_dict() if going_on else {}
            progress.save(self.path)
        if self.on_epoch:
            self.on_epoch(self.data.epoch, train_loss, val_loss)
        self.data.epoch += 1
