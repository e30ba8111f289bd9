"""A network from outside premov, built with braindecode's constructor vocabulary."""

import inspect
import traceback
from collections.abc import Mapping
from typing import Any

from torch import nn

from premov.config.classes import import_class
from premov.config.instantiation import instantiate
from premov.errors import PremovError
from premov.folds.windows import Shape
from premov.models.adapters import as_model
from premov.models.base import Model

_SIZES = ("n_chans", "n_times", "n_outputs")
_LIBRARIES = ("premov", "torch", "braindecode", "einops")


def custom_network(shape: Shape, *, module: Any, options: dict[str, Any] | None = None) -> Model:
    """``module`` is a class, or its path like ``my_nets.Tiny``. ``options`` are its arguments."""
    return built(shape, import_class(module, "model.module"), options or {})


def target_network(shape: Shape, *, _target_: Any, **arguments: Any) -> Model:
    """The same as Hydra spells it. A class that takes ``**kwargs`` gets the three sizes too."""
    cls = import_class(_target_, "model._target_")
    constructor, arguments = cls.__init__, instantiate(arguments, "model")  # type: ignore[misc]
    if constructor is not nn.Module.__init__ and inspect.getfullargspec(constructor).varkw:
        arguments = {name: getattr(shape, name) for name in _SIZES} | arguments
    return built(shape, cls, arguments)


def built(shape: Shape, cls: type, options: Mapping[str, Any]) -> Model:
    """``cls`` gets those of ``n_chans``, ``n_times``, ``n_outputs``, ``sfreq`` that it takes."""
    if not issubclass(cls, nn.Module):
        raise PremovError(f"{cls.__name__} is not an nn.Module class. Name one as the model.")
    taken = inspect.signature(cls).parameters
    sizes = {name: getattr(shape, name) for name in (*_SIZES, "sfreq") if name in taken}
    try:
        return as_model(cls(**sizes | dict(options)), shape)
    except PremovError:
        raise
    except Exception as error:  # a search may go on with other sizes, so this is no crash
        cause = str(error).strip().partition("\n")[0]
        raise PremovError(
            f"{cls.__name__} does not run on {shape.n_chans} channels x {shape.n_times} samples "
            f"({type(error).__name__}: {cause}). Check its code and its arguments, or raise "
            f"window.lag_ms.{_own_frames(error)}"
        ) from error


def _own_frames(error: Exception) -> str:
    """The part of the traceback that lies in the user's code."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
    ]
    lines = traceback.StackSummary.extract(frames).format()
    return "".join(["\nTraceback (most recent call last):\n", *lines]).rstrip() if lines else ""
