"""Write a decoder as TorchScript, and open such a file.

A trace records one path through ``forward``. The tracer warns wherever a tensor becomes a Python
value, but sizes are tensors to it too, so a harmless check of a shape draws the same warning as
``if x.abs().max() > 15``. A warning therefore starts a probe, which tells the two apart.
"""

import copy
import io
import logging
import traceback
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.models.base import Model

log = logging.getLogger("premov")

# Operations that turn a tensor into a Python value: those that the tracer warns of, and the rest.
_WARNED = {"__bool__", "__int__", "__index__", "__float__", "__array__", "item", "tolist", "numpy"}
_UNWARNED = {"equal", "allclose"}
# Operations whose result's size depends on values, so that a test of that size is a branch too.
_SELECTIONS = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive"}
_FORCED_VALUES = (0, 10_000, -10_000)  # as booleans too, these take both sides of a test
# Preserved by freezing, besides the description. `predict` checks its input by the last three.
_PRESERVED = (
    *("classifier", "epoch_samples", "valid", "reason", "step", "reset"),
    *("checks", "matrix", "offset"),
)
# If `governor.start` were frozen, each `reset` would reuse one list, which `step` then mutates.
_PRESERVED_FOR_DEVICE = ("moving", "governor.start")


def has_torchscript() -> bool:
    return hasattr(torch.jit, "script")


def require_torchscript(task: str, other_remedy: str) -> None:
    if not has_torchscript():
        raise PremovError(
            f"torch {torch.__version__} cannot {task}: TorchScript was removed in 2.16. Install "
            f'an earlier torch with pip install "torch<2.16", or {other_remedy}.'
        )


def torchscript_bytes(decoder: Decoder, attributes: Iterable[str]) -> bytes:
    """Return the file, in which these ``attributes`` of the decoder can be read."""
    decoder = copy.deepcopy(decoder)
    model = decoder.parts.model
    decoder.predictor.model = trace(model, model.context + (0 if decoder.classifier else 2))  # type: ignore[assignment]
    kept = [*attributes, *_PRESERVED, *(_PRESERVED_FOR_DEVICE if decoder.for_device else ())]
    # Freezing folds batch norms and reparametrised weights, which a live step would redo each time.
    frozen = torch.jit.freeze(torch.jit.script(decoder.eval()), kept)
    buffer = io.BytesIO()
    torch.jit.save(frozen, buffer)
    return buffer.getvalue()


def load_torchscript(path: Path) -> Decoder:
    require_torchscript(
        f"open {path}",
        "give the checkpoint that it was exported from. premov export CHECKPOINT --format pt2 "
        "--streaming writes a file for a host with this torch",
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # TorchScript is deprecated upstream
            module = torch.jit.load(path, map_location="cpu")
    except RuntimeError as error:
        raise PremovError(f"Torch cannot load {path}. Export it again.") from error
    if not hasattr(module, "lookahead_s"):
        raise PremovError(f"{path} is not a premov decoder. Give a file from premov export.")
    return cast(Decoder, module)


@torch.no_grad()
def trace(model: Model, n_times: int) -> torch.jit.ScriptModule:
    """Trace ``model``, possibly modifying it. A network that branches on the EEG is scripted."""
    _silence_trainer(model)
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


def _silence_trainer(model: Model) -> None:
    """Let torch inspect a LightningModule, whose ``trainer`` raises an error until it is set."""
    for layer in model.modules():
        if isinstance(getattr(type(layer), "trainer", None), property):
            layer.trainer = False  # type: ignore[assignment]
            vars(layer).update(log=_no_log, log_dict=_no_log)


def _no_log(*_: object, **__: object) -> None:
    pass


@dataclass
class _Call:
    """What one call did with the tensors that derive from the EEG."""

    operations: list[str] = field(default_factory=list)
    reads: dict[str, str] = field(default_factory=dict)  # conversions to Python, by source line
    selections: list[str] = field(default_factory=list)  # source lines
    output: Tensor = field(default_factory=lambda: torch.zeros(0))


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


def _branches_on_eeg(
    model: Model, inputs: dict[str, tuple[Tensor, ...]], conversions: set[str]
) -> list[str]:
    """Return the source lines that read a value of the EEG and compute differently for another."""
    lines = []
    for name, arguments in inputs.items():
        method = getattr(model, name)
        baseline = _probe(method, arguments)
        for line, conversion in baseline.reads.items():
            if conversion in conversions and _changes_the_result(method, arguments, baseline, line):
                lines.append(line)
    return lines


def _changes_the_result(
    method: Callable[..., Any], arguments: tuple[Tensor, ...], baseline: _Call, line: str
) -> bool:
    """Force other values at ``line``. One that is only logged or asserted changes nothing."""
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
            if forced.operations != baseline.operations or not forced.output.equal(baseline.output):
                return True
    if is_asserted:
        log.warning("The exported file leaves out the check at %s.", line)
    return False


def _probe(
    method: Callable[..., Any], arguments: tuple[Tensor, ...], line: str = "", value: int = 0
) -> _Call:
    """Call ``method``, replacing the first value that is read at ``line`` by ``value``."""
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
