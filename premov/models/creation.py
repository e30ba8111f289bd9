"""Build a `Model` from the ``model`` settings."""

import contextlib
import inspect
import io
import math
from collections.abc import Callable, Mapping
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import nn

from premov import compat
from premov.config.classes import find_class, import_class
from premov.config.fields import LayerSize
from premov.config.typed import keywords, validated
from premov.errors import PremovError
from premov.folds.windows import Shape
from premov.limits import MAX_ENSEMBLE, MAX_NETWORK_WEIGHTS, require_within
from premov.models.adapters import (
    NetworkAdapter,
    TrainingRecipe,
    WindowNetwork,
    custom_network,
    target_network,
)
from premov.models.base import DELTA_BAND_HZ, Model
from premov.models.braindecode import braindecode_network
from premov.models.ensemble import Ensemble
from premov.models.regressor import FittedRegressor, is_estimator

# A model from outside premov is known by one of these keys. Its ``name`` is only a label.
_EXTERNAL: dict[str, Callable[..., Model]] = {
    "_target_": target_network,
    "module": custom_network,
    "network": braindecode_network,
    "fitted_by": FittedRegressor,
}


def create_model(options: Mapping[str, Any], shape: Shape, ensemble: int = 1) -> Model:
    """Build an unfitted model from its ``name`` and the arguments of its class.

    A closed-form model makes no ``ensemble``, since its members would be identical.
    """
    make = _factory(options)
    if isinstance(make, type) and not issubclass(make, Model):
        model: Model = _window_network(make, compat.model_options(options), shape)
    else:
        model = make(shape, **_arguments(make, options, shape))
    if isinstance(model, NetworkAdapter):
        model.options = options
        ForkingPickler.register(type(model), _reduce_for_spawn)
    if ensemble > 1 and model.is_trainable():
        require_within(ensemble, MAX_ENSEMBLE, "ensemble is", "members", "Lower it.")
        n_weights = ensemble * _count_weights(model)
        cause = f"ensemble={ensemble} has"
        require_within(n_weights, MAX_NETWORK_WEIGHTS, cause, "weights", "Lower it.")
        return Ensemble([model, *(create_model(options, shape) for _ in range(ensemble - 1))])
    return model


def is_classifier(options: Mapping[str, Any], wanted: bool = False) -> bool:
    """Return whether the model classifies: a `Model` declares it, and a network does if wanted."""
    if path := options.get("_target_") or options.get("module"):
        with contextlib.suppress(PremovError):  # building the model says what is wrong
            cls = import_class(path, "model")
            return cls.classifier if issubclass(cls, Model) else wanted and not is_estimator(cls)
    return getattr(_factory(options), "classifier", wanted)


def declared_arguments(options: Any) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of the class that a group of settings configures, if it has one."""
    with contextlib.suppress(PremovError, KeyError, ValueError):
        if not isinstance(options, Mapping):
            return inspect.signature(type(options)).parameters
        path = options.get("_target_") or options.get("module")
        return inspect.signature(import_class(path, "") if path else _factory(options)).parameters
    return {}


def stored_options(options: Mapping[str, Any], model: Model) -> Mapping[str, Any]:
    """Return the settings that rebuild a fitted model. A regressor's layer needs no class."""
    if isinstance(model, FittedRegressor):
        return {"name": options["name"], "fitted_by": model.name}
    return options


def _window_network(cls: type, options: Mapping[str, Any], shape: Shape) -> WindowNetwork:
    """Wrap one of premov's plain networks, such as a PreMovNet, with its training recipe."""
    layers = {key: value for key, value in options.items() if key != "recipe"}
    model = WindowNetwork(shape, cls(shape, **_arguments(cls, layers, shape)))
    model.bands_hz = (DELTA_BAND_HZ,)
    if options.get("recipe") is not None:
        model.recipe = validated(options["recipe"], TrainingRecipe, "model.recipe")
    return model


def _arguments(
    make: Callable[..., Any], options: Mapping[str, Any], shape: Shape
) -> dict[str, Any]:
    """Validate the ``model`` keys against the annotations of ``make``, and the network's size."""
    arguments = {key: value for key, value in options.items() if key != "name"}
    if "_target_" in options:
        return arguments
    arguments = keywords(make, arguments, "model.", sfreq=shape.sfreq)
    size_keys = [
        f"model.{name}"
        for name, parameter in inspect.signature(make).parameters.items()
        if parameter.annotation in (LayerSize, tuple[LayerSize, ...])
    ]
    if size_keys:
        cause = f"With {', '.join(size_keys)} there are"
        remedy = "Choose smaller layers."
        try:
            with torch.device("meta"):  # allocates nothing
                n_weights: float = _count_weights(make(shape, **arguments))
        except RuntimeError:  # a layer's size overflows int64
            n_weights = math.inf
        require_within(n_weights, MAX_NETWORK_WEIGHTS, cause, "weights", remedy)
    return arguments


def _count_weights(network: nn.Module) -> int:
    return sum(weight.numel() for weight in network.parameters())


def _factory(options: Mapping[str, Any]) -> Callable[..., Any]:
    external = [make for key, make in _EXTERNAL.items() if key in options]
    return external[0] if external else find_class("premov.models", options["name"], "model")


def _reduce_for_spawn(model: NetworkAdapter) -> tuple[Callable[..., Model], tuple[Any, ...]]:
    """Pickle the options and weights for DDP, as a parametrised weight (EEGNet's) cannot be."""
    weights = io.BytesIO()  # as bytes, or every process would train the same shared memory
    torch.save(model.state_dict(), weights)
    return _rebuild, (model.options, model.shape, weights.getvalue())


def _rebuild(options: Mapping[str, Any], shape: Shape, weights: bytes) -> Model:
    model = create_model(options, shape)
    model.load_state_dict(torch.load(io.BytesIO(weights), weights_only=True))
    return model
