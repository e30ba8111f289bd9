"""premov's models, by name, as networks for a Trainer of the user's own."""

from typing import Any

from torch import nn

from premov.errors import PremovError
from premov.models.base import create_model
from premov.presets import configure
from premov.training.datamodule import DataModule


def build_model(model: str | nn.Module, data: DataModule, **options: Any) -> nn.Module:
    """The untrained network ``model=NAME``, sized for ``data``. A module is returned as it is.

    ``options`` are its ``model.*`` keys. It maps [batch, n_chans, n_times] to [batch, n_outputs].
    ``causal_net`` reads a longer past, which it gets from ``trainer.fit(module, datamodule=data)``.
    """
    if isinstance(model, nn.Module):
        return model
    name = "mlr_gradient" if model == "mlr" else model
    chosen = data.settings.model
    if chosen["name"] != name:
        chosen = configure(model=name).model
    fold = data.fold_windows
    network = create_model(chosen | options, fold.shape)
    if network.closed_form:
        raise PremovError(
            f"{model} is solved exactly, so a Trainer has nothing to do. Fit it with "
            'premov.train, or build "mlr" for a linear network.'
        )
    network.solve(fold.divide(fold.train_val(network))[0])
    return network
