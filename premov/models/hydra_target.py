"""A user's own ``nn.Module``, as Hydra spells it."""

import inspect
from typing import Any

from torch import nn

from premov.instantiation import instantiate
from premov.models.base import Shape
from premov.models.external import BuiltNetwork
from premov.plugins import import_class


class HydraTarget(BuiltNetwork):
    """``_target_`` is an import path like ``mine.Net``, and the other keys are its arguments."""

    name = "hydra_target"

    def __init__(self, shape: Shape, *, _target_: str, **arguments: Any) -> None:
        cls = import_class(_target_, "model._target_")
        super().__init__(shape, cls, instantiate(arguments, "model"))

    @staticmethod
    def sizes(cls: type) -> list[str]:
        """A class that takes ``**kwargs`` gets the three sizes too."""
        sizes = BuiltNetwork.sizes(cls)
        constructor = cls.__init__  # type: ignore[misc]
        if constructor is not nn.Module.__init__ and inspect.getfullargspec(constructor).varkw:
            return list({*sizes, "n_chans", "n_times", "n_outputs"})
        return sizes
