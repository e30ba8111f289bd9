"""Tracing a model for TorchScript without losing a branch that depends on the EEG.

A trace records one path through ``forward``. The tracer warns wherever a tensor becomes a Python
value, but sizes are tensors to it too, so a harmless check of a shape draws the same warning as
``if x.abs().max() > 15``. A warning therefore starts a probe, which tells the two apart.
"""

import logging
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from premov.errors import PremovError
from premov.models.base import Model

log = logging.getLogger("premov")

# Operations that turn a tensor into a Python value: those that the tracer warns of, and the rest.
_WARNED = {"__bool__", "__int__", "__index__", "__float__", "__array__", "item", "tolist", "numpy"}
_UNWARNED = {"equal", "allclose"}
# Operations whose result's size depends on values, so that a test of that size is a branch too.
_SELECTIONS = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive"}
_FORCED_VALUES = (0, 10_000, -10_000)  # as booleans too, these take both sides of a test


@torch.no_grad()
def trace(model: Model, n_times: int) -> torch.jit.ScriptModule:
    """Trace ``model``, which may be changed. A network that branches on the EEG is compiled."""
    x = _noise(model, n_times)
    inputs: dict[str, tuple[Tensor, ...]] = {"forward": (x,)}
    if model.state_size:
        inputs["step"] = (x[..., :1], torch.zeros(model.state_size))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", torch.jit.TracerWarning)
        traced = torch.jit.trace_module(model, inputs, check_trace=False)
    if lines := _branches_on_eeg(model, inputs, _UNWARNED | (_WARNED if caught else set())):
        return _with_compiled_networks(model, inputs, lines[0])
    if caught and (lines := _probe(model.forward, inputs["forward"]).selections):
        return _with_compiled_networks(model, inputs, lines[0])
    if caught and n_times > model.context and not model.state_size:
        _require_any_length(model, traced, caught[0])
    return traced


def _noise(model: Model, n_times: int) -> Tensor:
    return torch.randn(1, model.shape.n_chans, n_times, generator=torch.Generator().manual_seed(0))


def _require_any_length(model: Model, traced: Any, warning: warnings.WarningMessage) -> None:
    """Refuse a trace that has fixed a size. A live step gives one row, and a recording many."""
    for n_rows in (1, 50):
        x = _noise(model, model.context + n_rows - 1)
        expected = model(x)
        try:
            torch.testing.assert_close(traced(x), expected, rtol=1e-3, atol=1e-3)
        except (AssertionError, RuntimeError) as error:
            raise PremovError(
                "The network's trace holds for one size of input only. The tracer warned at line "
                f"{warning.lineno} of {Path(warning.filename).name}. Write x.size(0) for len(x), "
                "and neither branch nor loop on the size of the batch or the length of the input."
            ) from error


def _with_compiled_networks(
    model: Model, inputs: dict[str, tuple[Tensor, ...]], line: str
) -> torch.jit.ScriptModule:
    try:
        for member in model.members():
            member.add_module("network", torch.jit.script(member.get_submodule("network")))
        return torch.jit.trace_module(model, inputs, check_trace=False)
    except Exception as error:
        raise PremovError(
            f"The network branches on the EEG, or takes a number from it, at {line}. A trace "
            "would keep only what one example did there, and torch.jit.script cannot compile the "
            "network. Write that step with tensors alone, such as with torch.where, or use the "
            "checkpoint with premov predict. If the branch only logs, put it under "
            "if self.training."
        ) from error


@dataclass
class _Call:
    """What one call did with the tensors that derive from the EEG."""

    operations: list[str] = field(default_factory=list)
    reads: dict[str, str] = field(default_factory=dict)  # conversions to Python, by source line
    selections: list[str] = field(default_factory=list)  # source lines
    output: Tensor = field(default_factory=lambda: torch.zeros(0))


def _branches_on_eeg(
    model: Model, inputs: dict[str, tuple[Tensor, ...]], conversions: set[str]
) -> list[str]:
    """Return the source lines that read a value of the EEG and compute differently for another."""
    lines = []
    for name, arguments in inputs.items():
        method = getattr(model, name)
        usual = _probe(method, arguments)
        for line, conversion in usual.reads.items():
            if conversion in conversions and _changes_the_result(method, arguments, usual, line):
                lines.append(line)
    return lines


def _changes_the_result(
    method: Callable[..., Any], arguments: tuple[Tensor, ...], usual: _Call, line: str
) -> bool:
    """A value that is only logged does not, and nor does one that is only asserted."""
    is_asserted = False
    for value in _FORCED_VALUES:
        try:
            forced = _probe(method, arguments, line, value)
        except Exception as error:
            statement = traceback.extract_tb(error.__traceback__)[-1].line or ""
            if not statement.startswith(("assert", "raise")):
                return True
            is_asserted = True
        else:
            if forced.operations != usual.operations or not forced.output.equal(usual.output):
                return True
    if is_asserted:
        log.warning("The exported file leaves out the check at %s.", line)
    return False


def _probe(
    method: Callable[..., Any], arguments: tuple[Tensor, ...], line: str = "", value: int = 0
) -> _Call:
    """Call ``method``, and let the first read at ``line`` find ``value``."""
    call = _Call()

    class FromEeg(Tensor):
        """torch gives this type to the result of every operation on one."""

        @classmethod
        def __torch_function__(
            cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            call.operations.append(func.__name__)
            if _selects_by_value(func.__name__, args, FromEeg):
                call.selections.append(_calling_line())
            if func.__name__ in _WARNED | _UNWARNED:
                caller = _calling_line()
                if caller == line and caller not in call.reads:
                    full_like = super().__torch_function__(torch.full_like, types, (args[0], value))
                    args = (full_like, *args[1:])
                call.reads[caller] = func.__name__
            return super().__torch_function__(func, types, args, kwargs)

    output = method(*(argument.clone().as_subclass(FromEeg) for argument in arguments))
    call.output = (output[0] if isinstance(output, tuple) else output).as_subclass(Tensor)
    return call


def _selects_by_value(operation: str, args: Any, from_eeg: type[Tensor]) -> bool:
    if operation == "__getitem__":
        indices = args[1] if isinstance(args[1], tuple) else (args[1],)
        return any(isinstance(index, from_eeg) and index.dtype == torch.bool for index in indices)
    return operation in _SELECTIONS or (operation == "where" and len(args) == 1)


def _calling_line() -> str:
    """Describe the innermost frame that is outside torch and this file."""
    torch_folder = Path(torch.__file__).parent
    for frame in reversed(traceback.extract_stack()):
        if frame.filename != __file__ and not Path(frame.filename).is_relative_to(torch_folder):
            break
    return f"line {frame.lineno} of {Path(frame.filename).name} ({frame.line})"
