"""Check that a network streams the same output as it is scored on, by perturbing its input."""

import contextlib
import copy
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from premov.errors import PremovError
from premov.folds.windows import Shape

_N_PERTURBED = (1, 2, 3, 4, 7, 31)  # several, as pooling looks ahead only at some offsets
_EXTRA_CONTEXTS = (64, 256, 1024)  # samples beyond the window, tried to suggest a remedy
_ARTEFACT_SD = 1e4
_STEP = "def step(self, x, state), which returns its output and its next state"


@torch.no_grad()
def check_no_batch_mixing(network: nn.Module, shape: Shape) -> None:
    """Refuse a window network whose output is random, or depends on the rest of its batch."""
    name, network = type(network).__name__, _for_checking(network)
    x = torch.cat([_noise(shape, shape.n_times), 3 * _noise(shape, shape.n_times, seed=1) + 1])
    with torch.random.fork_rng(devices=[]):  # a valid network may draw numbers that it ignores
        if _depends_on_batch(name, network, x):
            raise PremovError(
                f"{name} mixes the windows of a batch: one window's output depends on the "
                "others, so it would stream other rows than it is scored on. Give recurrent "
                "and attention layers batch_first=True, keep batch norm's running statistics, "
                "and take no mean, maximum or softmax over dimension 0."
            )


@torch.no_grad()
def require_causal(network: nn.Module, shape: Shape, finite_memory: bool) -> None:
    """Refuse a non-causal network or, if ``finite_memory``, one that reads beyond its window."""
    name = type(network).__name__
    network = _for_checking(network)
    n = shape.n_times
    x = _noise(shape, 2 * n + 64)
    y = _repeatable_output(name, network, x)
    if y.shape[1] != shape.n_outputs or y.shape[2] <= n + 64:
        raise PremovError(
            f"{name} gives {list(y.shape)} for an input of {list(x.shape)}. Make it return "
            "[batch, outputs, times] with an estimate for every sample, or [batch, outputs]."
        )
    for count in _N_PERTURBED:
        changed = torch.cat([x[..., :-count], -10 * x[..., -count:]], 2)
        if _differ(network(changed)[..., :-count], y[..., :-count], 1e-4):
            raise PremovError(
                f"{name} reads ahead: a later sample changes an earlier estimate, which no live "
                "decoder could do. Make it causal: pad each convolution on the left only, and use "
                "no bidirectional layer, and no mean, pooling or normalisation over time."
            )
    if finite_memory:
        _require_short_memory(name, network, shape, x)


@torch.no_grad()
def require_true_step(network: nn.Module, shape: Shape) -> Any:
    """Refuse a ``step`` that disagrees with ``forward``, and return an example state."""
    name = type(network).__name__
    network = _for_checking(network)
    x = _noise(shape, 12)[:1]
    step: Callable[[Tensor, Any], tuple[Tensor, Any]] = network.step  # type: ignore[assignment]
    state, rows, sizes = None, [], set()
    for sample in x.split(1, 2):
        y, state = step(sample, state)
        rows.append(y.reshape(1, -1, 1))
        sizes.add(tuple(getattr(leaf, "shape", None) for leaf in tree_leaves(state)))
    if len(sizes) > 1 or None in sizes.pop():
        raise PremovError(f"The state of {name}.step must be tensors that keep their size.")
    if _differ(torch.cat(rows, 2), network(x)):
        raise PremovError(
            f"{name}.step, given one sample at a time from the state None, does not give what its "
            "forward gives. Make forward return self.step(x, None)[0]."
        )
    return state


