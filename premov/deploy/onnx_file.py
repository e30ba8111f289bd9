"""Write a decoder's streaming step as ONNX, and run that file with onnxruntime."""

import json
import logging
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from premov.deploy.decoder import Decoder
from premov.deploy.stateless_step import StatelessStep, require_stateless_step, run_steps
from premov.errors import PremovError
from premov.process import log_level

_OPSET = 18


def require_onnx(decoder: Decoder) -> None:
    """Refuse a decoder that cannot stream as ONNX, or a machine that lacks the packages."""
    require_stateless_step(decoder, "An ONNX export")
    try:
        for package in ("onnx", "onnxscript", "onnxruntime"):
            import_module(package)
    except ImportError as error:
        raise PremovError(
            f"An ONNX export needs onnx, onnxscript and onnxruntime ({error}). Install them with: "
            "pip install --upgrade onnx onnxscript onnxruntime"
        ) from error


def onnx_bytes(decoder: Decoder, description: Mapping[str, Any]) -> bytes:
    """Return the file, with each value of ``description`` as JSON in its metadata."""
    from onnxscript import optimizer

    step = StatelessStep(decoder)
    try:
        with log_level(logging.ERROR, "torch.onnx"):  # it warns of torchvision's absence
            program = torch.onnx.export(
                step,
                step.example_inputs(),
                input_names=["eeg", "state"],
                output_names=step.outputs,
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,  # it would treat a tiny addend, such as a log's epsilon, as 0
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:  # its message only names the stage that failed
        raise RuntimeError(str(error.__cause__ or error)) from error
    assert program is not None
    optimizer.fold_constants(program.model)  # or onnxruntime warns of casts that it cannot fold
    optimizer.remove_unused_nodes(program.model)
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # tracebacks, with the paths of this machine
    for key, value in {**description, **step.sizes()}.items():
        program.model.metadata_props[key] = json.dumps(value)
    return bytes(program.model_proto.SerializeToString())


def run_onnx(content: bytes, eeg: Tensor) -> dict[str, Tensor]:
    """Return ``row``, ``valid`` and a device's ``moving`` over the whole chunks of ``eeg``."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4  # errors are raised anyway
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    (_, n_samples), state_shape = (given.shape for given in session.get_inputs())

    def step(chunk: Tensor, state: np.ndarray) -> Any:
        return session.run(None, {"eeg": chunk.numpy(), "state": state})

    return run_steps(step, n_samples, np.zeros(state_shape), eeg)
