"""Files that run without premov: TorchScript, ONNX, and ``torch.export`` for whole recordings."""

import copy
import io
import json
import logging
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

from premov.deploy.decoder import Decoder
from premov.deploy.faster_graph import speed_up
from premov.deploy.onnx_file import onnx_bytes, require_onnx, run_onnx
from premov.errors import PremovError
from premov.storage import refuse_to_overwrite, write_bytes
from premov.typed import unknown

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
)
_LIMITS = ("low", "high", "max_speed")
_UNSUPPORTED = (
    "Torch does not support TorchScript on Python 3.14 or later. Export the same checkpoint with "
    "Python 3.11 to 3.13, or use --format onnx for a decoder with no look-ahead, or --format pt2, "
    "which cannot stream and cannot hold a device's decoder."
)

# From raw volts to "row" and, if the format is checked as a stream, "valid" and "moving".
_Reloaded = Callable[[Tensor], dict[str, Tensor]]


def export(
    decoder: Decoder,
    out: Path | str,
    format: Literal["torchscript", "onnx", "pt2"] = "torchscript",
    force: bool = False,
) -> float:
    """Write the decoder, once the reloaded file has given the same outputs on a test signal.

    ``onnx`` is one streaming step, for a regression with no look-ahead. ``pt2`` cannot stream.
    Returns the largest difference, as a share of the outputs' size.
    """
    if not isinstance(decoder, Decoder):
        raise PremovError(
            f"export takes a Decoder, not a {type(decoder).__name__}. Get one from "
            "premov.load_decoder(run_folder), or from data.decoder(module)."
        )
    refuse_to_overwrite(Path(out), force)
    _require_format(decoder, format)
    unsupported = format == "torchscript" and sys.version_info >= (3, 14)
    decoder = copy.deepcopy(decoder)  # the caller's may be in the middle of a stream
    decoder.reset()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of deprecation and tracing; the comparison is the check
        try:
            content, reloaded = _WRITERS[format](decoder)
            with torch.no_grad():
                signals = _test_signals(decoder, faults=format == "onnx" or decoder.for_device)
                error = max(_difference(decoder, run, eeg) for run in reloaded for eeg in signals)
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
    if format == "pt2" and decoder.for_device:
        raise PremovError(
            "A pt2 file cannot hold a device's limits, its detector of rest or its hold on bad "
            "EEG. Use --format torchscript or --format onnx."
        )


def _torchscript(decoder: Decoder) -> tuple[bytes, list[_Reloaded]]:
    fresh = copy.deepcopy(decoder)
    predictor, model = fresh.predictor, fresh.parts.model
    example = torch.randn(2, model.shape.n_chans, model.n_times + (2 if predictor.sequence else 0))
    predictor.model = torch.jit.trace(model, example, check_trace=False)
    buffer = io.BytesIO()
    # Freezing folds batch norms and reparametrised weights, which a live step would redo each time.
    kept = [*_DESCRIPTION, "classifier", "epoch_samples", "valid", "reason", "step", "reset"]
    kept += ["matrix", "offset"]  # by which predict tells a wrong unit
    # Frozen, the copy of the start that `reset` makes would be one list, which `step` then moves.
    kept += ["for_device", *(("moving", *_LIMITS, "governor.start") if fresh.for_device else ())]
    frozen = torch.jit.freeze(torch.jit.script(fresh.eval()), kept)
    is_live = decoder.lookahead_s == 0 and not decoder.classifier
    if is_live:
        speed_up(frozen.step.graph)
    torch.jit.save(frozen, buffer)
    module = torch.jit.load(io.BytesIO(buffer.getvalue()))
    ways = [_whole, _streamed] if is_live else [_whole]
    return buffer.getvalue(), [partial(way, module) for way in ways]


def _onnx(decoder: Decoder) -> tuple[bytes, list[_Reloaded]]:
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


def _pt2(decoder: Decoder) -> tuple[bytes, list[_Reloaded]]:
    shapes = None if decoder.classifier else [{1: torch.export.Dim.AUTO}]
    example = (_noise(decoder, 3.1),)
    program = torch.export.export(_WholeRecording(decoder), example, dynamic_shapes=shapes)
    program.example_inputs = None
    description = json.dumps({key: getattr(decoder, key) for key in _DESCRIPTION})
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"premov.json": description})
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), [lambda eeg: {"row": module(eeg)}]


_WRITERS = {"torchscript": _torchscript, "onnx": _onnx, "pt2": _pt2}


