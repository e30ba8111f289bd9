"""Finding a class: one of ours by its name, or a user's by its import path."""

import importlib
import pkgutil
import sys
from pathlib import Path
from typing import Any

from premov.errors import PremovError
from premov.typed import unknown


def find_class(package: str, name: str, kind: str) -> Any:
    """The class in ``package.name`` whose ``name`` is ``name``. No other module is imported."""
    modules = [m.name for m in pkgutil.iter_modules(importlib.import_module(package).__path__)]
    if name in modules and (found := _named_class(package, name)):
        return found
    raise unknown(kind, name, [module for module in modules if _named_class(package, module)])


def import_class(path: str, key: str) -> type:
    """The class at ``path``, such as ``mine.Net``, which the setting ``key`` gave.

    Its module is looked for among the installed packages, and then in the working folder.
    """
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()  # a notebook may have written the file a moment ago
    module, _, name = str(path).rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise PremovError(
            f"Cannot import {key}={path} ({error}). Give file.Class, for a file in the working "
            "folder or an installed package."
        ) from error
    if not isinstance(found, type):
        raise PremovError(f"{key}={path} is not a class. Name one, as file.Class.")
    return found


def _named_class(package: str, name: str) -> type | None:
    members = vars(importlib.import_module(f"{package}.{name}")).values()
    return next((m for m in members if isinstance(m, type) and vars(m).get("name") == name), None)
