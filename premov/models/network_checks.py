"""Whether a network would stream the rows that it is scored on, found by changing its input."""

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

_CHANGED = (1, 2, 3, 4, 7, 31)  # how many samples, since pooling reads ahead only from some places
_LONGER = (64, 256, 1024)  # samples beyond the window, which are tried to name a remedy
_ARTEFACT_SD = 1e4
_STEP = "def step(self, x, state), which returns its output and its next state"


@torch.no_grad()
def require_independent_windows(network: nn.Module, shape: Shape) -> None:
    """Refuse a window network whose output is random, or depends on the rest of its batch."""
    name, network = type(network).__name__, _for_checking(network)
    x = torch.cat([_noise(shape, shape.n_times), 3 * _noise(shape, shape.n_times, seed=1) + 1])
    with torch.random.fork_rng(devices=[]):  # a sound network may draw numbers that it ignores
        if _depends_on_batch(name, network, x):
            raise PremovError(
                f"{name} mixes the windows of a batch: one window's output depends on the "
                "others, so it would stream other rows than it is scored on. Give recurrent "
                "and attention layers batch_first=True, keep batch norm's running statistics, "
                "and take no mean, maximum or softmax over dimension 0."
            )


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


@torch.no_grad()
def require_causal(network: nn.Module, shape: Shape, forgets: bool) -> None:
    """Refuse one that reads ahead or, if it ``forgets``, farther back than its window."""
    name, network, n = type(network).__name__, _for_checking(network), shape.n_times
    x = _noise(shape, 2 * n + 64)
    y = _repeatable_output(name, network, x)
    if y.shape[1] != shape.n_outputs or y.shape[2] <= n + 64:
        raise PremovError(
            f"{name} gives {list(y.shape)} for an input of {list(x.shape)}. Make it return "
            "[batch, outputs, times] with an estimate for every sample, or [batch, outputs]."
        )
    for count in _CHANGED:
        changed = torch.cat([x[..., :-count], -10 * x[..., -count:]], 2)
        if _differ(network(changed)[..., :-count], y[..., :-count], 1e-4):
            raise PremovError(
                f"{name} reads ahead: a later sample changes an earlier estimate, which no live "
                "decoder could do. Make it causal: pad each convolution on the left only, and use "
                "no bidirectional layer, and no mean, pooling or normalisation over time."
            )
    if forgets:
        _require_short_memory(name, network, shape, x)


def _require_short_memory(name: str, network: nn.Module, shape: Shape, x: Tensor) -> None:
    """Live, it is given its last window alone. That must give what the whole recording does."""

    def suffices(signal: Tensor, n_times: int) -> bool:
        y, stops = network(signal), [signal.shape[2] - i for i in (2, 1, 0)]
        alone = torch.cat([network(signal[..., i - n_times : i])[..., -1:] for i in stops], 2)
        return not _differ(alone, y[..., -3:])

    # Untrained, a recurrent layer forgets too fast to tell by numbers. It never forgets a NaN.
    is_recurrent = any(isinstance(one, nn.RNNBase | nn.RNNCellBase) for one in network.modules())
    if is_recurrent and network(x.index_fill(2, torch.tensor(0), torch.nan))[..., -1].isnan().any():
        raise PremovError(
            f"{name} is recurrent, so it reads farther back than window.lag_ms. Give it {_STEP}. "
            "Its memory then has no limit."
        )
    if suffices(x, shape.n_times):
        return
    remedy = f"Limit what it reads, such as by a banded attention mask, or give it {_STEP}"
    with contextlib.suppress(RuntimeError, IndexError):  # it may take no input that long
        for longest in (shape.n_times + extra for extra in _LONGER):
            if suffices(long := _noise(shape, longest + 64), longest):
                n = bisect_left(range(longest), True, shape.n_times, key=partial(suffices, long))
                remedy = f"Set window.lag_ms to {1000 * (n - 1) / shape.sfreq:g} or more"
                break
    lag_ms = 1000 * (shape.n_times - 1) / shape.sfreq
    raise PremovError(f"{name} reads farther back than window.lag_ms={lag_ms:g}. {remedy}.")


@torch.no_grad()
def require_true_step(network: nn.Module, shape: Shape) -> Any:
    """Refuse a ``step`` that does not give what ``forward`` gives. Returns one state."""
    name, network, x = type(network).__name__, _for_checking(network), _noise(shape, 12)[:1]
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


def _for_checking(network: nn.Module) -> nn.Module:
    """A copy as it would be deployed. A layer that starts as zeros would hide what it reads."""
    # A tensor kept from training, such as an auxiliary loss, cannot be copied with its graph.
    kept = (value for layer in network.modules() for value in vars(layer).values())
    detached = {id(t): t.detach().clone() for t in kept if isinstance(t, Tensor) and not t.is_leaf}
    network = copy.deepcopy(network, detached).cpu().float().eval()
    generator = torch.Generator().manual_seed(0)
    for weight in network.parameters():
        if not weight.any():
            weight.normal_(0, 0.1, generator=generator)
    return network


def _noise(shape: Shape, n_times: int, seed: int = 0) -> Tensor:
    return torch.randn(2, shape.n_chans, n_times, generator=torch.Generator().manual_seed(seed))


def _differ(found: Tensor, expected: Tensor, share: float = 1e-3) -> bool:
    """By more than this ``share`` of the output's spread, and by more than rounding."""
    tolerance = share * expected.std() + 1e-5 * expected.abs().max()
    return found.shape != expected.shape or bool((found - expected).abs().max() > tolerance)