def _noise(decoder: Decoder, seconds: float) -> Tensor:
    """Noise of the size of EEG, with more power at low frequencies."""
    n = decoder.epoch_samples or round(seconds * decoder.sfreq)
    noise = torch.randn(len(decoder.channels), n, generator=torch.Generator().manual_seed(n))
    return 1e-5 * (noise + noise.cumsum(1) / decoder.sfreq**0.5)


def _test_signals(decoder: Decoder, faults: bool) -> list[Tensor]:
    """With ``faults``, one has lost samples, a frozen amplifier, a flat channel and a pop."""
    if not faults:
        return [_noise(decoder, 0.7), _noise(decoder, 6.3)]
    sound = _like_training(decoder)
    eeg, at = sound.clone(), [round(s * decoder.sfreq) for s in (0.5, 1.5, 1.6, 2.5, 3.5, 5.0)]
    eeg[0, at[0]], eeg[-1, at[0] + 1] = float("nan"), float("inf")
    eeg[:, at[1] : at[2]] = eeg[:, at[1], None].clone()
    eeg[0, at[3] : at[4]] = float(eeg[0, at[3]])
    eeg[-1, at[5] :] += 30 * eeg.std()
    return [sound, eeg]


def _like_training(decoder: Decoder) -> Tensor:
    """EEG that the decoder calls valid, and that makes a device move.

    On other EEG a device holds still, and so would agree with any export. The candidates are
    noise that is as active as the training EEG, with slow waves that are as large.
    """
    seen, best, most = decoder.parts.eeg_range, _noise(decoder, 6.3), -1.0
    if seen is None:
        return best
    used = [decoder.parts.channels.index(name) for name in decoder.channels]
    least_activity, amplitude = (
        torch.tensor(x[used, None]) for x in (seen.activity, seen.amplitude)
    )
    generator, time_s = (
        torch.Generator().manual_seed(0),
        torch.arange(best.shape[1]) / decoder.sfreq,
    )
    for size, activity in product((0.3, 1.0, 0.1, 0.0), (2.0, 1.0, 4.0, 8.0)):
        noise = torch.randn(best.shape, generator=generator).double()
        noise[:, 0] = 0  # the filters take the first sample for the electrode's offset
        noise /= decoder.resample(noise).diff().abs().mean()
        hz = 0.3 + torch.rand(len(noise), 1, generator=generator)
        waves = (2 * torch.pi * hz * time_s).sin().double()
        eeg = (activity * least_activity * noise + size * amplitude * waves).float()
        outputs = _whole(decoder, eeg)
        valid = outputs["valid"]
        moving = float(outputs.get("moving", valid).float().mean())
        if moving > most:
            best, most = eeg, moving
        if moving > 0.25:
            break
    if decoder.for_device and most == 0:
        log.warning(
            "No test signal made this decoder move, so the export was checked at rest only. "
            "Compare the two on a recording of your own."
        )
    return best


def _whole(decoder: Decoder, eeg: Tensor) -> dict[str, Tensor]:
    return _with_flags(decoder, decoder(eeg))


def _streamed(decoder: Decoder, eeg: Tensor) -> dict[str, Tensor]:
    decoder.reset()
    with torch.jit.optimized_execution(False):  # which takes longer than these few steps
        chunks = eeg.split(round(decoder.sfreq / 7), 1)
        steps = [_with_flags(decoder, decoder.step(chunk)) for chunk in chunks]
    return {key: torch.cat([step[key] for step in steps]) for key in steps[0]}


def _with_flags(decoder: Decoder, rows: Tensor) -> dict[str, Tensor]:
    moving = {"moving": decoder.moving} if decoder.for_device else {}
    return {"row": rows, "valid": decoder.valid, **moving}


def _difference(decoder: Decoder, reloaded: _Reloaded, eeg: Tensor) -> float:
    """Infinite if a flag differs, or the number of rows, or which of them are NaN."""
    if not decoder.classifier:  # whole chunks of an ONNX step
        n_samples = max(decoder.resample.down // decoder.resample.up, 1)
        eeg = eeg[:, : eeg.shape[1] // n_samples * n_samples]
    outputs, flags = _whole(decoder, eeg), reloaded(eeg)
    expected, found = outputs["row"], flags.pop("row")
    if expected.shape != found.shape or not all(v.equal(outputs[k]) for k, v in flags.items()):
        return float("inf")
    if flags and not decoder.classifier:
        # The first row is of a constant signal, whose band power is nothing but rounding.
        expected, found = expected[1:], found[1:]
    size = expected.nan_to_num(0.0).abs().amax(0).clamp(min=1 if decoder.classifier else 1e-30)
    lost = expected.isnan() & found.isnan() & ~eeg.isfinite().all()
    share = ((found - expected).abs() / size).masked_fill(lost, 0)
    return float(share.nan_to_num(float("inf")).max())
