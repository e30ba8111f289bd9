"""From the ``model`` settings to a `Model`."""

import io
from collections.abc import Callable, Mapping
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import nn

from premov.config.classes import find_class
from premov.config.typed import keywords
from premov.folds.windows import Shape
from premov.limits import MAX_ENSEMBLE, MAX_NETWORK_WEIGHTS, require_within
from premov.models.adapters import NetworkAdapter
from premov.models.base import Model
from premov.models.braindecode import braindecode_network
from premov.models.ensemble import Ensemble
from premov.models.external import custom_network, target_network
from premov.models.slow_recipe import SlowPotentialNetwork

# A network from outside premov is known by one of these keys. Its ``name`` is only a label.
_EXTERNAL: dict[str, Callable[..., Model]] = {
    "_target_": target_network,
    "module": custom_network,
    "network": braindecode_network,
}


def create_model(options: Mapping[str, Any], shape: Shape, ensemble: int = 1) -> Model:
    """An unfitted model. ``options`` are a ``name``, and the arguments of its class.

    A model that is solved exactly makes no ``ensemble``, since its members would be the same.
    """
    make, arguments = _maker(options), {k: v for k, v in options.items() if k != "name"}
    if "_target_" not in options:
        arguments = keywords(make, arguments, "model.")
    model = make(shape, **arguments)
    if not isinstance(model, Model):
        model = SlowPotentialNetwork(shape, model)
    if isinstance(model, NetworkAdapter):
        model.options = options
        ForkingPickler.register(type(model), _for_another_process)
    if ensemble > 1 and model.is_trainable():
        require_within(ensemble, MAX_ENSEMBLE, "ensemble is", "members", "Lower it.")
        n_weights = ensemble * sum(weight.numel() for weight in model.parameters())
        require_within(
            n_weights, MAX_NETWORK_WEIGHTS, f"ensemble={ensemble} has", "weights", "Lower it."
        )
        return Ensemble([model, *(create_model(options, shape) for _ in range(ensemble - 1))])
    return model


def is_classifier(options: Mapping[str, Any], wanted: bool = False) -> bool:
    """A plain network classifies if that is ``wanted``. A `Model` says so itself."""
    return getattr(_maker(options), "classifier", wanted)


def _maker(options: Mapping[str, Any]) -> Callable[..., nn.Module]:
    external = [make for key, make in _EXTERNAL.items() if key in options]
    return external[0] if external else find_class("premov.models", options["name"], "model")


def _for_another_process(model: NetworkAdapter) -> tuple[Callable[..., Model], tuple[Any, ...]]:
    """A parametrised weight, as EEGNet has, cannot be pickled. So DDP's processes build theirs."""
    weights = io.BytesIO()  # as bytes, or every process would train the same shared memory
    torch.save(model.state_dict(), weights)
    return _built_again, (model.options, model.shape, weights.getvalue())


def _built_again(options: Mapping[str, Any], shape: Shape, weights: bytes) -> Model:
    model = create_model(options, shape)
    model.load_state_dict(torch.load(io.BytesIO(weights), weights_only=True))
    return model
