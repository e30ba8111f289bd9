"""Keeping some of a network's layers as they are, by name."""

from collections.abc import Sequence

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import nn

from premov.config.typed import require, unknown


class Freeze(Callback):
    """A name is that of a layer or a weight of the ``model``, or of the network that it wraps."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        stored = [_own_name(key) for key in model.state_dict()]
        self.names = names
        for name in names:
            if not any(_is_within(key, [name]) for key in stored):
                layers = dict.fromkeys(key.rpartition(".")[0] or key for key in stored)
                raise unknown("layer to freeze called", name, layers)
        learning = (_own_name(key) for key, w in model.named_parameters() if w.requires_grad)
        is_any_left = not all(_is_within(key, names) for key in learning)
        require(is_any_left, "adapt.freeze", list(names), "fewer layers, so that one can learn")

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """In each process, since one that is spawned builds its network anew."""
        for key, weight in module.named_parameters():
            if _is_within(_own_name(key), self.names):
                weight.requires_grad_(False)
        for key, layer in module.named_modules():
            if hasattr(layer, "running_mean") and _is_within(_own_name(key), self.names):
                layer.eval()  # or a batch norm would go on learning its statistics


def _own_name(key: str) -> str:
    while key.startswith("network."):
        key = key.removeprefix("network.")
    return key


def _is_within(key: str, names: Sequence[str]) -> bool:
    return any(f"{key}.".startswith(f"{_own_name(name)}.") for name in names)
