"""Train a user's LightningModule by its own hooks, and supply those that it leaves out."""

from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor, nn

from premov.config.settings import Settings
from premov.errors import PremovError
from premov.models.adapters import bare_network, evaluating, is_lightning_module
from premov.models.base import Model
from premov.models.creation import create_model
from premov.notes import Code, Note, listing
from premov.training import optimization
from premov.training.module import Batch, DecoderModule, batch_loss, drop_nan_targets, epoch_scores
from premov.training.own_module_checks import NothingIgnored, defined_hooks

_REPORTED_HOOKS = ("training_step", "validation_step", "configure_optimizers")
_TEST_HOOKS = ("test_step", "on_test_epoch_end", "test_dataloader")
_RATE_NAMES = ("lr", "learning_rate")  # where Lightning's own tuner looks


def own_training(defaults: DecoderModule, settings: Settings) -> "OwnTraining | None":
    """Prepare the user's LightningModule for training, if the network of ``defaults`` is one."""
    network = bare_network(defaults.network)
    if not is_lightning_module(network):
        return None
    name = type(network).__name__
    if not isinstance(network, LightningModule):
        raise PremovError(
            f"{name} is built on the package lightning, whose hooks premov's Trainer cannot call. "
            "Write `import pytorch_lightning as L`: the names are the same."
        )
    if isinstance(network, Model):
        raise PremovError(f"{name} is a Model and a LightningModule. Make it one of the two.")
    return OwnTraining(network, defaults, settings)


class OwnTraining:
    """The user's ``module`` with all its hooks, and the ``callbacks`` that go with it.

    ``defaults`` holds the loss, the optimizer and the scheduler of the settings.
    """

    def __init__(self, module: LightningModule, defaults: DecoderModule, settings: Settings):
        self.module, self.model_options = module, settings.model
        # A refit leaves out their EarlyStopping, so they reach the Trainer through premov.
        own = module.configure_callbacks() or []
        self.own_callbacks = [own] if isinstance(own, Callback) else list(own)
        vars(module)["configure_callbacks"] = list

        check = NothingIgnored(module, self.own_callbacks, defaults, settings)
        self.scores = _MissingScores(module, defaults)
        self.callbacks = [_UnshareWeights(), check, self.scores]
        self.notes = _notes(module, self.own_callbacks)
        _supply_defaults(module, defaults.classifies, check)
        if settings.adapt.lr:
            for holder in (module, module.hparams):
                for name in filter(partial(hasattr, holder), _RATE_NAMES):
                    setattr(holder, name, settings.adapt.lr)

    def load_into(self, model: Model, weights: Mapping[str, Tensor]) -> None:
        """Give ``model`` a new network with these weights, as a checkpoint would rebuild it.

        So nothing that training has attached to the module is deployed.
        """
        with torch.random.fork_rng(devices=[]):
            network = create_model(self.model_options, model.shape).get_submodule("network")
        network.load_state_dict({key: weights[key] for key in network.state_dict()})
        model.network = network
        if not self.scores.is_supplied:  # another process trained it
            return
        self.module.trainer = None
        self.module.cpu().load_state_dict(weights)
        size = (4, model.shape.n_chans, model.shape.n_times)
        x = torch.randn(size, generator=torch.Generator().manual_seed(0))
        with evaluating(network), evaluating(self.module):
            if not network(x).allclose(self.module(x), atol=1e-5, equal_nan=True):
                raise PremovError(
                    f"The forward of {type(network).__name__} depends on more than its "
                    "state_dict, which is all that a decoder keeps. Hold the rest, such as an "
                    "annealed temperature or a random projection, in self.register_buffer."
                )


def _supply_defaults(module: LightningModule, classifies: bool, watched: NothingIgnored) -> None:
    """Give a `DecoderModule` the arguments that it left out, and any other module the hooks."""
    loss, optimizer, scheduler = watched.loss, watched.optimizer, watched.scheduler
    if isinstance(module, DecoderModule):
        module.classifies = classifies
        if module.has_default_loss:
            module.loss = loss
        if module.has_default_optimizer:
            module.make_optimizer = optimizer
        module.make_scheduler = module.make_scheduler or scheduler
        return
    if isinstance(loss, nn.Module):  # so that its weights move and learn
        module.add_module("premov_loss", loss)
    hooks = {
        "training_step": partial(batch_loss, module, loss, classifies),
        "validation_step": _no_step,
        "configure_optimizers": partial(
            optimization.configure_optimizers, module, optimizer, scheduler
        ),
        "lr_scheduler_step": optimization.step_scheduler,
    }
    vars(module).update({name: h for name, h in hooks.items() if not is_overridden(name, module)})


def _no_step(batch: Batch, batch_idx: int) -> None:
    """Stand in for ``validation_step``, without which Lightning would not validate."""


def _notes(module: LightningModule, callbacks: list[Callback]) -> list[Note]:
    used = defined_hooks(module, _REPORTED_HOOKS) + [type(c).__name__ for c in callbacks]
    unused = defined_hooks(module, _TEST_HOOKS)
    notes = [Code.OWN_HOOKS.note(hooks=", ".join(used))] if used else []
    return notes + ([Code.HOOKS_NOT_CALLED.note(hooks=listing(unused))] if unused else [])


class _MissingScores(Callback):
    """Logs ``train/loss``, ``val/loss`` and ``val/r``, each unless the module logs it."""

    def __init__(self, module: LightningModule, defaults: DecoderModule) -> None:
        self.module, self.loss, self.classifies = module, defaults.loss, defaults.classifies
        self.is_supplied: dict[str, bool] = {}  # by the score's name
        self.step_losses: list[Tensor] = []
        self.val_outputs: list[Batch] = []
        # A callback's hooks run before the module's, and would not see what those log.
        vars(module)["on_validation_epoch_end"] = self._end_validation
        vars(module)["on_train_epoch_end"] = self._end_epoch

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if outputs and "loss" in outputs:
            self.step_losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, *_: Any
    ) -> None:
        with trainer.precision_plugin.forward_context():
            self.val_outputs.append(drop_nan_targets(module(batch[0]), batch[1]))

    def _end_validation(self) -> None:
        type(self.module).on_validation_epoch_end(self.module)
        if isinstance(self.loss, nn.Module):
            self.loss.to(self.module.device)
        self._log(epoch_scores("val", self.val_outputs, self.loss, self.classifies))
        self.val_outputs = []

    def _end_epoch(self) -> None:
        type(self.module).on_train_epoch_end(self.module)
        if self.step_losses:
            self._log({"train/loss": torch.stack(self.step_losses).mean()})
        self.step_losses = []

    def _log(self, scores: Mapping[str, Tensor]) -> None:
        logged = self.module.trainer.callback_metrics  # after the first time, ours are there too
        for name, value in scores.items():
            if self.is_supplied.setdefault(name, name not in logged):
                self.module.log(name, value, prog_bar=True, sync_dist=True)


class _UnshareWeights(Callback):
    """Gives each spawned process its own weights, which would otherwise be shared memory."""

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        for tensor in chain(module.parameters(), module.buffers()):
            if tensor.is_cpu and tensor.is_shared():
                tensor.data = tensor.data.clone()
