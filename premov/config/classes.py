"""Find, import, hash, instantiate and allow the classes that settings name."""

import ast
import contextlib
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from premov.config.typed import unknown
from premov.errors import PremovError
from premov.process import importable
from premov.shell import quoted
from premov.storage.hashes import fingerprint

# A stored config may name their classes without --allow, since those only compute. Checkpoint
# callbacks are the exception: they write to any path that they are given.
_TRUSTED_MODULES = (
    *("torch.nn", "torch.optim", "torch.optim.lr_scheduler", "pytorch_lightning.callbacks"),
    *("braindecode.augmentation", "premov.training.augmentation", "premov.training.losses"),
    *("optuna.samplers", "optuna.pruners"),
)


def find_class(package: str, name: str, kind: str) -> Any:
    """Return the class in ``package`` whose attribute ``name`` is ``name``.

    Only a module whose name is a prefix of it is imported: ``premovnet`` for ``premovnet_mlp``.
    """
    package_path = importlib.import_module(package).__path__
    modules = [module.name for module in pkgutil.iter_modules(package_path)]
    for module in sorted(modules, key=len, reverse=True):
        if f"{name}_".startswith(f"{module}_") and name in _classes_by_name(package, module):
            return _classes_by_name(package, module)[name]
    choices = [choice for module in modules for choice in _classes_by_name(package, module)]
    raise unknown(kind, name, choices)


def import_class(path: str | type, key: str) -> type:
    """Import the class at ``path``, such as ``mine.Net``. Errors name the setting ``key``.

    Installed packages are searched first, and then the working folder. Python callers may give the
    class itself, since a class from a notebook has no file.
    """
    if isinstance(path, type):
        return path
    importlib.invalidate_caches()  # a notebook may have written the file a moment ago
    module, _, name = str(path).rpartition(".")
    try:
        with importable(Path.cwd()):
            cls = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise PremovError(
            f"Cannot import {key}={path} ({error}). Give file.Class, for a file in the working "
            "folder or an installed package."
        ) from error
    if not isinstance(cls, type):
        raise PremovError(f"{key}={path} is not a class. Name one, as file.Class.")
    return cls


