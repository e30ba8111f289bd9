"""The code that a stored config names. It may be someone else's, so the user must name it too."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from premov.config.classes import import_class, with_class_names
from premov.errors import PremovError
from premov.shell import quoted

# Their classes only compute. A checkpoint callback is the exception: it writes where it is told.
_LIBRARIES = (
    *("torch.nn", "torch.optim", "torch.optim.lr_scheduler", "pytorch_lightning.callbacks"),
    *("braindecode.augmentation", "premov.training.augmentation", "premov.training.losses"),
)


def named_classes(value: Any, key: str = "") -> Iterator[Any]:
    """Every ``_target_`` and ``model.module``, with those among the choices of a search."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from named_classes(item, key if name == "choices" else f"{key}.{name}")
    elif isinstance(value, list | tuple):
        for item in value:
            yield from named_classes(item, key)
    elif key.endswith(("._target_", ".model.module")):
        yield value
    elif "${" in str(value) and not key.startswith((".data.", ".source.", ".adapted_from.")):
        # Hydra would fill it in when it makes the object, and could so make a further _target_.
        raise PremovError(f"{key[1:]} is {value!r}, and premov stores no ${{...}}. Give its value.")


def require_allowed(config: Mapping[str, Any], allow: Collection[str | type], file: str) -> None:
    """Refuse the config in ``file`` if it names other classes than ``allow`` and the libraries'."""
    allowed = with_class_names(list(allow))
    names = dict.fromkeys(str(with_class_names(one)) for one in named_classes(config))
    if others := [name for name in names if name not in allowed and not _is_harmless(name)]:
        flags = " ".join(f"--allow {quoted(name)}" for name in others)
        raise PremovError(
            f"{file} names code that is not part of premov. If you trust it, add {flags}"
        )


def with_classes(value: Any, allow: Collection[str | type]) -> Any:
    """The config with the classes in ``allow`` for their paths. One from a notebook has no file."""
    if isinstance(value, list):
        return [with_classes(item, allow) for item in value]
    if isinstance(value, dict):
        return {key: with_classes(item, allow) for key, item in value.items()}
    return next((one for one in allow if with_class_names(one) == value), value)


def _is_harmless(path: str) -> bool:
    module = path.rpartition(".")[0]
    if module not in _LIBRARIES or "Checkpoint" in path:
        return False
    return import_class(path, "_target_").__module__.startswith(module)  # and not one it imports
