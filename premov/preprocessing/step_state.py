"""The memory of a decoder's stages as one tensor, for formats that keep none between calls.

ONNX and ``torch.export`` hold a graph with no branch on the data. So each stage has a method
``advance``, which handles one row, selects with ``torch.where``, and remembers in a `StepState`.
"""

import torch
from torch import Tensor, nn

Slot = tuple[nn.Module | None, str]  # the stage that owns a part of the state, and its name there


class StepState:
    """Parts of one flat float64 tensor, laid out in the order in which they are first read.

    Without a tensor every part is zeros, which is how the size is found. ``started`` [1] is false
    on the first step.
    """

    def __init__(self, flat: Tensor | None) -> None:
        self.flat, self.size = flat, 0
        self.previous: dict[Slot, Tensor] = {}
        self.updated: dict[Slot, Tensor] = {}
        self.started = self.read(None, "started", 1) > 0
        self.write(None, "started", torch.ones(1))

    def read(self, stage: nn.Module | None, name: str, *shape: int) -> Tensor:
        """Return what the previous step wrote. Every part that is read must be written too."""
        first = self.size
        self.size = self.size + torch.Size(shape).numel()
        if self.flat is None:
            value = torch.zeros(shape, dtype=torch.float64)
        else:
            value = self.flat[first : self.size].reshape(shape)
        self.previous[stage, name] = value
        return value

    def write(self, stage: nn.Module | None, name: str, value: Tensor) -> None:
        self.updated[stage, name] = value.double()

    def window(self, stage: nn.Module, x: Tensor, n_past: int) -> Tensor:
        """Prepend ``n_past`` earlier samples to ``x`` [rows, samples]. At first they repeat it."""
        if n_past == 0:
            return x
        history = self.read(stage, "history", len(x), n_past)
        window = torch.cat([torch.where(self.started, history, x[:, :1]), x], 1)
        self.write(stage, "history", window[:, -n_past:])
        return window


def exact(value: float | list[float]) -> Tensor:
    """Wrap a constant as float64. ONNX's exporter would round a Python number to float32."""
    return torch.tensor(value, dtype=torch.float64)
