"""Files that run without premov: TorchScript, ONNX, and ``torch.export`` for whole recordings."""

import copy
import io
import json
import logging
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

from premov.config.typed import unknown
from premov.deploy.decoder import Decoder
from premov.deploy.export_check import (
    Reloaded,
    eeg_like_noise,
    largest_difference,
    run_streamed,
    run_whole,
)
from premov.deploy.onnx_file import onnx_bytes, require_onnx, run_onnx
from premov.errors import PremovError
from premov.storage.files import refuse_to_overwrite, write_bytes

log = logging.getLogger("premov")

_TOLERANCE = 1e-3  # of the outputs' size; float32 networks differ by rounding between batch sizes
_DESCRIPTION = (
    "channels",
    "sfreq",
    "targets",
    "units",
    "output_sfreq",
    "lookahead_s",
    "simulated",
    "rest_tested",
    "warning",
    "rename",
)
_LIMITS = ("low", "high", "max_speed")
_UNSUPPORTED = (
    "Torch does not support TorchScript on Python 3.14 or later. Export the same checkpoint with "
    "Python 3.11 to 3.13, or use --format onnx for a decoder with no look-ahead, or --format pt2, "
    "which cannot stream and cannot hold a device's decoder."
)


def export(
    decoder: Decoder,
    out: Path | str,
    format: Literal["torchscript", "onnx", "pt2"] = "torchscript",
    force: bool = False,
) -> float:
    """Write a decoder as one file that runs without premov.

    Args:
        decoder: The trained decoder, as from `load_decoder`.
        out: The file to write.
        format: ``torchscript`` decodes recordings and streams. ``onnx`` is one streaming step, for
            a regression with no look-ahead. ``pt2`` cannot stream.
        force: Whether to replace a file that exists.

    Returns:
        The largest difference on a test signal, as a share of the outputs' size.

    The file is written only once it has been loaded again, and has given the decoder's outputs.
    """
    if not isinstance(decoder, Decoder):
        raise PremovError(
            f"export takes a Decoder, not a {type(decoder).__name__}. Get one from "
            "premov.load_decoder(run_folder), or from data.decoder(module)."
        )
    refuse_to_overwrite(Path(out), force)
    _require_format(decoder, format)
    unsupported = format == "torchscript" and sys.version_info >= (3, 14)
    decoder = copy.deepcopy(decoder).cpu()  # the caller's may be in the middle of a stream
    decoder.reset()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of deprecation and tracing; the comparison is the check
        try:
            content, reloaded = _WRITERS[format](decoder)
            error = largest_difference(decoder, reloaded, format == "onnx" or decoder.for_device)
        except Exception as failure:
            cause = str(failure).strip().partition("\n")[0]
            if cause.endswith("in the TorchScript interpreter."):  # the reason comes last
                cause = str(failure).strip().rpartition("\n")[2]
            if unsupported:
                raise PremovError(f"The export failed ({cause}). {_UNSUPPORTED}") from failure
            remedy = (
                "Use --format torchscript"
                if format == "onnx"
                else "In a network of your own, write x.size(0) for len(x), which fixes the size. "
                "Else try another --format"
            )
            raise PremovError(
                f"This model cannot be exported as {format} ({cause}). {remedy}, or use its "
                "checkpoint with premov predict."
            ) from failure
    if unsupported:
        log.warning(_UNSUPPORTED)
    if not error < _TOLERANCE:
        raise PremovError(
            f"The exported model differs from the trained one by {error:.1e} of its output, so "
            f"{out} was not written. Remove any branching on the data from the model's forward."
        )
    write_bytes(Path(out), content)
    if decoder.warning:
        log.warning(decoder.warning)
    if not (decoder.rest_tested or decoder.classifier):
        remedy = (
            "Its data had no rest: record some between the trials, and train again."
            if decoder.for_device
            else "Train with include_rest=true, or with experiment=device."
        )
        log.warning(
            "Rest was never tested, so the output may move when the hand does not. %s", remedy
        )
    return error


def _require_format(decoder: Decoder, format: str) -> None:
    if format not in _WRITERS:
        raise unknown("export format", format, sorted(_WRITERS))
    if format == "onnx":
        require_onnx(decoder)
    if format == "pt2" and decoder.parts.model.state_size:
        raise PremovError("A pt2 file cannot hold a recurrent network. Use --format torchscript.")
    if format == "pt2" and decoder.for_device:
        raise PremovError(
            "A pt2 file cannot hold a device's limits, its detector of rest or its hold on bad "
            "EEG. Use --format torchscript or --format onnx."
        )


def _torchscript(decoder: Decoder) -> tuple[bytes, list[Reloaded]]:
    fresh = copy.deepcopy(decoder)
    model = fresh.parts.model
    x = torch.randn(1, model.shape.n_chans, model.context + (0 if decoder.classifier else 2))
    examples = {"step": (x[..., :1], torch.zeros(model.state_size))} if model.state_size else {}
    fresh.predictor.model = torch.jit.trace_module(
        model, {"forward": x, **examples}, check_trace=False
    )
    # Freezing folds batch norms and reparametrised weights, which a live step would redo each time.
    kept = [*_DESCRIPTION, "classifier", "epoch_samples", "valid", "reason", "step", "reset"]
    kept += ["matrix", "offset"]  # by which predict tells a wrong unit
    # Frozen, the copy of the start that `reset` makes would be one list, which `step` then moves.
    kept += ["for_device", *(("moving", *_LIMITS, "governor.start") if fresh.for_device else ())]
    buffer = io.BytesIO()
    torch.jit.save(torch.jit.freeze(torch.jit.script(fresh.eval()), kept), buffer)
    content = buffer.getvalue()
    module = torch.jit.load(io.BytesIO(content))
    ways = [run_whole, run_streamed] if decoder.for_device else [run_whole]
    return content, [partial(way, module) for way in ways]


def _onnx(decoder: Decoder) -> tuple[bytes, list[Reloaded]]:
    keys = [*_DESCRIPTION, "for_device", *(_LIMITS if decoder.for_device else ())]
    content = onnx_bytes(decoder, {key: getattr(decoder, key) for key in keys})
    return content, [partial(run_onnx, content)]


class _WholeRecording(nn.Module):
    """The decoder with no branch on the data, and none on its length."""

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = copy.deepcopy(decoder)
        self.decoder.reset()
        self.decoder.predictor.batch = 0

    def forward(self, eeg: Tensor) -> Tensor:
        return self.decoder.decode_with_gaps(eeg.double())


def _pt2(decoder: Decoder) -> tuple[bytes, list[Reloaded]]:
    shapes = None if decoder.classifier else [{1: torch.export.Dim.AUTO}]
    example = (eeg_like_noise(decoder, 3.1),)
    program = torch.export.export(_WholeRecording(decoder), example, dynamic_shapes=shapes)
    program.example_inputs = None
    description = json.dumps({key: getattr(decoder, key) for key in _DESCRIPTION})
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"premov.json": description})
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), [lambda eeg: {"row": module(eeg)}]


_WRITERS = {"torchscript": _torchscript, "onnx": _onnx, "pt2": _pt2}
