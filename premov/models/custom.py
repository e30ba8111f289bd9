"""A user's own ``nn.Module``."""

import importlib
import sys
from pathlib import Path
from typing import Any

from torch import nn

from premov.errors import PremovError
from premov.models.base import Shape
from premov.models.external import ExternalNetwork


class Custom(ExternalNetwork):
    """``module`` is an import path like ``my_nets.Tiny``, and ``options`` are its arguments.

    It is looked for among the installed packages, and then in the working folder.
    """

    name = "custom"

    def __init__(self, shape: Shape, *, module: str, options: dict[str, Any] | None = None) -> None:
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        package, _, name = module.rpartition(".")
        try:
            cls = getattr(importlib.import_module(package), name)
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise PremovError(
                f"Cannot import model.module={module} ({error}). Give file.Class, for a file in "
                "the working folder or an installed package."
            ) from error
        if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
            raise PremovError(f"model.module={module} is not an nn.Module class. Name one.")
        super().__init__(shape, cls, options or {})
