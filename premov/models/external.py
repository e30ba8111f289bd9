"""A network from outside premov, built with braindecode's constructor vocabulary."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from premov.errors import PremovError
from premov.models.base import Model, Shape


class ExternalNetwork(Model):
    """``build`` gets those of ``n_chans``, ``n_times``, ``n_outputs``, ``sfreq`` that it takes."""

    def __init__(
        self, shape: Shape, build: Callable[..., nn.Module], options: Mapping[str, Any]
    ) -> None:
        super().__init__(shape)
        taken = inspect.signature(build).parameters
        sizes = {
            k: getattr(shape, k) for k in ("n_chans", "n_times", "n_outputs", "sfreq") if k in taken
        }
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # such as of kernels shrunk to fit the window
                self.network = build(**sizes, **options)
                with torch.no_grad():
                    output = self.network.eval()(torch.zeros(2, shape.n_chans, shape.n_times))
        except Exception as error:
            raise PremovError(
                f"{build.__name__} does not run on {shape.n_chans} channels x {shape.n_times} "
                f"samples ({str(error).strip().partition(chr(10))[0]}). Check model.options, or "
                "raise window.lag_ms."
            ) from error
        if not isinstance(output, Tensor) or output.shape != (2, shape.n_outputs):
            raise PremovError(
                f"{build.__name__} gives {getattr(output, 'shape', type(output))} for 2 inputs. "
                f"Make it return one tensor [batch, {shape.n_outputs}]."
            )
        self.train()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x.contiguous())
