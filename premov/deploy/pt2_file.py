"""Write a decoder with ``torch.export``: for whole recordings, or as a streaming step."""

import copy
import io
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from premov.deploy.decoder import Decoder
from premov.deploy.export_check import eeg_like_noise
from premov.deploy.stateless_step import StatelessStep, run_steps
from premov.errors import PremovError

DESCRIPTION_FILE = "premov.json"


def require_whole_recording(decoder: Decoder) -> None:
    """Refuse a decoder that loops over its rows, which a graph for any length cannot hold."""
    if decoder.parts.model.state_size:
        raise PremovError(
            "A pt2 file for whole recordings cannot hold a recurrent network. Add --streaming, or "
            "use --format torchscript."
        )
    if decoder.for_device:
        raise PremovError(
            "A pt2 file for whole recordings cannot hold a device's limits, its detector of rest "
            "or its guards. Add --streaming, or use --format torchscript or --format onnx."
        )


class _WholeRecording(nn.Module):
    """The decoder with no branch on the data, and none on its length."""

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = copy.deepcopy(decoder)
        self.decoder.reset()
        self.decoder.predictor.batch = 0

    def forward(self, eeg: Tensor) -> Tensor:
        return self.decoder.decode_with_gaps(eeg.double())


def whole_recording_bytes(decoder: Decoder, description: Mapping[str, Any]) -> bytes:
    shapes = None if decoder.classifier else [{1: torch.export.Dim.AUTO}]
    return _exported(_WholeRecording(decoder), (eeg_like_noise(decoder, 3.1),), description, shapes)


def step_bytes(decoder: Decoder, description: Mapping[str, Any]) -> bytes:
    step = StatelessStep(decoder)
    return _exported(step, step.example_inputs(), {**description, **step.sizes()})


def load_pt2(content: bytes) -> tuple[nn.Module, dict[str, Any]]:
    """Open a file that premov has just written. torch unpickles it, so never pass a user's file."""
    files = {DESCRIPTION_FILE: ""}
    module = torch.export.load(io.BytesIO(content), extra_files=files).module()
    return module, json.loads(files[DESCRIPTION_FILE])


def run_pt2_step(step: nn.Module, description: Mapping[str, Any], eeg: Tensor) -> dict[str, Tensor]:
    state = torch.zeros(description["state_size"], dtype=torch.float64)
    return run_steps(step, description["chunk_samples"], state, eeg)


def _exported(
    module: nn.Module,
    example: tuple[Tensor, ...],
    description: Mapping[str, Any],
    dynamic_shapes: Any = None,
) -> bytes:
    # Empty tensors all have the address 0, so torch would save them as views of one, and fail.
    # They are the stages' memory for `Decoder.step`, whose content no graph reads.
    for stage in module.modules():
        for name, tensor in list(stage.named_buffers(recurse=False)):
            if tensor.numel() == 0 and type(stage).__module__.startswith("premov."):
                setattr(stage, name, tensor.new_zeros(1))
    program = torch.export.export(module, example, dynamic_shapes=dynamic_shapes)
    program.example_inputs = None
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds the paths of the exporting machine
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={DESCRIPTION_FILE: json.dumps(description)})
    return buffer.getvalue()
