"""The LightningModule. It says what a step is, and leaves the rest to the Trainer."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from premov.errors import PremovError
from premov.training.losses import pearson_r

Batch = tuple[Tensor, Tensor]


class DecoderModule(LightningModule):
    """Trains a network on the batches of a `DataModule`.

    Args:
        network: It maps [batch, channels, times] to [batch, outputs], or to [batch, outputs, times]
            with a loss at every step.
        loss: It takes predicted and true [windows, outputs]. The default is the mean squared error,
            or cross-entropy if the data has classes.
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
        self._scored: list[Batch] = []

    def setup(self, stage: str) -> None:
        data: Any = getattr(self.trainer, "datamodule", None)
        if hasattr(data, "cut_for"):
            data.cut_for(self.network)
            self.classifies = bool(data.classes)
        if self.classifies and self._has_default_loss:
            self.loss = nn.CrossEntropyLoss()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """In earlier releases, `build_model` gave braindecode's networks inside a wrapper."""
        stored = checkpoint["state_dict"]
        unwrapped = {key.replace("network.network.", "network.", 1): w for key, w in stored.items()}
        if unwrapped.keys() == self.state_dict().keys():
            checkpoint["state_dict"] = unwrapped

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        predicted, true = as_rows(self(batch[0]), batch[1])
        if batch[1].dim() == 3:
            # Known rows stand in for the others. Leaving those out would make a GPU wait.
            unknown = true[:, 0].isnan()
            turns = torch.arange(len(true), device=true.device) % (~unknown).sum()
            rows = unknown.byte().argsort(stable=True)[turns]
            predicted, true = predicted[rows], true[rows]
        loss = self.loss(predicted, true)
        self._train_losses.append(loss.detach())  # logging each step would slow a small network
        return loss

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self._scored.append(known_rows(self(batch[0]), batch[1]))

    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self._scored.append(known_rows(self(batch[0]), batch[1]))

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """The scaled targets [windows, outputs]. `DataModule.decoder` gives them in their units."""
        return known_rows(self(batch[0]), batch[1])[0]

    def on_train_epoch_end(self) -> None:
        if self._train_losses:
            self.log("train/loss", torch.stack(self._train_losses).mean(), sync_dist=True)
        self._train_losses = []
        # Lightning steps a plateau after saving the epoch, so a resumed fit would miss a step.
        scheduler, metrics = self.lr_schedulers(), self.trainer.callback_metrics
        watched = "val/loss" if self.trainer.enable_validation else "train/loss"  # as in a refit
        if isinstance(scheduler, ReduceLROnPlateau) and watched in metrics:
            scheduler.step(metrics[watched])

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
        """Over all the windows at once, since the mean of the batches' r is not the r."""
        if not self._scored:
            return
        predicted, true = map(torch.cat, zip(*self._scored, strict=True))
        self._scored = []
        scores = {f"{stage}/loss": self.loss(predicted, true)}
        if self.classifies:
            scores[f"{stage}/accuracy"] = (predicted.argmax(1) == true.argmax(1)).float().mean()
        else:
            scores[f"{stage}/r"] = pearson_r(predicted, true)[true.amax(0) > true.amin(0)].mean()
        self.log_dict(scores, prog_bar=True, sync_dist=True)


def as_rows(predicted: Tensor, true: Tensor) -> Batch:
    """Both as [windows, outputs]. Of a sequence, only the last estimates have a target."""
    given, rows = list(predicted.shape), true.shape[2] if true.dim() == 3 else 1
    if predicted.dim() == 3 and predicted.shape[2] >= rows:
        predicted = predicted[:, :, -rows:] if true.dim() == 3 else predicted[:, :, -1]
    if predicted.shape != true.shape:  # a loss would broadcast them, and learn nonsense
        raise PremovError(
            f"The network gave {given} for targets of shape {list(true.shape)}. Make it return "
            "[batch, n_outputs], or [batch, n_outputs, times]."
        )
    predicted = predicted.to(true.dtype)
    return (
        (predicted, true)
        if true.dim() == 2
        else (predicted.mT.flatten(0, 1), true.mT.flatten(0, 1))
    )


def known_rows(predicted: Tensor, true: Tensor) -> Batch:
    predicted, true = as_rows(predicted, true)
    known = true[:, 0].isfinite()
    return predicted[known], true[known]
