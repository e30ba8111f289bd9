"""Adapters that turn a plain window or sequence network into a `Model`.

`as_model` chooses the adapter from the network's output. `custom_network` and `target_network`
build a user's class from the ``model`` settings.
"""

import inspect
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from premov.config.classes import import_class, instantiate
from premov.config.presets import configure
from premov.errors import PremovError
from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import FitReport, Model, TrainNetwork
from premov.models.network_checks import (
    check_no_batch_mixing,
    require_causal,
    require_true_step,
)
from premov.models.regressor import Regressor, is_estimator
from premov.preprocessing.spatial import whitening

_HALF_WHITENING_SAMPLES = 800  # per channel: with this many, the shrinkage is a half
_MIN_CROP = 128  # output samples
_SIZES = ("n_chans", "n_times", "n_outputs")
_LIBRARIES = ("premov", "torch", "braindecode", "einops")


@dataclass(frozen=True, kw_only=True)
class TrainingRecipe:
    """The ``model.recipe`` keys, explained in ``conf/model/premovnet_mlp.yaml``."""

    augment: str
    scale_output_layer: bool


class NetworkAdapter(Model):
    """A plain ``network`` as a `Model`. ``options`` are the settings that built it, if any did.

    With ``trainer.whiten``, the matrix ``whitening`` [channels, channels] comes before the network.
    """

    options: Mapping[str, Any]
    whitening: Tensor | None

    def __init__(self, shape: Shape, network: nn.Module, crop: int = 1) -> None:
        super().__init__(shape, crop=crop)
        self.network = network
        self.register_buffer("whitening", None)
        self.register_load_state_dict_pre_hook(_expect_whitening)

    def whitened(self, x: Tensor) -> Tensor:
        return x if self.whitening is None else self.whitening @ x

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        if data.use_model_recipe:
            data = self.apply_recipe(data)
        if start is not None:
            self.load_state_dict(start.state_dict())
        elif data.whiten and not is_lightning_module(self.network):  # its hooks get raw batches
            self.whitening = _fit_whitening(data.train)
        self.check()
        report = train_network(self, data)
        self.check()  # training can activate a path that the initial weights hid
        return report

    def apply_recipe(self, data: FitData) -> FitData:
        """Initialise the network from ``data``, and return it with the default augmentation."""
        return data


class WindowNetwork(NetworkAdapter):
    """Slides a network that maps [batch, channels, n_times] to [batch, outputs]."""

    recipe: TrainingRecipe | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        # [batch, channels, times] -> [batch x steps, channels, n_times]
        windows = self.whitened(x).unfold(2, self.context, step).transpose(1, 2).flatten(0, 1)
        y = self.network(windows.contiguous())
        return y.reshape(x.size(0), -1, self.shape.n_outputs).transpose(1, 2)

    def check(self) -> None:
        check_no_batch_mixing(self.network, self.shape)

    def apply_recipe(self, data: FitData) -> FitData:
        is_classifier = data.scaling.has_classes
        if self.recipe and self.recipe.scale_output_layer and not is_classifier:
            targets = torch.from_numpy(data.train.targets[data.train.index()]).float()
            *_, output_layer = (layer for layer in self.modules() if isinstance(layer, nn.Linear))
            output_layer.bias.data = targets.mean(0)
            output_layer.weight.data *= targets.std(0)[:, None]
        if data.augment is not None:
            return data
        default = "shift" if is_classifier else "none"
        preset = self.recipe.augment if self.recipe else default
        return replace(data, augment=configure(augment=preset).augment)


class SequenceNetwork(NetworkAdapter):
    """Wraps a causal network that maps [batch, channels, times] to [batch, outputs, times].

    One that does not pad its input lacks the first ``n_lost`` outputs.
    """

    def __init__(self, shape: Shape, network: nn.Module, n_lost: int) -> None:
        super().__init__(shape, network, max(2 * shape.n_times, _MIN_CROP))
        self.n_lost = n_lost
        self.check()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(self.whitened(x).contiguous())[:, :, self.context - 1 - self.n_lost :]

    def check(self) -> None:
        require_causal(self.network, self.shape, finite_memory=True)


