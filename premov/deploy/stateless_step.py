"""A decoder's streaming step as a pure function, which ONNX and ``torch.export`` can hold."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.preprocessing.step_state import StepState


class StatelessStep(nn.Module):
    """Maps float32 volts [channels, ``n_samples``] and the state to ``outputs``.

    The chunk is short enough to complete one row at most. If it completes none, ``ready`` is
    false, and the row and its flags are the previous ones.
    """

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = copy.deepcopy(decoder)
        self.n_samples = decoder.resample.down // decoder.resample.up
        self.outputs = ["row", "ready", "valid", *["moving"] * decoder.for_device, "next_state"]
        with torch.no_grad():
            *_, state = self(torch.zeros(len(decoder.channels), self.n_samples), None)
        self.state_size = len(state)
        self.eval()

    def example_inputs(self) -> tuple[Tensor, Tensor]:
        eeg = torch.zeros(len(self.decoder.channels), self.n_samples)
        return eeg, torch.zeros(self.state_size, dtype=torch.float64)

    def sizes(self) -> dict[str, int]:
        """Return what a host needs to know of the inputs, for the file's description."""
        return {"chunk_samples": self.n_samples, "state_size": self.state_size}

    def forward(self, eeg: Tensor, state: Tensor | None) -> tuple[Tensor, ...]:
        decoder, memory = self.decoder, StepState(state)
        largest = decoder.largest if decoder.for_device else float("inf")
        x, faults = decoder.monitor.advance(eeg.double(), memory, largest)
        resampled, ready, sample = decoder.resample.advance(x, memory)
        lost, valid = decoder.monitor.flags_at(faults, sample)
        per_chunk = list(memory.previous)

        result = decoder.advance(resampled, lost, valid, memory)
        previous_result = memory.read(self, "result", len(result))
        memory.write(self, "result", result)
        per_row = [slot for slot in memory.previous if slot not in per_chunk]
        row_state = _concatenate(memory.updated[slot] for slot in per_row)
        if decoder.resample.up > 1:  # otherwise every chunk completes a row
            unchanged = _concatenate(memory.previous[slot] for slot in per_row)
            row_state = torch.where(ready, row_state, unchanged)
            result = torch.where(ready, result, previous_result)

        n_targets = len(decoder.targets)
        row = result[:n_targets]
        flags = (result[n_targets:] > 0).split(1)
        if decoder.governor is not None:
            row = decoder.governor.within_limits(row)
        next_state = _concatenate([*(memory.updated[slot] for slot in per_chunk), row_state])
        return row.float(), ready, *flags, next_state


def require_stateless_step(decoder: Decoder, file_kind: str) -> None:
    """Refuse a decoder that has no such step. ``file_kind`` is like "An ONNX export"."""
    if decoder.classifier:
        raise PremovError(
            f"{file_kind} decodes EEG as it arrives, but a classifier needs a whole epoch at once. "
            "Use --format torchscript or pt2, without --streaming."
        )
    if decoder.lookahead_s > 0:
        raise PremovError(
            f"{file_kind} cannot read ahead, and this decoder reads {decoder.lookahead_s:g} s "
            "ahead. Train with preprocess=causal or experiment=device, and a window that is not "
            "centred, or use --format torchscript."
        )
    if decoder.output_sfreq > decoder.sfreq:
        raise PremovError(
            f"{file_kind} gives one row at most for each sample of EEG, but this decoder makes "
            f"{decoder.output_sfreq:g} rows a second from {decoder.sfreq:g} samples. Train with "
            f"preprocess.sfreq={decoder.sfreq:g}, or use --format torchscript."
        )


def run_steps(
    step: Callable[[Any, Any], Iterable[Any]], n_samples: int, state: Any, eeg: Tensor
) -> dict[str, Tensor]:
    """Collect ``row``, ``valid`` and a device's ``moving`` over the whole chunks of ``eeg``."""
    rows = []
    for chunk in eeg.unfold(1, n_samples, n_samples).unbind(1):
        row, ready, *flags, state = step(chunk, state)
        if ready[0]:
            rows.append((row, *(flag[0] for flag in flags)))
    columns = (torch.from_numpy(np.stack(column)) for column in zip(*rows, strict=True))
    return dict(zip(("row", "valid", "moving"), columns, strict=False))


def _concatenate(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
