"""A user's own ``nn.Module``, named in the settings."""

from typing import Any

from premov.models.base import Shape
from premov.models.external import BuiltNetwork
from premov.plugins import import_class


class Custom(BuiltNetwork):
    """``module`` is an import path like ``my_nets.Tiny``, and ``options`` are its arguments."""

    name = "custom"

    def __init__(self, shape: Shape, *, module: str, options: dict[str, Any] | None = None) -> None:
        super().__init__(shape, import_class(module, "model.module"), options or {})