def _depends_on_batch(name: str, network: nn.Module, x: Tensor) -> bool:
    def in_batches_of(size: int) -> Tensor:
        return torch.cat([network(part.clone()).reshape(size, -1) for part in x.split(size)])

    y = _repeatable_output(name, network, x)
    if _differ(in_batches_of(2), y):
        return True
    with contextlib.suppress(AssertionError, ValueError):  # it may refuse such a window
        if _differ(network(torch.cat([x, _ARTEFACT_SD * x[:1]]))[:-1], y):
            return True
    try:
        return _differ(in_batches_of(1), y)
    except (IndexError, RuntimeError, ValueError) as error:
        raise PremovError(
            f"{name} fails on a batch of one window ({error}), which a live step gives it. If it "
            "calls squeeze(), name the dimension, as in squeeze(-1)."
        ) from error


def _repeatable_output(name: str, network: nn.Module, x: Tensor) -> Tensor:
    y = network(x.clone())
    if _differ(network(x.clone()), y):
        raise PremovError(
            f"{name} gives two outputs for one input. Make it random only while self.training is "
            "true, as nn.Dropout is, and let it keep nothing from one call to the next."
        )
    return y


def _require_short_memory(name: str, network: nn.Module, shape: Shape, x: Tensor) -> None:
    """Refuse a receptive field longer than the window, which is all that a live step gets."""

    def suffices(signal: Tensor, n_times: int) -> bool:
        y = network(signal)
        stops = [signal.shape[2] - i for i in (2, 1, 0)]
        windowed = torch.cat([network(signal[..., i - n_times : i])[..., -1:] for i in stops], 2)
        return not _differ(windowed, y[..., -3:])

    # An untrained recurrent layer forgets too fast to detect numerically, but a NaN persists.
    is_recurrent = any(
        isinstance(layer, nn.RNNBase | nn.RNNCellBase) for layer in network.modules()
    )
    if is_recurrent and network(x.index_fill(2, torch.tensor(0), torch.nan))[..., -1].isnan().any():
        raise PremovError(
            f"{name} is recurrent, so it reads farther back than window.lag_ms. Give it {_STEP}. "
            "Its memory then has no limit."
        )
    if suffices(x, shape.n_times):
        return
    remedy = f"Limit what it reads, such as by a banded attention mask, or give it {_STEP}"
    with contextlib.suppress(RuntimeError, IndexError):  # it may take no input that long
        for longest in (shape.n_times + extra for extra in _EXTRA_CONTEXTS):
            if suffices(long := _noise(shape, longest + 64), longest):
                n = bisect_left(range(longest), True, shape.n_times, key=partial(suffices, long))
                remedy = f"Set window.lag_ms to {1000 * (n - 1) / shape.sfreq:g} or more"
                break
    lag_ms = 1000 * (shape.n_times - 1) / shape.sfreq
    raise PremovError(f"{name} reads farther back than window.lag_ms={lag_ms:g}. {remedy}.")


def detached_copy(network: nn.Module) -> nn.Module:
    """Copy a network that may keep tensors from training, whose graphs cannot be copied."""
    kept = tree_leaves([vars(layer) for layer in network.modules()])
    detached = {id(t): t.detach().clone() for t in kept if isinstance(t, Tensor) and not t.is_leaf}
    return copy.deepcopy(network, detached)


def _for_checking(network: nn.Module) -> nn.Module:
    """Return a copy as deployed, with all-zero weights randomised, as they hide what it reads."""
    network = detached_copy(network).cpu().float().eval()
    generator = torch.Generator().manual_seed(0)
    for weight in network.parameters():
        if not weight.any():
            weight.normal_(0, 0.1, generator=generator)
    return network


def _noise(shape: Shape, n_times: int, seed: int = 0) -> Tensor:
    return torch.randn(2, shape.n_chans, n_times, generator=torch.Generator().manual_seed(seed))


def _differ(actual: Tensor, expected: Tensor, fraction: float = 1e-3) -> bool:
    """Compare, allowing this ``fraction`` of the output's standard deviation, and rounding."""
    tolerance = fraction * expected.std() + 1e-5 * expected.abs().max()
    return actual.shape != expected.shape or bool((actual - expected).abs().max() > tolerance)
