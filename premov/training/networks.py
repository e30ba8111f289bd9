"""Build premov's models by name, as networks for the user's own Trainer."""

import logging
from dataclasses import replace
from typing import Any

from torch import nn

from premov.config.presets import configure
from premov.errors import PremovError
from premov.models.adapters import NetworkAdapter
from premov.models.base import FitReport
from premov.models.creation import create_model
from premov.training.datamodule import DataModule

log = logging.getLogger("premov")


def build_model(model: str | nn.Module, data: DataModule, **options: Any) -> nn.Module:
    """Build an untrained network of the size that the data needs.

    Args:
        model: A name, as in ``model=NAME``. A module of your own is returned as it is.
        data: The DataModule, which gives the sizes. It is then set to serve this network's batches.
        **options: The network's ``model.*`` keys.
    """
    network = model if isinstance(model, nn.Module) else _build_named(model, data, options)
    data.cut_for(network)
    return network


def _build_named(name: str, data: DataModule, options: dict[str, Any]) -> nn.Module:
    preset = "mlr_gradient" if name == "mlr" else name
    model_config = data.settings.model
    if model_config["name"] != preset:
        model_config = configure(model=preset).model
    model = create_model(model_config | options, data.fold_windows.shape)
    if not model.is_trainable():
        raise PremovError(
            f"{name} is solved exactly, so a Trainer has nothing to do. Fit it with "
            'premov.train, or build "mlr" for a linear network.'
        )
    for note in model.notes:
        log.warning("%s: %s", note.item, note.reason)
    # Run the model's data-dependent initialisation, and skip its training.
    fit_data = data.fold_windows.fit_data(model)
    if not data.has_targets:  # the recipe would scale the output layer to a constant placeholder
        fit_data = replace(fit_data, use_model_recipe=False)
    model.fit(fit_data, lambda *_: FitReport())
    network = model.network if isinstance(model, NetworkAdapter) else model
    vars(network)["model_options"] = model_config | options  # for `DataModule.decoder`
    return network
