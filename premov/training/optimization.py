"""From the ``optimizer``, ``scheduler`` and ``loss`` settings to a `DecoderModule`."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from premov.config.instantiation import instantiate
from premov.config.settings import Settings
from premov.config.typed import require
from premov.errors import PremovError
from premov.training.module import DecoderModule

_FUSABLE = ("torch.optim.AdamW", "torch.optim.Adam")


def configured_module(network: nn.Module, settings: Settings, classifies: bool) -> DecoderModule:
    trainer = settings.trainer
    optimizer = _filled(settings.optimizer, lr=trainer.lr, weight_decay=trainer.weight_decay)
    optimizer.setdefault("lr", trainer.lr)
    if optimizer["_target_"] in _FUSABLE and trainer.precision == "32-true":
        optimizer.setdefault("fused", True)  # a third less time for a small network's step
    scheduler = _filled(settings.scheduler, T_max=trainer.max_epochs)
    loss = settings.loss
    if classifies and loss["name"] == "mse":
        loss = {"_target_": "torch.nn.CrossEntropyLoss"}
    if loss["_target_"] == "torch.nn.HuberLoss":  # which checks this only when it is called
        delta = loss.get("delta", 1)
        is_positive = isinstance(delta, int | float) and delta > 0
        require(is_positive, "loss.delta", delta, "a number above 0")
    module = DecoderModule(
        network,
        loss=instantiate(_filled(loss), "loss"),
        optimizer=instantiate(optimizer | {"_partial_": True}, "optimizer"),
        scheduler=instantiate(scheduler | {"_partial_": True}, "scheduler")
        if "_target_" in scheduler
        else None,
    )
    module.classifies = classifies
    try:
        module.configure_optimizers()
    except (TypeError, ValueError) as error:
        raise PremovError(f"{error}. Check the optimizer and scheduler keys.") from error
    return module


def _filled(options: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """The arguments, with ``defaults`` in place of those that are null."""
    arguments = {key: value for key, value in options.items() if key != "name"}
    return {key: defaults.get(key) if value is None else value for key, value in arguments.items()}
