"""The model as a stage of the Decoder: cleaned EEG in, the recording's units out."""

import torch
from torch import Tensor

from premov.folds.windows import TargetScaling
from premov.models.base import Model
from premov.preprocessing.stages import Sliding, buffer
from premov.preprocessing.step_state import StepState

_SAMPLES_AT_ONCE, _MOST_ROWS = 16384, 4096  # which bound the memory for a long recording


class Predictor(Sliding):
    """The model at every sample. Its window ends ``gap`` samples before the one that it predicts.

    The model may be on another accelerator than the other stages, or in another precision.
    """

    def __init__(self, model: Model, scaling: TargetScaling, gap: int) -> None:
        super().__init__(model.context + gap, model.lookahead, model.shape.n_outputs)
        self.model, self.gap = model.eval().requires_grad_(False), gap
        self.gain, self.origin = buffer(scaling.gain[:, None]), buffer(scaling.origin[:, None])
        self.like = buffer(dtype=torch.float32)  # the model's input is made like this
        self.like = self.like.to(next(model.parameters(), self.like).device)
        n_examples = max(_SAMPLES_AT_ONCE // self.width, 16)
        self.batch = min(n_examples * model.crop, _MOST_ROWS)  # rows; 0 is all at once

    def slide(self, x: Tensor) -> Tensor:
        n = x.shape[1] - self.width + 1
        if self.batch == 0 or n <= self.batch:
            return self.run(x)
        size = self.batch + self.width - 1
        return torch.cat([self.run(x[:, i : i + size]) for i in range(0, n, self.batch)], 1)

    def run(self, x: Tensor) -> Tensor:
        return self.in_units(self.model(self.as_input(x)))

    def as_input(self, x: Tensor) -> Tensor:
        return x.narrow(1, 0, x.shape[1] - self.gap)[None].to(self.like)

    def in_units(self, y: Tensor) -> Tensor:
        return torch.addcmul(self.origin, y[0].to(self.gain.device).to(self.gain.dtype), self.gain)


class RecurrentPredictor(Predictor):
    """For a model whose state lasts from the start of the recording."""

    def __init__(self, model: Model, scaling: TargetScaling, gap: int) -> None:
        super().__init__(model, scaling, gap)
        self.state = buffer([0] * model.state_size, torch.float32)

    def slide(self, x: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # a trace of a loop over time would hold for one length only
            return self.recur(x, torch.zeros_like(self.state))[0]
        return self.run(x)

    def slide_chunk(self, x: Tensor) -> Tensor:
        rows, state = self.recur(x, self.state)
        self.state = state
        return rows

    def advance(self, x: Tensor, state: StepState) -> Tensor:
        window = state.window(self, x, self.width - 1)
        row, hidden = self.recur(window, state.read(self, "hidden", len(self.state)))
        state.write(self, "hidden", hidden)
        return row

    def recur(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        rows, state = [], state.to(self.like)
        for sample in self.as_input(x).split(1, 2):
            row, state = self.model.step(sample, state)
            rows.append(row)
        return self.in_units(torch.cat(rows, 2)), state

    def reset(self) -> None:
        self.seen, self.state = 0, torch.zeros_like(self.state)
