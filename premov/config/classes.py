"""Finding a class: one of ours by its name, or a user's by its import path."""

import ast
import importlib
import inspect
import pkgutil
import sys
from pathlib import Path
from typing import Any

from premov.config.typed import unknown
from premov.errors import PremovError
from premov.storage.hashes import fingerprint


def find_class(package: str, name: str, kind: str) -> Any:
    """The class in ``package.name`` whose ``name`` is ``name``. No other module is imported."""
    modules = [m.name for m in pkgutil.iter_modules(importlib.import_module(package).__path__)]
    if name in modules and (found := _named_class(package, name)):
        return found
    raise unknown(kind, name, [module for module in modules if _named_class(package, module)])


def import_class(path: str | type, key: str) -> type:
    """The class at ``path``, such as ``mine.Net``, which the setting ``key`` gave.

    Its module is looked for among the installed packages, and then in the working folder. Python
    callers may give the class itself, as one from a notebook has no file.
    """
    if isinstance(path, type):
        return path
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


def with_class_names(value: Any) -> Any:
    """Plain values as a file can hold them, with each class replaced by its path."""
    if isinstance(value, dict):
        return {key: with_class_names(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_class_names(item) for item in value]
    return f"{value.__module__}.{value.__qualname__}" if isinstance(value, type) else value


def code_digest(cls: type) -> str:
    """A hash of the class's source, and of what it uses from its file. Comments do not count.

    A class from a notebook has no file, so its compiled methods stand in.
    """
    try:
        statements = ast.parse(inspect.getsource(sys.modules[cls.__module__])).body
    except (OSError, TypeError, KeyError, SyntaxError):
        statements = []
    wanted, used = {cls.__qualname__.partition(".")[0]}, list[ast.stmt]()
    while more := [one for one in statements if one not in used and _defines(one) & wanted]:
        used += more
        wanted |= {n.id for one in more for n in ast.walk(one) if isinstance(n, ast.Name)}
    methods = [one for one in vars(cls).values() if inspect.isfunction(one)]
    return fingerprint(sorted(map(ast.unparse, used)) or list(map(_compiled, methods)))


def _defines(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.ClassDef | ast.FunctionDef):
        return {statement.name}
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    is_assignment = isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign)
    return {name.id for name in names if is_assignment and isinstance(name.ctx, ast.Store)}


def _compiled(value: Any) -> object:
    """A method's instructions, constants and defaults, without any address in memory."""
    if inspect.isfunction(value):
        return _compiled((value.__code__, value.__defaults__))
    if inspect.iscode(value):
        return value.co_code, value.co_names, _compiled(value.co_consts)
    if isinstance(value, tuple):
        return [_compiled(item) for item in value]
    return value if isinstance(value, int | float | str) else type(value).__name__


def _named_class(package: str, name: str) -> type | None:
    members = vars(importlib.import_module(f"{package}.{name}")).values()
    return next((m for m in members if isinstance(m, type) and vars(m).get("name") == name), None)
