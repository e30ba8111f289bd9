"""Files that need only torch: TorchScript, and ``torch.export`` for whole recordings."""

import copy
import io
import json
import logging
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.storage import refuse_to_overwrite, write_bytes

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
)
_UNSUPPORTED = (
    "Torch does not support TorchScript on Python 3.14 or later. Export the same checkpoint with "
    "Python 3.11 to 3.13, or use --format pt2, which cannot stream."
)


def export(
    decoder: Decoder,
    out: Path | str,
    format: Literal["torchscript", "pt2"] = "torchscript",
    force: bool = False,
) -> float:
    """Write the decoder, once the reloaded file has given the same outputs on a test signal.

    Returns their largest difference, as a share of the outputs' size.
    """
    if not isinstance(decoder, Decoder):
        raise PremovError(
            f"export takes a Decoder, not a {type(decoder).__name__}. Get one from "
            "premov.load_decoder(run_folder), or from data.decoder(module)."
        )
    refuse_to_overwrite(Path(out), force)
    unsupported = format == "torchscript" and sys.version_info >= (3, 14)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of deprecation and tracing; the comparison is the check
        try:
            content, reloaded = (_torchscript if format == "torchscript" else _pt2)(decoder)
            with torch.no_grad():
                error = max(_difference(decoder, reloaded, seconds) for seconds in (0.7, 6.3))
        except Exception as failure:
            cause = str(failure).strip().partition("\n")[0]
            if cause.endswith("in the TorchScript interpreter."):  # the reason comes last
                cause = str(failure).strip().rpartition("\n")[2]
            if unsupported:
                raise PremovError(f"The export failed ({cause}). {_UNSUPPORTED}") from failure
            raise PremovError(
                f"This model cannot be exported as {format} ({cause}). In a network of your own, "
                "write x.size(0) for len(x), which fixes the size. Else try the other --format, or "
                "use its checkpoint with premov predict."
            ) from failure
    if unsupported:
        log.warning(_UNSUPPORTED)
    if not error < _TOLERANCE:
        raise PremovError(
            f"The exported model differs from the trained one by {error:.1e} of its output, so "
            f"{out} was not written. Remove any branching on the data from the model's forward."
        )
    write_bytes(Path(out), content)
    return error


def _torchscript(decoder: Decoder) -> tuple[bytes, Callable[[Tensor], Tensor]]:
    fresh = copy.deepcopy(decoder)
    fresh.reset()
    predictor, model = fresh.predictor, fresh.parts.model
    example = torch.randn(2, model.shape.n_chans, model.n_times + (2 if predictor.sequence else 0))
    predictor.model = torch.jit.trace(model, example, check_trace=False)
    buffer = io.BytesIO()
    # Freezing folds batch norms and reparametrised weights, which a live step would redo each time.
    kept = [*_DESCRIPTION, "classifier", "epoch_samples", "valid", "reason", "step", "reset"]
    kept += ["for_device", *(("moving", "low", "high", "max_speed") if fresh.for_device else ())]
    torch.jit.save(torch.jit.freeze(torch.jit.script(fresh.eval()), kept), buffer)
    return buffer.getvalue(), torch.jit.load(io.BytesIO(buffer.getvalue()))


class _WholeRecording(nn.Module):
    """The decoder with no branch on the data, and none on its length."""

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = copy.deepcopy(decoder)
        self.decoder.reset()
        self.decoder.predictor.batch = 0

    def forward(self, eeg: Tensor) -> Tensor:
        return self.decoder.decode_with_gaps(eeg.double())


def _pt2(decoder: Decoder) -> tuple[bytes, Callable[[Tensor], Tensor]]:
    shapes = None if decoder.classifier else [{1: torch.export.Dim.AUTO}]
    example = (_test_signal(decoder, 3.1),)
    program = torch.export.export(_WholeRecording(decoder), example, dynamic_shapes=shapes)
    program.example_inputs = None
    description = json.dumps({key: getattr(decoder, key) for key in _DESCRIPTION})
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"premov.json": description})
    return buffer.getvalue(), torch.export.load(io.BytesIO(buffer.getvalue())).module()


def _test_signal(decoder: Decoder, seconds: float) -> Tensor:
    """Noise of the size of EEG, with more power at low frequencies."""
    n = decoder.epoch_samples or round(seconds * decoder.sfreq)
    noise = torch.randn(len(decoder.channels), n, generator=torch.Generator().manual_seed(n))
    return 1e-5 * (noise + noise.cumsum(1) / decoder.sfreq**0.5)


def _difference(decoder: Decoder, reloaded: Callable[[Tensor], Tensor], seconds: float) -> float:
    eeg = _test_signal(decoder, seconds)
    expected, found = decoder(eeg), reloaded(eeg)
    if expected.shape != found.shape:
        return float("inf")
    size = expected.abs().amax(0).clamp(min=1 if decoder.classifier else 1e-30)
    return float(((found - expected).abs() / size).nan_to_num(float("inf")).max())
