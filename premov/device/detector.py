"""The detector of rest and movement, which decides when a device's output may move."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from premov.preprocessing.kernels import Kernel
from premov.preprocessing.stages import Fir, Sliding, buffer
from premov.preprocessing.step_state import StepState, exact


@dataclass(frozen=True, eq=False)
class Detection:
    """Two kinds of evidence: that the hand is away from rest, and that it is just setting out.

    ``weights`` [2, boxes, channels] apply to the cleaned EEG's mean over each box, which reaches
    from ``ages[i]`` to ``ages[i + 1]`` rows back. The first kind also gets the length of the
    model's distance from ``centre`` times ``scale`` [targets]. Each is averaged over
    ``n_smoothed`` rows.

    A movement starts when both exceed their ``start`` [2]. It ends when the first falls below
    ``stop``, or ``longest`` rows after both last exceeded their start.
    """

    ages: np.ndarray
    weights: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    n_smoothed: int
    start: np.ndarray
    stop: float
    longest: int


class BoxSums(Sliding):
    """Signals [2 x boxes, samples], each averaged over its box. The result is two sums of these."""

    def __init__(self, ages: np.ndarray) -> None:
        super().__init__(int(ages[-1]), 0, 2)
        starts, stops = edges = np.tile(self.width - np.array([ages[1:], ages[:-1]]), 2)[..., None]
        inside = (np.arange(self.width) >= starts) & (np.arange(self.width) < stops)  # oldest first
        self.edges, self.taps = buffer(edges), buffer(inside / (stops - starts))

    def slide(self, x: Tensor) -> Tensor:
        if x.shape[1] == self.width:
            return (x * self.taps).reshape(2, -1).sum(1, keepdim=True)
        sums = nn.functional.pad(x.cumsum(1), [1, 0])
        at = self.edges + torch.arange(x.shape[1] - self.width + 1, device=x.device)
        means = (sums.gather(1, at[1]) - sums.gather(1, at[0])) / (self.edges[1] - self.edges[0])
        return means.unflatten(0, (2, -1)).sum(1)


def latch(starts: Tensor, stops: Tensor, longest: int, left: int = 0) -> Tensor:
    """For how many more rows, each included, the movement may last: 0 at rest.

    That is ``longest`` at each of ``starts`` [..., rows], 0 from each of ``stops``, and ``left``
    at the row before the first.
    """
    rows = torch.arange(1, starts.shape[-1] + 1, device=starts.device)
    last_start, last_stop = (rows * starts).cummax(-1)[0], (rows * stops).cummax(-1)[0]
    ends = torch.where(last_start > 0, last_start + longest, left)
    return (ends - rows).clamp(min=0) * (last_start >= last_stop)


class Detector(nn.Module):
    """From cleaned EEG [channels, rows] and the model's output [rows, targets].

    While the EEG is not ``valid`` [rows], the evidence starts and stops nothing.
    """

    def __init__(self, fitted: Detection) -> None:
        super().__init__()
        self.weights, self.boxes = buffer(np.concatenate(fitted.weights)), BoxSums(fitted.ages)
        self.centre, self.scale = buffer(fitted.centre), buffer(fitted.scale)
        self.smooth = Fir(Kernel(np.full(fitted.n_smoothed, 1 / fitted.n_smoothed)), 2)
        self.start, self.stop = buffer(fitted.start[:, None]), fitted.stop
        self.starts: list[float] = fitted.start.tolist()
        self.longest, self.left = fitted.longest, 0

    def with_distance(self, sums: Tensor, rows: Tensor) -> Tensor:
        """Capped, so that no wild output of the model lingers in the smoothing."""
        length = torch.linalg.vector_norm((rows - self.centre) * self.scale, dim=1)
        return torch.stack([sums[0] + length.nan_to_num(0.0).clamp(max=2.0), sums[1]])

    def decide(self, evidence: Tensor, valid: Tensor, left: int) -> Tensor:
        starts = valid & (evidence > self.start).all(0)
        return latch(starts, valid & (evidence[0] < self.stop), self.longest, left)

    def forward(self, eeg: Tensor, rows: Tensor, valid: Tensor) -> Tensor:
        evidence = self.smooth(self.with_distance(self.boxes(self.weights @ eeg), rows))
        return self.decide(evidence, valid, 0) > 0

    def step(self, eeg: Tensor, rows: Tensor, valid: Tensor) -> Tensor:
        evidence = self.smooth.step(self.with_distance(self.boxes.step(self.weights @ eeg), rows))
        if len(valid) == 1:  # the usual step: `latch` in plain numbers, which is faster
            away, setting_out = float(evidence[0]), float(evidence[1])
            self.left = 0 if bool(valid) and away < self.stop else max(self.left - 1, 0)
            if bool(valid) and away > self.starts[0] and setting_out > self.starts[1]:
                self.left = self.longest
            return torch.full_like(valid, self.left > 0)
        left = self.decide(evidence, valid, self.left)
        if len(left) > 0:
            self.left = int(left[-1])
        return left > 0

    def advance(self, eeg: Tensor, rows: Tensor, valid: Tensor, state: StepState) -> Tensor:
        sums = self.boxes.advance(self.weights @ eeg, state)
        evidence = self.smooth.advance(self.with_distance(sums, rows), state)
        starts = valid & (evidence > self.start).all(0)
        stops = valid & (evidence[0] < exact(self.stop))
        left = (state.read(self, "left", 1) - 1).clamp(min=0)  # as `latch` counts
        left = left.masked_fill(stops, 0).masked_fill(starts, self.longest)
        state.write(self, "left", left)
        return left > 0

    def reset(self) -> None:
        self.boxes.reset()
        self.smooth.reset()
        self.left = 0
