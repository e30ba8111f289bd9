"""Export a decoder as a file that runs without premov: TorchScript, ``torch.export`` or ONNX."""

import copy
import io
import logging
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch

from premov.config.typed import unknown
from premov.deploy import pt2_file
from premov.deploy.decoder import Decoder
from premov.deploy.export_check import Reloaded, largest_difference, run_streamed, run_whole
from premov.deploy.onnx_file import onnx_bytes, require_onnx, run_onnx
from premov.deploy.pretrained import refuse_pretrained_only
from premov.deploy.stateless_step import require_stateless_step
from premov.deploy.torchscript_file import require_torchscript, torchscript_bytes
from premov.errors import PremovError
from premov.process import restoring_global_state
from premov.storage.files import refuse_to_overwrite, write_bytes

log = logging.getLogger("premov")

Written = tuple[bytes, list[Reloaded]]  # a file, and the ways to run it once it is loaded again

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
    "for_device",
)
_LIMITS = ("low", "high", "max_speed")
_UNSUPPORTED = (
    "Torch does not support TorchScript on Python 3.14 or later. Export the same checkpoint with "
    "Python 3.11 to 3.13, or use --format pt2, with --streaming for live EEG."
)


@restoring_global_state()
def export(
    decoder: Decoder,
    out: Path | str,
    format: Literal["torchscript", "onnx", "pt2"] = "torchscript",
    force: bool = False,
    *,
    streaming: bool = False,
) -> float:
    """Write a decoder as one file that runs without premov.

    Args:
        decoder: The trained decoder, as from `load_decoder`.
        out: The file to write.
        format: ``torchscript`` decodes recordings and streams. ``pt2`` does one of the two.
            ``onnx`` is one streaming step.
        force: Whether to replace a file that exists.
        streaming: Whether a ``pt2`` file holds the streaming step, which needs a regression with
            no look-ahead. The other formats always stream.

    Returns:
        The largest difference on a test signal, as a share of the outputs' size.

    The file is written only once it has been loaded again, and has given the decoder's outputs.
    """
    if not isinstance(decoder, Decoder):
        raise PremovError(
            f"export takes a Decoder, not a {type(decoder).__name__}. Get one from "
            "premov.load_decoder(run_folder), or from data.decoder(module)."
        )
    refuse_pretrained_only(decoder)
    refuse_to_overwrite(Path(out), force)
    write = _writer(decoder, format, streaming)
    unsupported = format == "torchscript" and sys.version_info >= (3, 14)
    decoder = copy.deepcopy(decoder).cpu()  # the caller's decoder may be in the middle of a stream
    decoder.reset()
    decoder.parts.model.check()  # an earlier release may have trained it unchecked
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # deprecations. `trace` handles the tracer's warnings.
        try:
            content, reloaded = write(decoder)
            error = largest_difference(decoder, reloaded)
        except PremovError:
            raise
        except Exception as failure:
            raise _export_error(failure, format, unsupported) from failure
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


def _writer(decoder: Decoder, format: str, streaming: bool) -> Callable[[Decoder], Written]:
    """Choose the format's writer, or refuse a decoder that the format cannot hold."""
    if format == "torchscript":
        if streaming and decoder.classifier:
            raise PremovError("A classifier takes whole epochs. Leave out --streaming.")
        require_torchscript(
            "write a TorchScript file", "export with --format pt2, and --streaming for live EEG"
        )
        return _torchscript
    if format == "onnx":
        require_onnx(decoder)
        return _onnx
    if format != "pt2":
        raise unknown("export format", format, ["onnx", "pt2", "torchscript"])
    if streaming:
        require_stateless_step(decoder, "A streaming pt2 file")
        return _pt2_step
    pt2_file.require_whole_recording(decoder)
    return _pt2_whole_recording


def _description(decoder: Decoder) -> dict[str, Any]:
    keys = [*_DESCRIPTION, *(_LIMITS if decoder.for_device else ())]
    return {key: getattr(decoder, key) for key in keys}


def _torchscript(decoder: Decoder) -> Written:
    content = torchscript_bytes(decoder, _description(decoder))
    module = torch.jit.load(io.BytesIO(content))
    runners = [run_whole, run_streamed] if decoder.for_device else [run_whole]
    return content, [partial(run, module) for run in runners]


def _onnx(decoder: Decoder) -> Written:
    content = onnx_bytes(decoder, _description(decoder))
    return content, [partial(run_onnx, content)]


def _pt2_step(decoder: Decoder) -> Written:
    content = pt2_file.step_bytes(decoder, _description(decoder))
    return content, [partial(pt2_file.run_pt2_step, *pt2_file.load_pt2(content))]


def _pt2_whole_recording(decoder: Decoder) -> Written:
    content = pt2_file.whole_recording_bytes(decoder, _description(decoder))
    module, _ = pt2_file.load_pt2(content)
    return content, [lambda eeg: {"row": module(eeg)}]


def _export_error(failure: Exception, format: str, unsupported: bool) -> PremovError:
    lines = str(failure).strip().splitlines() or [type(failure).__name__]
    cause = lines[-1] if lines[0].endswith("in the TorchScript interpreter.") else lines[0]
    if unsupported:
        return PremovError(f"The export failed ({cause}). {_UNSUPPORTED}")
    other_format = "--format pt2" if format == "torchscript" else "--format torchscript"
    return PremovError(
        f"This model cannot be exported as {format} ({cause}). In a network of your own, write "
        "x.size(0) for len(x), and torch.where for a branch on the EEG. Or try "
        f"{other_format}, or use the checkpoint with premov predict."
    )
