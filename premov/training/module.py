"""The LightningModule: the training, validation and test steps, and the optimizer."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from premov import compat
from premov.errors import PremovError
from premov.training.losses import pearson_r

Batch = tuple[Tensor, Tensor]


class DecoderModule(LightningModule):
    """Trains a network on the batches of a `DataModule`.

    Args:
        network: It maps [batch, channels, times] to [batch, outputs], or to [batch, outputs, times]
            with a loss at every time step.
        loss: It takes predicted and true [samples, n_outputs]. The default is the mean squared
            error, or cross-entropy if the data has classes.
        optimizer: It is called with the weights. The default is ``partial(torch.optim.Adam,
            lr=1e-3)``.
        scheduler: It is called with the optimizer, and steps once an epoch.

    Each epoch logs ``train/loss``, ``val/loss`` and ``val/r``, and a test ``test/loss`` and
    ``test/r``. An r is the mean over the targets. With classes, ``accuracy`` takes the place of
    ``r``. A checkpoint holds weights and no code, so ``load_from_checkpoint`` needs ``network=``.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[[Iterable[nn.Parameter]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.loss = nn.MSELoss() if loss is None else loss
        self.classifies, self._has_default_loss = False, loss is None
        self.make_optimizer = optimizer or torch.optim.Adam
        self.make_scheduler = scheduler
        self._train_losses: list[Tensor] = []
        self._eval_outputs: list[Batch] = []

    def setup(self, stage: str) -> None:
        datamodule: Any = getattr(self.trainer, "datamodule", None)
        if hasattr(datamodule, "cut_for"):  # premov's DataModule, or a wrapper of it
            datamodule.cut_for(self.network)
            self.classifies = bool(datamodule.classes)
        if self.classifies and self._has_default_loss:
            self.loss = nn.CrossEntropyLoss()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["state_dict"]
        checkpoint["state_dict"] = compat.migrate_state_dict(stored, self.state_dict())

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        x, y = batch[0], batch[1]
        predicted, true = flatten_outputs(self(x), y)
        if y.dim() == 3:  # the crops of a sequence-to-sequence network
            predicted, true = _replace_nan_targets(predicted, true)
        loss = self.loss(predicted, true)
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
        # Lightning steps ReduceLROnPlateau after checkpointing, so a resumed fit would miss a step.
        scheduler, metrics = self.lr_schedulers(), self.trainer.callback_metrics
        monitor = "val/loss" if self.trainer.enable_validation else "train/loss"  # as in a refit
        if isinstance(scheduler, ReduceLROnPlateau) and monitor in metrics:
            scheduler.step(metrics[monitor])

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer([w for w in self.parameters() if w.requires_grad])
        if self.make_scheduler is None:
            return optimizer
        schedule = {"scheduler": self.make_scheduler(optimizer), "monitor": "train/loss"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def _log_scores(self, stage: str) -> None:
        """Score all the windows at once: the mean of the batches' r is not the overall r."""
        if not self._eval_outputs:
            return
        predicted, true = map(torch.cat, zip(*self._eval_outputs, strict=True))
        self._eval_outputs = []
        scores = {f"{stage}/loss": self.loss(predicted, true)}
        if self.classifies:
            scores[f"{stage}/accuracy"] = (predicted.argmax(1) == true.argmax(1)).float().mean()
        else:
            is_varying = true.amax(0) > true.amin(0)  # r is undefined for a constant target
            scores[f"{stage}/r"] = pearson_r(predicted, true)[is_varying].mean()
        self.log_dict(scores, prog_bar=True, sync_dist=True)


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
