"""premov's models, by name, as networks for a Trainer of the user's own."""

import logging
from typing import Any

from torch import nn

from premov.config.presets import configure
from premov.errors import PremovError
from premov.models.adapters import NetworkAdapter
from premov.models.base import FitReport
from premov.models.creation import create_model
from premov.training.datamodule import DataModule


def build_model(model: str | nn.Module, data: DataModule, **options: Any) -> nn.Module:
    """Make an untrained network of the size that the data needs.

    Args:
        model: A name, as in ``model=NAME``. A module of your own is returned as it is.
        data: It gives the sizes, and then serves the batches that this network trains on.
        **options: The network's ``model.*`` keys.
    """
    network = model if isinstance(model, nn.Module) else _named(model, data, options)
    data.cut_for(network)
    return network


def _named(name: str, data: DataModule, options: dict[str, Any]) -> nn.Module:
    preset = "mlr_gradient" if name == "mlr" else name
    chosen = data.settings.model
    if chosen["name"] != preset:
        chosen = configure(model=preset).model
    model = create_model(chosen | options, data.fold_windows.shape)
    if not model.is_trainable():
        raise PremovError(
            f"{name} is solved exactly, so a Trainer has nothing to do. Fit it with "
            'premov.train, or build "mlr" for a linear network.'
        )
    for note in model.notes:
        logging.getLogger("premov").warning("%s: %s", note.item, note.reason)
    model.fit(data.fold_windows.fit_data(model), lambda *_: FitReport())  # all but the descent
    return model.network if isinstance(model, NetworkAdapter) else model
