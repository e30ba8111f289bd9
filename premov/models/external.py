"""A network from outside premov, built with braindecode's constructor vocabulary."""

import inspect
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import Tensor, nn

from premov.errors import PremovError
from premov.models.base import Model, Shape

_SIZES = ("n_chans", "n_times", "n_outputs")


class ExternalNetwork(Model):
    """Any module that maps [batch, channels, times] to [batch, outputs]."""

    def __init__(self, shape: Shape, network: nn.Module) -> None:
        super().__init__(shape)
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x.contiguous())


class BuiltNetwork(ExternalNetwork):
    """``cls`` gets those of ``n_chans``, ``n_times``, ``n_outputs``, ``sfreq`` that it takes."""

    def __init__(self, shape: Shape, cls: type, options: Mapping[str, Any]) -> None:
        if not issubclass(cls, nn.Module):
            raise PremovError(f"{cls.__name__} is not an nn.Module class. Name one as the model.")
        sizes = {name: getattr(shape, name) for name in self.sizes(cls)}
        build = partial(cls, **{**sizes, **options})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # such as of kernels shrunk to fit the window
                network = build()
                with torch.no_grad():
                    output = network.eval()(torch.zeros(2, shape.n_chans, shape.n_times))
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise PremovError(
                f"{cls.__name__} does not run on {shape.n_chans} channels x {shape.n_times} "
                f"samples ({cause}). Check the model's arguments, or raise window.lag_ms."
            ) from error
        if not isinstance(output, Tensor) or output.shape != (2, shape.n_outputs):
            raise PremovError(
                f"{cls.__name__} gives {getattr(output, 'shape', type(output))} for 2 inputs. "
                f"Make it return one tensor [batch, {shape.n_outputs}]."
            )
        super().__init__(shape, network.train())
        self.build = build
        # A parametrised weight, as EEGNet has, cannot be pickled. So DDP's processes build theirs.
        ForkingPickler.register(type(self), _for_another_process)

    @staticmethod
    def sizes(cls: type) -> list[str]:
        taken = inspect.signature(cls).parameters
        return [name for name in (*_SIZES, "sfreq") if name in taken]


def _for_another_process(model: BuiltNetwork) -> tuple[Callable[..., Model], tuple[Any, ...]]:
    weights = io.BytesIO()  # as bytes, or every process would train the same shared memory
    torch.save(model.state_dict(), weights)
    return _built_again, (model.shape, model.build, weights.getvalue())


def _built_again(shape: Shape, build: Callable[[], nn.Module], weights: bytes) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = ExternalNetwork(shape, build())
    model.load_state_dict(torch.load(io.BytesIO(weights), weights_only=True))
    return model
