"""Callbacks and a plugin for what Lightning's own cannot do."""

import copy
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor, nn
from torch.serialization import get_unsafe_globals_in_checkpoint
from torch.utils._pytree import tree_map_only

from premov.config.typed import require, unknown
from premov.interrupts import sigterm_restorer
from premov.process import seed_everything
from premov.storage.archives import load_tensors
from premov.storage.files import write_bytes
from premov.training.fit_options import EpochHook, ScoresHook
from premov.training.optimization import is_within, unwrapped_name


class LearningCurve(Callback):
    """Records each epoch's training and validation loss. Unlike a logger, it survives a resume.

    A loss is NaN if the epoch had no validation, or if ``training_step`` returns none.
    """

    def __init__(
        self, on_epoch: EpochHook | None = None, on_scores: ScoresHook | None = None
    ) -> None:
        self.on_epoch, self.on_scores = on_epoch, on_scores
        self.losses: list[tuple[float, float]] = []
        self.step_losses: list[Tensor] = []
        self.val_scores: dict[str, float] = {}
        self.has_trained = False

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.has_trained = True
        if outputs and "loss" in outputs:
            self.step_losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            logged = trainer.callback_metrics
            self.val_scores = {key: float(logged[key]) for key in logged if key.startswith("val/")}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not self.has_trained:  # a resumed fit may end its last epoch again
            return
        train_loss = float(torch.stack(self.step_losses).mean()) if self.step_losses else np.nan
        scores = self.val_scores
        self.losses.append((train_loss, scores.get("val/loss", np.nan)))
        self.step_losses, self.has_trained, self.val_scores = [], False, {}
        if self.on_epoch:
            self.on_epoch(trainer.current_epoch, *self.losses[-1])
        if self.on_scores and scores:
            self.on_scores(trainer.current_epoch, scores)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["curve"] = self.losses

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.losses = checkpoint["curve"]


class ExactResume(Callback):
    """Makes a resumed fit equal an uninterrupted one.

    A Lightning checkpoint holds neither the random state nor ``should_stop``, and it is written
    just before ``ReduceLROnPlateau`` steps. So this seeds each epoch, and stores the other two.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.plateau_metrics: dict[int, float] = {}  # by the scheduler's index

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        for i, metric in self.plateau_metrics.items():
            module.lr_scheduler_step(trainer.lr_scheduler_configs[i].scheduler, metric)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        seeds = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        seed_everything(int(seeds.generate_state(1)[0]))

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["should_stop"] = trainer.should_stop
        checkpoint["plateau_metrics"] = {
            i: float(trainer.callback_metrics[config.monitor])
            for i, config in enumerate(trainer.lr_scheduler_configs)
            if config.reduce_on_plateau
            and config.interval == "epoch"
            and config.monitor in trainer.callback_metrics
            and (trainer.current_epoch + 1) % config.frequency == 0
        }

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        trainer.should_stop = checkpoint["should_stop"]
        self.plateau_metrics = checkpoint["plateau_metrics"]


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


class WarmupWeightAveraging(Callback):
    """Validates and keeps an exponential moving average of the weights, whose horizon grows.

    The horizon is a quarter of the steps so far, up to ``epochs`` epochs: a fixed decay would give
    the initial weights too much influence. Updating at every step would slow a small network by a
    quarter, so a long epoch updates only every few steps.

    Of the buffers, only batch norm's statistics are averaged. Lightning's ``WeightAveraging`` takes
    all or none, and so spoils an attention mask or a queue.
    """

    def __init__(self, epochs: float) -> None:
        self.epochs = epochs
        self.averages: dict[str, Tensor] = {}
        self.n_averaged = self.last_step = 0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        n_steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        self.stride = int(np.clip(n_steps // 8, 1, 4))
        self.max_horizon = self.epochs * n_steps / self.stride
        self.averages = {key: value.to(module.device) for key, value in self.averages.items()}

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step // len(trainer.optimizers)
        if step == self.last_step or (step - 1) % self.stride:
            return
        current = _averaged_tensors(module)
        if not self.averages:
            self.averages = {key: value.detach().clone() for key, value in current.items()}
        horizon = max(min(self.max_horizon, self.n_averaged / 4), 1)  # in updates
        torch._foreach_lerp_(
            list(self.averages.values()), [current[key] for key in self.averages], 1 / horizon
        )
        self.n_averaged, self.last_step = self.n_averaged + 1, step

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._swap(module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._swap(module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._swap(module)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Put the average in the checkpoint's ``state_dict``, and the weights beside it."""
        current = checkpoint["current_model_state"] = checkpoint["state_dict"]
        self._swap(module)
        checkpoint["state_dict"] = copy.deepcopy(current)  # whose tensors are the module's own
        self._swap(module)
        checkpoint["averaging_state"] = self.averages, self.n_averaged, self.last_step

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.averages, self.n_averaged, self.last_step = checkpoint["averaging_state"]
        module.load_state_dict(checkpoint["current_model_state"])

    @torch.no_grad()
    def _swap(self, module: LightningModule) -> None:
        current = _averaged_tensors(module)
        for key, average in self.averages.items():
            weight = current[key].clone()
            current[key].copy_(average)
            average.copy_(weight)


