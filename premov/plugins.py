"""Finding a dataset or a model by its name, which is also its module's name."""

import importlib
import pkgutil
from typing import Any

from premov.typed import unknown


def find_class(package: str, name: str, kind: str) -> Any:
    """The class in ``package.name`` whose ``name`` is ``name``. No other module is imported."""
    modules = [m.name for m in pkgutil.iter_modules(importlib.import_module(package).__path__)]
    if name in modules and (found := _named_class(package, name)):
        return found
    raise unknown(kind, name, [module for module in modules if _named_class(package, module)])


def _named_class(package: str, name: str) -> type | None:
    members = vars(importlib.import_module(f"{package}.{name}")).values()
    return next((m for m in members if isinstance(m, type) and vars(m).get("name") == name), None)
