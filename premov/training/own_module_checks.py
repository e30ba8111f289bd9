"""Refuse a key that a user's LightningModule would ignore, and a hook that premov would."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping
from torch import nn

from premov.config.presets import configure, preset_trainer
from premov.config.settings import Settings
from premov.errors import PremovError
from premov.notes import listing
from premov.training.module import DecoderModule


def defined_hooks(module: LightningModule, hooks: Iterable[str]) -> list[str]:
    """Select the hooks that the user's class defines itself."""
    parent = DecoderModule if isinstance(module, DecoderModule) else LightningModule
    return [hook for hook in hooks if getattr(type(module), hook) is not getattr(parent, hook)]


class NothingIgnored(Callback):
    """Watches whether the settings' ``loss``, ``optimizer`` and ``scheduler`` are ever called.

    Whether a hook is overridden would not tell, since it may call ``super()`` or ``self.loss``.
    """

    def __init__(
        self,
        module: LightningModule,
        callbacks: Sequence[Callback],
        defaults: DecoderModule,
        settings: Settings,
    ) -> None:
        self.name, self.adapt_lr = type(module).__name__, settings.adapt.lr
        self.changed_keys = _changed_keys(settings)
        if loaders := defined_hooks(module, ("train_dataloader", "val_dataloader")):
            raise PremovError(
                f"{self.name} defines {listing(loaders)}, but premov serves the batches, to keep "
                "the test trials out. Remove it, and set trainer.batch_size and augment."
            )
        if any(isinstance(callback, EarlyStopping) for callback in callbacks):
            self._refuse("its own EarlyStopping", "trainer.patience")
        if not module.automatic_optimization:  # Lightning then steps no scheduler
            self._refuse("manual optimization", "scheduler")

        self.loss, self.has_used_loss = defaults.loss, False
        self.has_trained = False
        self.optimizer = _Watched(defaults.make_optimizer)
        self.scheduler = _Watched(defaults.make_scheduler) if defaults.make_scheduler else None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if isinstance(self.loss, nn.Module):
            self.loss.register_forward_hook(self._note_loss)
        if self.scheduler and not self.scheduler.was_called:
            self._refuse("its own learning rate schedule", "scheduler")
        if self.optimizer.was_called:
            return
        self._refuse("its own optimizer", "optimizer", "trainer.lr", "trainer.weight_decay")
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        rates = [group.get(key) for group in groups for key in ("lr", "initial_lr", "max_lr")]
        if self.adapt_lr and trainer.global_step == 0 and self.adapt_lr not in rates:
            raise PremovError(
                f"adapt.lr does not reach the optimizer of {self.name}. Make its "
                "configure_optimizers read self.lr or self.hparams.lr, or leave the key out."
            )

    def on_train_batch_end(self, *_: Any) -> None:
        self.has_trained = True  # a resumed fit may end an epoch that has no batch left

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not self.has_used_loss and self.has_trained:
            self._refuse("its own loss", "loss")

    def on_validation_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        if batch_idx or trainer.sanity_checking:
            return
        served, *_ = next(iter(trainer.val_dataloaders))  # type: ignore[arg-type]
        if not served.to(batch[0].device).equal(batch[0]):
            raise PremovError(
                f"A batch hook of {self.name}, such as on_after_batch_transfer, changes the EEG "
                "outside training, and a decoder calls no hook. Move that step into forward, or "
                "put it under if self.trainer.training."
            )

    def _note_loss(self, *_: object) -> None:
        self.has_used_loss = self.has_used_loss or torch.is_grad_enabled()

    def _refuse(self, cause: str, *keys: str) -> None:
        if ignored := [key for key in keys if key in self.changed_keys]:
            raise PremovError(
                f"{self.name} has {cause}, so {listing(ignored)} would do nothing. Leave that out. "
                "To vary it, give the class an argument, and set that under model."
            )


class _Watched:
    """A factory that remembers being called."""

    def __init__(self, make: Callable[..., Any]) -> None:
        self.make, self.was_called = make, False

    def __call__(self, argument: Any) -> Any:
        self.was_called = True
        return self.make(argument)


def _changed_keys(settings: Settings) -> list[str]:
    """List the keys and groups of the optimization that differ from their defaults."""
    defaults, trainer = configure(), preset_trainer(settings)
    groups = [
        group
        for group in ("optimizer", "scheduler", "loss")
        if getattr(settings, group) != getattr(defaults, group)
    ]
    return groups + [
        f"trainer.{key}"
        for key in ("lr", "weight_decay", "patience")
        if getattr(settings.trainer, key) != getattr(trainer, key)
    ]
