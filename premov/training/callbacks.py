"""The little that Lightning's own callbacks and plugins cannot do. Each class says what that is."""

import io
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from premov.archives import load_tensors
from premov.storage import write_bytes

EpochHook = Callable[[int, float, float], None]
"""Called with the epoch, its training loss and its validation loss."""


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

    Only the update is ours. A fixed decay would dwell on the first weights, and the stock update
    walks both networks at every step, which slows a small one by a tenth.
    """

    def __init__(self, epochs: float) -> None:
        super().__init__()
        self.epochs = epochs

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert self._average_model is not None
        self.averaged, self.current = (
            [t for t in (*network.parameters(), *network.buffers()) if t.is_floating_point()]
            for network in (self._average_model.module, module)
        )

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        longest = self.epochs * trainer.num_training_batches
        seen = trainer.current_epoch * trainer.num_training_batches + batch_idx
        torch._foreach_lerp_(self.averaged, self.current, 1 / max(min(longest, seen / 4), 1))


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning writes by way of another file system, so a kill can leave half a checkpoint."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(load_tensors(Path(path)))
