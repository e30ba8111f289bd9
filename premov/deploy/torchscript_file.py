"""Writing a decoder as TorchScript, and opening such a file."""

import copy
import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import cast

import torch

from premov.deploy.decoder import Decoder
from premov.deploy.tracing import trace
from premov.errors import PremovError

# What a frozen file keeps beside its description. `predict` tells a wrong unit by the last two.
_KEPT = ("classifier", "epoch_samples", "valid", "reason", "step", "reset", "matrix", "offset")
# Frozen, the copy of the start that `reset` makes would be one list, which `step` then moves.
_KEPT_FOR_DEVICE = ("moving", "governor.start")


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
    kept = [*attributes, *_KEPT, *(_KEPT_FOR_DEVICE if decoder.for_device else ())]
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