def _averaged_tensors(module: nn.Module) -> dict[str, Tensor]:
    statistics = ("running_mean", "running_var")
    return {
        **{key: weight for key, weight in module.named_parameters() if weight.is_floating_point()},
        **{key: value for key, value in module.named_buffers() if key.endswith(statistics)},
    }


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically, and loads only tensors and plain values.

    Lightning's temporary file may be on another file system, so a kill can truncate a checkpoint.
    One in ``folder`` must load again without unpickling. If a user's module or scheduler stores
    other objects there, it keeps only the weights and the learning curve, and cannot resume.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        is_ours = Path(path).resolve().is_relative_to(self.folder.resolve())
        if is_ours:  # a learning rate from np.cos is a NumPy scalar
            checkpoint = {k: v for k, v in checkpoint.items() if k != "hyper_parameters"}
            for key in checkpoint.keys() & {"optimizer_states", "lr_schedulers"}:
                checkpoint[key] = tree_map_only(np.generic, np.generic.item, checkpoint[key])
        content = _saved(checkpoint)
        if is_ours and (classes := get_unsafe_globals_in_checkpoint(io.BytesIO(content))):
            warnings.warn(
                f"The training state holds {', '.join(sorted(classes))}, which premov does not "
                "unpickle. So this fit starts again if it is interrupted.",
                stacklevel=1,
            )
            content = _saved({key: checkpoint[key] for key in ("state_dict", "curve")})
        write_bytes(Path(path), content)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(load_tensors(Path(path)))


def _saved(checkpoint: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    return buffer.getvalue()


class Freeze(Callback):
    """Freezes the named layers or parameters of ``model``, or of the network that it wraps."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        keys = [unwrapped_name(key) for key in model.state_dict()]
        self.names = names
        for name in names:
            if not any(is_within(key, [name]) for key in keys):
                layers = dict.fromkeys(key.rpartition(".")[0] or key for key in keys)
                raise unknown("layer to freeze called", name, layers)
        trainable = (
            unwrapped_name(key) for key, weight in model.named_parameters() if weight.requires_grad
        )
        has_trainable = not all(is_within(key, names) for key in trainable)
        require(has_trainable, "adapt.freeze", list(names), "fewer layers, so that one can learn")

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Freeze in every process, since a spawned one rebuilds its network."""
        for key, weight in module.named_parameters():
            if is_within(unwrapped_name(key), self.names):
                weight.requires_grad_(False)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        for key, layer in module.named_modules():
            if hasattr(layer, "running_mean") and is_within(unwrapped_name(key), self.names):
                layer.eval()  # or a batch norm would keep updating its running statistics
