"""The little that Lightning's own callbacks and plugins cannot do. Each class says what that is."""

import io
import signal
import threading
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from premov.storage.archives import load_tensors
from premov.storage.files import write_bytes
from premov.training.descent import EpochHook


class LearningCurve(Callback):
    """Each epoch's two losses. A logger's record starts anew when a fit resumes; this goes on."""

    def __init__(self, on_epoch: EpochHook | None) -> None:
        self.on_epoch = on_epoch
        self.losses: list[tuple[float, float]] = []
        self.steps: list[Tensor] = []

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.steps.append(outputs["loss"] * trainer.accumulate_grad_batches)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not self.steps:  # a fit that resumes may end its last epoch again
            return
        train, self.steps = float(torch.stack(self.steps).mean()), []
        val = float(trainer.callback_metrics.get("val/loss", np.nan))
        self.losses.append((train, val))
        if self.on_epoch:
            self.on_epoch(trainer.current_epoch, train, val)

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.losses = state_dict["losses"]


class ExactResume(Callback):
    """A Lightning checkpoint holds no random state, and forgets that training was told to stop."""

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
    """Lightning turns SIGTERM into an exit with status 0, even where submitit would requeue."""

    def __init__(self) -> None:
        self.handler: Any = None

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_start(trainer, module)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


class WarmingAverage(WeightAveraging):
    """It reaches back over a quarter of the steps so far, and over ``epochs`` at most.

    A fixed decay would dwell on the first weights. The update walks both networks, which would slow
    a small one by a quarter, so a long epoch has it only every few steps.
    """

    def __init__(self, epochs: float) -> None:
        super().__init__(multi_avg_fn=self.average)
        self.epochs, self.stride, self.longest = epochs, 1, 1.0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        n_steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        self.stride = int(np.clip(n_steps // 8, 1, 4))
        self.longest = self.epochs * n_steps / self.stride
        assert self._average_model is not None
        self._average_model.to(module.device)  # it was copied before the network was moved

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        return step_idx is not None and step_idx % self.stride == 0

    def average(self, averaged: list[Tensor], current: list[Tensor], n_averaged: Tensor) -> None:
        share = 1 / max(min(self.longest, int(n_averaged) / 4), 1)
        if averaged[0].is_floating_point():
            torch._foreach_lerp_(averaged, current, share)
        else:  # such as a batch norm's count
            torch._foreach_copy_(averaged, current)


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning writes by way of another file system, so a kill can leave half a checkpoint."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(load_tensors(Path(path)))
