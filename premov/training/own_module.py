"""Train a user's LightningModule by its own hooks, and supply those that it leaves out."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor, nn

from premov.config.presets import configure, preset_trainer
from premov.config.settings import Settings
from premov.errors import PremovError
from premov.models.adapters import NetworkAdapter, evaluating
from premov.models.base import Model
from premov.notes import Code, Note, listing
from premov.training import optimization
from premov.training.module import Batch, DecoderModule, batch_loss, drop_nan_targets, epoch_scores

_LOADER_HOOKS = ("train_dataloader", "val_dataloader")
_TEST_HOOKS = ("test_step", "on_test_epoch_end", "test_dataloader")
_RATE_NAMES = ("lr", "learning_rate")  # where Lightning's own tuner looks


def own_module(model: Model) -> LightningModule | None:
    """Return the user's LightningModule, if the model is one or wraps one."""
    network = model.network if isinstance(model, NetworkAdapter) else model
    if isinstance(network, LightningModule):
        return network
    if any(cls.__name__ == "LightningModule" for cls in type(network).__mro__):
        raise PremovError(
            f"{type(network).__name__} is built on the package lightning, whose hooks premov's "
            "Trainer cannot call. Write `import pytorch_lightning as L`: the names are the same."
        )
    return None


def defines(module: LightningModule, hook: str) -> bool:
    """Return whether the user's class defines a hook itself."""
    parent = DecoderModule if isinstance(module, DecoderModule) else LightningModule
    return getattr(type(module), hook) is not getattr(parent, hook)


def own_training(defaults: DecoderModule, settings: Settings) -> "OwnTraining | None":
    """Prepare the user's LightningModule for training, if the network of ``defaults`` is one."""
    assert isinstance(defaults.network, Model)
    own = own_module(defaults.network)
    return None if own is None else OwnTraining(own, defaults, settings)


def _notes(module: LightningModule) -> list[Note]:
    hooks = ("training_step", "validation_step", "configure_optimizers")
    used, unused = (
        [hook for hook in names if defines(module, hook)] for names in (hooks, _TEST_HOOKS)
    )
    notes = [Code.OWN_HOOKS.note(hooks=", ".join(used))] if used else []
    return notes + ([Code.HOOKS_NOT_CALLED.note(hooks=listing(unused))] if unused else [])


