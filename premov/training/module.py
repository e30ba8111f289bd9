"""The LightningModule: the training, validation and test steps, and the optimizer."""

import logging
from collections.abc import Iterable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from premov import compat
from premov.errors import PremovError
from premov.training import optimization
from premov.training.losses import Loss, class_loss, pearson_r

log = logging.getLogger("premov")
Batch = tuple[Tensor, ...]  # x, y and, if the class sets `with_subject`, each example's subject


class DecoderModule(LightningModule):
    """Trains a network on the batches of a `DataModule`. A subclass may override any hook.

    Args:
        network: It maps [batch, channels, times] to [batch, outputs], or to [batch, outputs, times]
            with a loss at every time step.
        loss: It takes predicted and true [samples, n_outputs]. The default is the mean squared
            error, or cross-entropy if the data has classes.
        optimizer: It is called with the weights. The default is ``partial(torch.optim.Adam,
            lr=1e-3)``.
        scheduler: It is called with the optimizer. ``OneCycleLR`` and ``CyclicLR`` step after each
            batch, and others after each epoch, unless it returns Lightning's dictionary with an
            ``interval``.

    Each epoch logs ``train/loss``, ``val/loss`` and ``val/r``, and a test ``test/loss`` and
    ``test/r``. An r is the mean over the targets. With classes, ``accuracy`` takes the place of
    ``r``. A checkpoint holds weights and no code, so ``load_from_checkpoint`` needs ``network=``.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Loss | None = None,
        optimizer: optimization.MakeOptimizer | None = None,
        scheduler: optimization.MakeScheduler | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.loss = _DefaultLoss() if loss is None else loss
        self.classifies = False
        self.make_optimizer = optimizer or _default_optimizer
        self.make_scheduler = scheduler
        self._train_losses: list[Tensor] = []
        self._eval_outputs: list[Batch] = []

    @property
    def has_default_loss(self) -> bool:
        return isinstance(self.loss, _DefaultLoss)

    @property
    def has_default_optimizer(self) -> bool:
        return self.make_optimizer is _default_optimizer

    def setup(self, stage: str) -> None:
        datamodule: Any = getattr(self.trainer, "datamodule", None)
        if hasattr(datamodule, "cut_for"):  # premov's DataModule, or a wrapper of it
            if type(self).forward is DecoderModule.forward or not getattr(datamodule, "is_cut", 0):
                datamodule.cut_for(self.network)
            self.classifies = bool(datamodule.classes)
        if self.classifies and self.has_default_loss:
            self.loss = nn.CrossEntropyLoss()
        has_targets = getattr(datamodule, "has_targets", True)
        if not has_targets and type(self).training_step is DecoderModule.training_step:
            raise PremovError(
                "These recordings have no targets. Set data.targets, or subclass DecoderModule "
                "with a training_step that needs none."
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["state_dict"]
        if self.has_default_loss and any(key.startswith("loss.") for key in stored):
            log.warning("The checkpoint's loss had weights. To restore them, pass loss= too.")
            stored = {key: value for key, value in stored.items() if not key.startswith("loss.")}
        checkpoint["state_dict"] = compat.migrate_state_dict(stored, self.state_dict())

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        loss = batch_loss(self, self.loss, self.classifies, batch)
        self._train_losses.append(loss.detach())  # logging each step would slow a small network
        return loss

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self._eval_outputs.append(drop_nan_targets(self(batch[0]), batch[1]))

    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self._eval_outputs.append(drop_nan_targets(self(batch[0]), batch[1]))

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Predict scaled targets [samples, n_outputs]. `DataModule.decoder` unscales them."""
        return drop_nan_targets(self(batch[0]), batch[1])[0]

    def on_train_epoch_end(self) -> None:
        if self._train_losses:
            self.log("train/loss", torch.stack(self._train_losses).mean(), sync_dist=True)
        self._train_losses = []

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def configure_optimizers(self) -> Any:
        return optimization.configure_optimizers(self, self.make_optimizer, self.make_scheduler)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        optimization.step_scheduler(scheduler, metric)

    def _log_scores(self, stage: str) -> None:
        scores = epoch_scores(stage, self._eval_outputs, self.loss, self.classifies)
        self.log_dict(scores, prog_bar=True, sync_dist=True)
        self._eval_outputs = []


class _DefaultLoss(nn.MSELoss):
    """A class apart, to tell it from a loss that a subclass has assigned."""


def _default_optimizer(weights: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    return torch.optim.Adam(weights)


def batch_loss(
    network: nn.Module, loss: Loss, classifies: bool, batch: Batch, batch_idx: int = 0
) -> Tensor:
    x, y = batch[0], batch[1]
    predicted, true = flatten_outputs(network(x), y)
    if y.dim() == 3:  # the crops of a sequence-to-sequence network
        predicted, true = _replace_nan_targets(predicted, true)
    return class_loss(loss, predicted, true) if classifies else loss(predicted, true)


def epoch_scores(
    stage: str, outputs: list[Batch], loss: Loss, classifies: bool
) -> dict[str, Tensor]:
    """Score all the windows at once: the mean of the batches' r is not the overall r."""
    if not any(len(true) for _, true in outputs):
        return {}
    predicted, true = map(torch.cat, zip(*outputs, strict=True))
    if classifies:
        accuracy = (predicted.argmax(1) == true.argmax(1)).float().mean()
        return {f"{stage}/loss": class_loss(loss, predicted, true), f"{stage}/accuracy": accuracy}
    is_varying = true.amax(0) > true.amin(0)  # r is undefined for a constant target
    r = pearson_r(predicted, true)[is_varying].mean()
    return {f"{stage}/loss": loss(predicted, true), f"{stage}/r": r}


def flatten_outputs(predicted: Tensor, true: Tensor) -> Batch:
    """Reshape both to [samples, n_outputs]. Only a sequence's last outputs have a target."""
    output_shape, crop = list(predicted.shape), true.shape[2] if true.dim() == 3 else 1
    if predicted.dim() == 3 and predicted.shape[2] >= crop:
        predicted = predicted[:, :, -crop:] if true.dim() == 3 else predicted[:, :, -1]
    if predicted.shape != true.shape:  # a loss would broadcast them, and learn nonsense
        raise PremovError(
            f"The network gave {output_shape} for targets of shape {list(true.shape)}. Make it "
            "return [batch, n_outputs], or [batch, n_outputs, times]."
        )
    predicted = predicted.to(true.dtype)
    if true.dim() == 2:
        return predicted, true
    return predicted.mT.flatten(0, 1), true.mT.flatten(0, 1)  # [batch x crop, n_outputs]


def drop_nan_targets(predicted: Tensor, true: Tensor) -> Batch:
    predicted, true = flatten_outputs(predicted, true)
    mask = true[:, 0].isfinite()
    return predicted[mask], true[mask]


def _replace_nan_targets(predicted: Tensor, true: Tensor) -> Batch:
    """Replace rows with NaN targets by valid ones. Masking would force a GPU sync."""
    is_nan = true[:, 0].isnan()
    valid_first = is_nan.byte().argsort(stable=True)
    index = valid_first[torch.arange(len(true), device=true.device) % (~is_nan).sum()]
    return predicted[index], true[index]