class RecurrentNetwork(SequenceNetwork):
    """Wraps a sequence network that has ``step``, and so unlimited memory.

    It needs no context to give an output. In training, each crop starts with no state, and its
    first ``window.lag_ms`` only serve as warm-up.
    """

    reads = "all the earlier EEG of the recording"
    max_cudnn_steps = 2**15  # cuDNN fails beyond 65,535, and a network may pad its input

    def __init__(self, shape: Shape, network: nn.Module) -> None:
        super().__init__(shape, network, 0)
        self.context = 1
        leaves, structure = tree_flatten(require_true_step(network, shape))
        # A template of the state's structure. torch's own TreeSpec warns when it is copied.
        self.blank = tree_unflatten([0] * len(leaves), structure)
        self.leaves = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self.state_size = 1 + sum(leaf.numel() for leaf in leaves)

    @property
    def receptive_field(self) -> int:
        return self.shape.n_times

    def forward(self, x: Tensor) -> Tensor:
        if x.is_cpu or x.size(2) <= self.max_cudnn_steps:
            return super().forward(x)
        # Use torch's own kernels. Chunks would need a `step` that takes more than one sample.
        was_enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
        try:
            return super().forward(x)
        finally:
            torch.backends.cudnn.enabled = was_enabled

    def check(self) -> None:
        require_causal(self.network, self.shape, finite_memory=False)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Compute both a first and a later step, and select one, as an export cannot branch."""
        has_begun, *parts = state.split([1, *(size.numel() for size, _ in self.leaves)])
        leaves = [parts[i].view(size).to(dtype) for i, (size, dtype) in enumerate(self.leaves)]
        previous = tree_unflatten(leaves, tree_flatten(self.blank)[1])
        results = []
        for hidden in (previous, None):
            y, hidden = self.network.step(self.whitened(x), hidden)  # type: ignore[operator]
            tensors = [y, torch.ones_like(has_begun), *tree_flatten(hidden)[0]]
            results.append(torch.cat([part.flatten().to(state.dtype) for part in tensors]))
        selected = torch.where(has_begun > 0, results[0], results[1])
        n_outputs = self.shape.n_outputs
        return selected[:n_outputs].view(1, n_outputs, 1), selected[n_outputs:]


def _fit_whitening(windows: Windows) -> Tensor:
    """Return the ZCA matrix of these trials, whose every output stays close to its own channel.

    Little data gets little whitening, which would amplify weak directions that a network overfits.
    """
    signals = windows.signals()
    n_samples = sum(signal.shape[1] for signal in signals)
    mean = sum(signal.sum(1, dtype=float) for signal in signals) / n_samples
    products = sum(signal.astype(float) @ signal.T for signal in signals) / n_samples
    shrinkage = 1 / (1 + n_samples / len(signals[0]) / _HALF_WHITENING_SAMPLES)
    return torch.tensor(whitening(products - np.outer(mean, mean), shrinkage)).float()


def _expect_whitening(
    model: NetworkAdapter, weights: Mapping[str, Any], prefix: str, *_: Any
) -> None:
    """Make room for a stored whitening, which the ``model`` settings do not tell of."""
    if f"{prefix}whitening" in weights and model.whitening is None:
        model.whitening = torch.empty(model.shape.n_chans, model.shape.n_chans)


def as_model(network: nn.Module, shape: Shape) -> Model:
    """Wrap the network in the adapter that suits the shape of its output."""
    if isinstance(network, Model):
        return network
    output, n = _example_output(network, shape), shape.n_outputs
    size = list(output.shape) if isinstance(output, Tensor) else []
    if size == [2, n]:
        return WindowNetwork(shape, network)
    if len(size) != 3 or size[:2] != [2, n] or size[2] > shape.n_times:
        raise PremovError(
            f"{type(network).__name__} gives {size or type(output).__name__} for an input of "
            f"{[2, shape.n_chans, shape.n_times]}. Make it return one tensor: [batch, {n}] for a "
            f"window, or [batch, {n}, times] for an estimate at every sample."
        )
    if callable(getattr(network, "step", None)):
        return RecurrentNetwork(shape, network)
    return SequenceNetwork(shape, network, shape.n_times - size[2])


def bare_network(model: nn.Module) -> nn.Module:
    """Return the network within an adapter, or else the model itself."""
    return model.network if isinstance(model, NetworkAdapter) else model


def is_whitened(model: nn.Module) -> bool:
    return isinstance(model, NetworkAdapter) and model.whitening is not None


def is_lightning_module(network: nn.Module) -> bool:
    """Recognise one of either package, pytorch_lightning or lightning, and import neither."""
    return any(cls.__name__ == "LightningModule" for cls in type(network).__mro__)


def returns_sequence(network: nn.Module, shape: Shape) -> bool:
    return isinstance(output := _example_output(network, shape), Tensor) and output.dim() == 3


def is_window_network(network: nn.Module, shape: Shape) -> bool:
    """Return whether it maps float32 windows to one tensor [batch, outputs], as a decoder needs."""
    if any(weight.dtype == torch.float64 for weight in network.parameters()):
        return False
    output = _example_output(network, shape)
    return isinstance(output, Tensor) and output.shape == (2, shape.n_outputs)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Run in eval mode without gradients, then restore each layer's mode, which a user may set."""
    modes = {layer: layer.training for layer in network.modules()}
    network.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes.items():
            layer.training = training