def with_class_names(value: Any) -> Any:
    """Replace each class in nested plain values by its import path, so a file can hold them."""
    if isinstance(value, dict):
        return {key: with_class_names(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_class_names(item) for item in value]
    return f"{value.__module__}.{value.__qualname__}" if isinstance(value, type) else value


def code_digest(cls: type) -> str:
    """Hash a class's source, and the definitions that it uses from its file. Ignore comments.

    A class from a notebook has no file, so the bytecode of its methods is hashed instead.
    """
    if statements := _used_statements(cls):
        return fingerprint(sorted(map(ast.unparse, statements)))
    methods = [member for member in vars(cls).values() if inspect.isfunction(member)]
    return fingerprint([_bytecode(method) for method in methods])


def _used_statements(cls: type) -> list[ast.stmt]:
    """Return the top-level statements that define the class and, recursively, what it uses."""
    try:
        statements = ast.parse(inspect.getsource(sys.modules[cls.__module__])).body
    except (OSError, TypeError, KeyError, SyntaxError):
        return []
    names = {cls.__qualname__.partition(".")[0]}
    used: list[ast.stmt] = []
    while True:
        added = [
            statement
            for statement in statements
            if statement not in used and _defined_names(statement) & names
        ]
        if not added:
            return used
        used += added
        for statement in added:
            names |= {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}


def _defined_names(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.ClassDef | ast.FunctionDef):
        return {statement.name}
    if not isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
        return set()
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def _bytecode(value: Any) -> object:
    """Return a method's instructions, constants and defaults, without any memory address."""
    if inspect.isfunction(value):
        return _bytecode((value.__code__, value.__defaults__))
    if inspect.iscode(value):
        return value.co_code, value.co_names, _bytecode(value.co_consts)
    if isinstance(value, tuple):
        return [_bytecode(item) for item in value]
    return value if isinstance(value, int | float | str) else type(value).__name__


def _classes_by_name(package: str, module: str) -> dict[str, type]:
    members = vars(importlib.import_module(f"{package}.{module}")).values()
    named = {str(vars(cls).get("name")): cls for cls in members if isinstance(cls, type)}
    return {name: cls for name, cls in named.items() if f"{name}_".startswith(f"{module}_")}


def instantiate(options: Mapping[str, Any], key: str) -> Any:
    """Instantiate each ``_target_`` with Hydra, even from the working folder.

    Errors name the settings under ``key``.
    """
    paths = list(class_paths(options))
    if not paths:
        return dict(options)
    for path in paths:
        import_class(path, f"{key}._target_")
    import hydra

    try:
        return hydra.utils.instantiate(dict(options), _convert_="all")
    except hydra.errors.InstantiationException as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise PremovError(f"Cannot make {paths[0]} ({cause}). Check the {key} keys.") from error


def outermost_targets(options: Any) -> Iterator[Mapping[str, Any]]:
    """Yield the outermost mappings with a ``_target_``, given as one, as a list or by name."""
    if isinstance(options, Mapping) and "_target_" in options:
        yield options
    elif isinstance(options, Mapping | list):
        for item in options.values() if isinstance(options, Mapping) else options:
            yield from outermost_targets(item)


def class_paths(options: Any) -> Iterator[str]:
    """Yield every ``_target_``, at any depth."""
    if isinstance(options, Mapping):
        if "_target_" in options:
            yield options["_target_"]
        options = list(options.values())
    if isinstance(options, list | tuple):
        for item in options:
            yield from class_paths(item)


def user_classes(model: Mapping[str, Any]) -> list[Any]:
    """List the classes from outside premov, or their paths, in the ``model`` settings."""
    classes = list(class_paths(model))
    if "module" in model:
        classes.append(model["module"])
    return classes


def network_code(model: Mapping[str, Any]) -> dict[str, str]:
    """Return the `code_digest` of each of the user's classes by path, to detect an edit."""
    classes = {}
    for path in user_classes(model):
        with contextlib.suppress(PremovError):  # building the model says what is wrong
            classes[with_class_names(path)] = import_class(path, "model")
    return {
        path: code_digest(cls) for path, cls in classes.items() if not path.startswith("torch.")
    }


def named_classes(value: Any, key: str = "") -> Iterator[Any]:
    """Yield every ``_target_`` and ``model.module``, including the choices of a search space."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from named_classes(item, key if name == "choices" else f"{key}.{name}")
    elif isinstance(value, list | tuple):
        for item in value:
            yield from named_classes(item, key)
    elif key.endswith(("._target_", ".model.module")):
        yield value
    elif "${" in str(value) and not key.startswith((".data.", ".source.", ".adapted_from.")):
        # Hydra resolves an interpolation on instantiating, which could yield an unchecked _target_.
        raise PremovError(f"{key[1:]} is {value!r}, and premov stores no ${{...}}. Give its value.")


def require_allowed(config: Mapping[str, Any], allow: Collection[str | type], file: str) -> None:
    """Refuse the config in ``file`` if it names a class that is neither allowed nor trusted."""
    allowed = with_class_names(list(allow))
    names = dict.fromkeys(str(with_class_names(cls)) for cls in named_classes(config))
    if refused := [name for name in names if name not in allowed and not _is_trusted(name)]:
        flags = " ".join(f"--allow {quoted(name)}" for name in refused)
        raise PremovError(
            f"{file} names code that is not part of premov. If you trust it, add {flags}"
        )


def with_classes(value: Any, allow: Collection[str | type]) -> Any:
    """Replace import paths by the matching classes in ``allow``: a notebook's has no file."""
    if isinstance(value, list):
        return [with_classes(item, allow) for item in value]
    if isinstance(value, dict):
        return {key: with_classes(item, allow) for key, item in value.items()}
    return next((cls for cls in allow if with_class_names(cls) == value), value)


def _is_trusted(path: str) -> bool:
    module = path.rpartition(".")[0]
    if module not in _TRUSTED_MODULES or "Checkpoint" in path:
        return False
    # The module must define the class, and not just import it.
    return import_class(path, "_target_").__module__.startswith(module)