class OwnTraining(Callback):
    """Prepares a copy of the user's module for ``Trainer.fit``, as `module`, and watches over it.

    The copy takes what training attaches, so the model that is deployed gets only the weights.
    ``defaults`` holds the loss, the optimizer and the scheduler of the settings.
    """

    def __init__(self, own: LightningModule, defaults: DecoderModule, settings: Settings) -> None:
        self.name, self.notes = type(own).__name__, _notes(own)
        if loaders := [hook for hook in _LOADER_HOOKS if defines(own, hook)]:
            raise PremovError(
                f"{self.name} defines {listing(loaders)}, but premov serves the batches, to keep "
                "the test trials out. Remove it, and set trainer.batch_size and augment."
            )
        # Copied together, since parameter groups name the module's layers.
        self.module, make_optimizer = copy.deepcopy((own, defaults.make_optimizer))
        self.loss, self.classifies = defaults.loss, defaults.classifies
        self.make_optimizer = _Watched(make_optimizer)
        self.make_scheduler = defaults.make_scheduler and _Watched(defaults.make_scheduler)
        self.changed_keys, self.adapt_lr = _changed_keys(settings), settings.adapt.lr
        self.has_used_loss = False
        self.is_supplied: dict[str, bool] = {}  # by the name of a metric
        self.step_losses: list[Tensor] = []
        self.val_outputs: list[Batch] = []

        if isinstance(self.module, DecoderModule):
            self._fill_in_arguments(self.module)
        else:
            self._fill_in_hooks(self.module)
        if self.adapt_lr:
            for holder in (self.module, self.module.hparams):
                for name in _RATE_NAMES:
                    if hasattr(holder, name):
                        setattr(holder, name, self.adapt_lr)
        # These go to the Trainer with those of the settings, so that a refit can leave some out.
        self.callbacks = self.module.configure_callbacks()
        # A callback's own hooks would run before the module's, and not see what those log.
        vars(self.module).update(
            configure_callbacks=list,
            on_validation_epoch_end=self._end_validation,
            on_train_epoch_end=self._end_epoch,
        )

    def _fill_in_arguments(self, module: DecoderModule) -> None:
        module.classifies = self.classifies
        if module.has_default_loss:
            module.loss, module.has_default_loss = self.loss, False
        if module.has_default_optimizer:
            module.make_optimizer = self.make_optimizer
        module.make_scheduler = module.make_scheduler or self.make_scheduler

    def _fill_in_hooks(self, module: LightningModule) -> None:
        if isinstance(self.loss, nn.Module):  # so that its weights move and learn
            module.add_module("premov_loss", self.loss)
        hooks = {
            "training_step": partial(batch_loss, module, self.loss, self.classifies),
            "validation_step": _no_step,
            "configure_optimizers": partial(
                optimization.configure_optimizers, module, self.make_optimizer, self.make_scheduler
            ),
            "lr_scheduler_step": optimization.step_scheduler,
        }
        for name, hook in hooks.items():
            if not is_overridden(name, module):
                setattr(module, name, hook)

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Unshare the weights, which all spawned processes would otherwise train at once."""
        for tensor in chain(module.parameters(), module.buffers()):
            if tensor.is_shared() and tensor.is_cpu:
                tensor.data = tensor.data.clone()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if isinstance(self.loss, nn.Module):
            self.loss.to(module.device).register_forward_hook(self._note_loss)
        if self.make_scheduler and not self.make_scheduler.was_called:
            self._refuse_keys(["scheduler"], "learning rate schedule")
        if self.make_optimizer.was_called:
            return
        self._refuse_keys(["optimizer", "trainer.lr", "trainer.weight_decay"], "optimizer")
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        rates = [group.get(key) for group in groups for key in ("lr", "initial_lr", "max_lr")]
        if self.adapt_lr and trainer.global_step == 0 and self.adapt_lr not in rates:
            raise PremovError(
                f"adapt.lr does not reach the optimizer of {self.name}. Make its "
                "configure_optimizers read self.lr or self.hparams.lr, or leave the key out."
            )

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if outputs and "loss" in outputs:
            self.step_losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.sanity_checking or self.has_used_loss):
            self._refuse_keys(["loss"], "loss")

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, *_: Any
    ) -> None:
        with trainer.precision_plugin.forward_context():
            self.val_outputs.append(drop_nan_targets(module(batch[0]), batch[1]))

    def _end_validation(self) -> None:
        type(self.module).on_validation_epoch_end(self.module)
        self._log_missing(epoch_scores("val", self.val_outputs, self.loss, self.classifies))
        self.val_outputs = []

    def _end_epoch(self) -> None:
        type(self.module).on_train_epoch_end(self.module)
        if self.step_losses:
            self._log_missing({"train/loss": torch.stack(self.step_losses).mean()})
        self.step_losses = []

    def _log_missing(self, scores: Mapping[str, Tensor]) -> None:
        """Log each score that the module had not logged itself, when it was first due."""
        for name, value in scores.items():
            if self.is_supplied.setdefault(name, name not in self.module.trainer.callback_metrics):
                self.module.log(name, value, prog_bar=True, sync_dist=True)

    def _note_loss(self, *_: object) -> None:
        self.has_used_loss = self.has_used_loss or torch.is_grad_enabled()

    def _refuse_keys(self, keys: list[str], what: str) -> None:
        if ignored := [key for key in keys if key in self.changed_keys]:
            raise PremovError(
                f"{self.name} has its own {what}, so {listing(ignored)} would do nothing. Leave "
                "that out. To vary it, give the class an argument, and set that under model."
            )

    def load_into(self, model: Model, weights: Mapping[str, Tensor]) -> None:
        """Give the user's module the trained weights, less those that only training had."""
        own = own_module(model)
        assert own is not None
        own.load_state_dict({key: weights[key] for key in own.state_dict()})
        if not self.is_supplied:  # another process trained it
            return
        self.module.cpu().load_state_dict(weights)
        shape = (4, model.shape.n_chans, model.shape.n_times)
        x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        with evaluating(own), evaluating(self.module):
            if not own(x).allclose(self.module(x), atol=1e-5, equal_nan=True):
                raise PremovError(
                    f"Training changed the forward of {self.name} by more than its state_dict, "
                    "which is all that a decoder keeps. Hold what changes, such as an annealed "
                    "temperature, in self.register_buffer."
                )


class _Watched:
    """A factory that remembers being called, which shows that its settings were used."""

    def __init__(self, make: Callable[..., Any]) -> None:
        self.make, self.was_called = make, False

    def __call__(self, argument: Any) -> Any:
        self.was_called = True
        return self.make(argument)


def _no_step(batch: Batch, batch_idx: int) -> None:
    """Stand in for ``validation_step``, without which Lightning would not validate."""


def _changed_keys(settings: Settings) -> list[str]:
    """List the keys and groups of the optimization that differ from their defaults."""
    defaults, trainer = configure(), preset_trainer(settings)
    keys = [
        group
        for group in ("optimizer", "scheduler", "loss")
        if getattr(settings, group) != getattr(defaults, group)
    ]
    return keys + [
        f"trainer.{key}"
        for key in ("lr", "weight_decay")
        if getattr(settings.trainer, key) != getattr(trainer, key)
    ]
