"""Writing a decoder's streaming step as ONNX, and running that file with onnxruntime."""

import json
import logging
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from premov.deploy.decoder import Decoder
from premov.deploy.onnx_step import StatelessStep
from premov.errors import PremovError

_OPSET = 18


def require_onnx(decoder: Decoder) -> None:
    """An error with the remedy, unless this decoder can stream as ONNX on this machine."""
    if decoder.classifier:
        raise PremovError(
            "An ONNX export decodes EEG as it arrives, but a classifier needs a whole epoch (one "
            "trial's EEG) at once. Use --format torchscript or pt2."
        )
    if decoder.lookahead_s > 0:
        raise PremovError(
            f"An ONNX export cannot read ahead, and this decoder reads {decoder.lookahead_s:g} s "
            "ahead. Train with preprocess=causal or experiment=device, and a window that is not "
            "centred, or use --format torchscript."
        )
    if decoder.output_sfreq > decoder.sfreq:
        raise PremovError(
            "An ONNX step gives one row at most for each sample of EEG, but this decoder makes "
            f"{decoder.output_sfreq:g} rows a second from {decoder.sfreq:g} samples. Train with "
            f"preprocess.sfreq={decoder.sfreq:g}, or use --format torchscript."
        )
    try:
        for package in ("onnx", "onnxscript", "onnxruntime"):
            import_module(package)
    except ImportError as error:
        raise PremovError(
            f"An ONNX export needs onnx, onnxscript and onnxruntime ({error}). Install them with: "
            "pip install --upgrade onnx onnxscript onnxruntime"
        ) from error


def onnx_bytes(decoder: Decoder, description: Mapping[str, Any]) -> bytes:
    """The file, with each value of ``description`` as JSON in its metadata."""
    from onnxscript import optimizer

    step = StatelessStep(decoder).eval()
    eeg = torch.zeros(len(decoder.channels), step.n_samples)
    exporter_log = logging.getLogger("torch.onnx")
    level = exporter_log.level
    exporter_log.setLevel(logging.ERROR)  # it warns of torchvision's absence
    try:
        program = torch.onnx.export(
            step,
            (eeg, torch.zeros(step.state_size, dtype=torch.float64)),
            input_names=["eeg", "state"],
            output_names=step.outputs,
            opset_version=_OPSET,
            dynamo=True,
            optimize=False,  # its rewriting takes a tiny addend, such as a logarithm's floor, for 0
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:  # its own text only names the stage that failed
        raise RuntimeError(str(error.__cause__ or error)) from error
    finally:
        exporter_log.setLevel(level)
    assert program is not None
    optimizer.fold_constants(program.model)  # or onnxruntime warns of casts that it cannot fold
    optimizer.remove_unused_nodes(program.model)
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # tracebacks, with the paths of this machine
    sizes = {"chunk_samples": step.n_samples, "state_size": step.state_size}
    for key, value in {**description, **sizes}.items():
        program.model.metadata_props[key] = json.dumps(value)
    return bytes(program.model_proto.SerializeToString())


def run_onnx(content: bytes, eeg: Tensor) -> dict[str, Tensor]:
    """Each of ``row``, ``valid`` and a device's ``moving``, over the whole chunks of ``eeg``."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4  # errors are raised anyway
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    (_, n_samples), state_shape = (given.shape for given in session.get_inputs())
    state, steps = np.zeros(state_shape), []
    for chunk in eeg.unfold(1, n_samples, n_samples).unbind(1):
        row, ready, *flags, state = session.run(None, {"eeg": chunk.numpy(), "state": state})
        if ready[0]:
            steps.append((row, *(flag[0] for flag in flags)))
    columns = (torch.from_numpy(np.array(column)) for column in zip(*steps, strict=True))
    return dict(zip(("row", "valid", "moving"), columns, strict=False))
