"""A plain network of either kind, as a `Model`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from premov.config.presets import configure
from premov.errors import PremovError
from premov.folds.windows import FitData, Shape
from premov.models.base import Descend, FitReport, Model
from premov.models.network_checks import (
    require_causal,
    require_independent_windows,
    require_true_step,
)

_SHORTEST_CROP = 128  # estimates


class NetworkAdapter(Model):
    """``options`` are the settings that built the ``network``, if any did."""

    options: Mapping[str, Any]

    def __init__(self, shape: Shape, network: nn.Module, crop: int = 1) -> None:
        super().__init__(shape, crop=crop)
        self.network = network

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        self.check()
        report = super().fit(data, descend, start)
        self.check()  # training can bring out a path that the first weights hid
        return report


class WindowNetwork(NetworkAdapter):
    """Slides a network that maps [batch, channels, n_times] to [batch, outputs]."""

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        # [batch, channels, times] -> [batch x steps, channels, n_times]
        y = self.network(x.unfold(2, self.context, step).transpose(1, 2).flatten(0, 1).contiguous())
        return y.reshape(x.size(0), -1, self.shape.n_outputs).transpose(1, 2)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        if data.augment is None and not data.as_published:
            data = replace(data, augment=configure(augment=self.default_augment(data)).augment)
        return super().fit(data, descend, start)

    def check(self) -> None:
        require_independent_windows(self.network, self.shape)

    def default_augment(self, data: FitData) -> str:
        return "shift" if data.scaling.has_classes else "none"


class SequenceNetwork(NetworkAdapter):
    """Wraps a causal network that maps [batch, channels, times] to [batch, outputs, times].

    One that does not pad its input gives ``n_lost`` fewer estimates, which are the first.
    """

    def __init__(self, shape: Shape, network: nn.Module, n_lost: int) -> None:
        super().__init__(shape, network, max(2 * shape.n_times, _SHORTEST_CROP))
        self.n_lost = n_lost
        self.check()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x.contiguous())[:, :, self.context - 1 - self.n_lost :]

    def check(self) -> None:
        require_causal(self.network, self.shape, forgets=True)


class RecurrentNetwork(SequenceNetwork):
    """Wraps a sequence network with ``step``, which remembers all since the recording began.

    It needs no past to give an estimate. In training, each crop starts with no state, and its first
    ``window.lag_ms`` only warm that up.
    """

    reads = "all the earlier EEG of the recording"

    def __init__(self, shape: Shape, network: nn.Module) -> None:
        super().__init__(shape, network, 0)
        self.context = 1
        leaves, structure = tree_flatten(require_true_step(network, shape))
        # A state of the same form. torch's own description of it warns when it is copied.
        self.blank = tree_unflatten([0] * len(leaves), structure)
        self.leaves = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self.state_size = 1 + sum(leaf.numel() for leaf in leaves)

    @property
    def reach(self) -> int:
        return self.shape.n_times

    def check(self) -> None:
        require_causal(self.network, self.shape, forgets=False)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """An export cannot branch, so this takes both a first and a later step, and keeps one."""
        has_begun, *parts = state.split([1, *(size.numel() for size, _ in self.leaves)])
        leaves = [parts[i].view(size).to(dtype) for i, (size, dtype) in enumerate(self.leaves)]
        both = []
        for own in (tree_unflatten(leaves, tree_flatten(self.blank)[1]), None):
            y, own = self.network.step(x, own)  # type: ignore[operator]
            each = [y, torch.ones_like(has_begun), *tree_flatten(own)[0]]
            both.append(torch.cat([part.flatten().to(state.dtype) for part in each]))
        kept, n = torch.where(has_begun > 0, both[0], both[1]), self.shape.n_outputs
        return kept[:n].view(1, n, 1), kept[n:]


def as_model(network: nn.Module, shape: Shape) -> Model:
    """The adapter that suits the network's output."""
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


def gives_sequence(network: nn.Module, shape: Shape) -> bool:
    return isinstance(output := _example_output(network, shape), Tensor) and output.dim() == 3


def is_window_network(network: nn.Module, shape: Shape) -> bool:
    """Whether it maps float32 windows to one tensor [batch, outputs], as a decoder needs."""
    if any(weight.dtype == torch.float64 for weight in network.parameters()):
        return False
    output = _example_output(network, shape)
    return isinstance(output, Tensor) and output.shape == (2, shape.n_outputs)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Afterwards each layer trains or not as before, since a user may have frozen some."""
    modes = {layer: layer.training for layer in network.modules()}
    network.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes.items():
            layer.training = training


def _example_output(network: nn.Module, shape: Shape) -> object:
    like = next((w for w in network.parameters() if w.is_floating_point()), torch.zeros(0))
    with evaluating(network):
        return network(torch.zeros(2, shape.n_chans, shape.n_times).to(like.device, like.dtype))