def custom_network(shape: Shape, *, module: Any, options: dict[str, Any] | None = None) -> Model:
    """Build ``module``, a class or its path like ``my_nets.Tiny``, with ``options``."""
    return build_network(shape, import_class(module, "model.module"), options or {})


def target_network(shape: Shape, *, _target_: Any, **arguments: Any) -> Model:
    """Build Hydra's ``_target_``. A network that takes ``**kwargs`` gets the three sizes too."""
    cls = import_class(_target_, "model._target_")
    constructor, arguments = cls.__init__, instantiate(arguments, "model")  # type: ignore[misc]
    is_network = issubclass(cls, nn.Module) and not issubclass(cls, Model)
    takes_any = constructor is not nn.Module.__init__ and inspect.getfullargspec(constructor).varkw
    if is_network and takes_any:
        arguments = {name: getattr(shape, name) for name in _SIZES} | arguments
    return build_network(shape, cls, arguments)


def build_network(shape: Shape, cls: type, options: Mapping[str, Any]) -> Model:
    """Build ``cls`` with those of ``n_chans``, ``n_times``, ``n_outputs``, ``sfreq`` it accepts.

    A `Model` is given ``shape``, and a scikit-learn regressor only its ``options``.
    """
    if is_estimator(cls):
        return Regressor(shape, cls, options)
    if not issubclass(cls, nn.Module):
        raise PremovError(
            f"{cls.__name__} is not an nn.Module class or a scikit-learn regressor. Name one as "
            "the model."
        )
    parameters = inspect.signature(cls).parameters
    sizes = {name: getattr(shape, name) for name in (*_SIZES, "sfreq") if name in parameters}
    try:
        if issubclass(cls, Model) and ("shape" in parameters or not sizes):
            return _with_checked_output(cls(shape, **sizes | dict(options)))
        return as_model(cls(**sizes | dict(options)), shape)
    except PremovError:
        raise
    except Exception as error:  # a PremovError lets a search continue with other sizes
        cause = str(error).strip().partition("\n")[0]
        raise PremovError(
            f"{cls.__name__} does not run on {shape.n_chans} channels x {shape.n_times} samples "
            f"({type(error).__name__}: {cause}). Check its code and its arguments, or raise "
            f"window.lag_ms.{_user_traceback(error)}"
        ) from error


def _with_checked_output(model: Model) -> Model:
    """Refuse a user's `Model` whose output does not have the shape that its ``context`` implies."""
    if model.classifier:
        return model
    x = torch.zeros(2, model.shape.n_chans, model.context + 2)
    with evaluating(model):
        size, expected = list(model(x).shape), [2, model.shape.n_outputs, 3]
    if size != expected:
        raise PremovError(
            f"{type(model).__name__} gives {size} for an input of {list(x.shape)}. With a context "
            f"of {model.context}, make it return {expected}: [batch, outputs, times - context + 1]."
        )
    return model


def _example_output(network: nn.Module, shape: Shape) -> object:
    like = next((w for w in network.parameters() if w.is_floating_point()), torch.zeros(0))
    with evaluating(network):
        return network(torch.zeros(2, shape.n_chans, shape.n_times).to(like.device, like.dtype))


def _user_traceback(error: Exception) -> str:
    """Format the part of the traceback that lies in the user's code."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
    ]
    lines = traceback.StackSummary.extract(frames).format()
    return "".join(["\nTraceback (most recent call last):\n", *lines]).rstrip() if lines else ""
