"""The rest/movement detector, which gates a device's output."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from premov.preprocessing.kernels import Kernel
from premov.preprocessing.stages import Fir, Sliding, buffer
from premov.preprocessing.step_state import StepState, exact


@dataclass(frozen=True, eq=False)
class Detection:
    """A fitted detector, with two evidence signals: for movement, and for movement onset.

    ``weights`` [2, boxes, channels] apply to the cleaned EEG's mean over each box, which spans the
    lags ``ages[i]`` to ``ages[i + 1]``. The movement evidence also gets the norm of the model's
    output minus ``centre``, times ``scale`` [targets]. Both are averaged over ``n_smoothed`` rows.

    A movement starts when both exceed their threshold in ``start`` [2]. It ends when the movement
    evidence falls below ``stop``, or ``longest`` rows after both last exceeded ``start``.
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
    """Averages each signal [2 x boxes, samples] over its box, and sums them to [2, samples]."""

    def __init__(self, ages: np.ndarray) -> None:
        super().__init__(int(ages[-1]), 0, 2)
        starts, stops = edges = np.tile(self.width - np.array([ages[1:], ages[:-1]]), 2)[..., None]
        inside = (np.arange(self.width) >= starts) & (np.arange(self.width) < stops)  # oldest first
        self.edges = buffer(edges)
        self.taps = buffer(inside / (stops - starts))

    def slide(self, x: Tensor) -> Tensor:
        if x.shape[1] == self.width:
            return (x * self.taps).reshape(2, -1).sum(1, keepdim=True)
        sums = nn.functional.pad(x.cumsum(1), [1, 0])
        index = self.edges + torch.arange(x.shape[1] - self.width + 1, device=x.device)
        means = (sums.gather(1, index[1]) - sums.gather(1, index[0])) / (
            self.edges[1] - self.edges[0]
        )
        return means.unflatten(0, (2, -1)).sum(1)


def latch(starts: Tensor, stops: Tensor, longest: int, left: int = 0) -> Tensor:
    """Count down the rows for which a movement may still last, including the current one.

    The count is ``longest`` at each of ``starts`` [..., rows], 0 (rest) from each of ``stops``, and
    ``left`` at the row before the first.
    """
    rows = torch.arange(1, starts.shape[-1] + 1, device=starts.device)
    last_start = (rows * starts).cummax(-1)[0]
    last_stop = (rows * stops).cummax(-1)[0]
    ends = torch.where(last_start > 0, last_start + longest, left)
    return (ends - rows).clamp(min=0) * (last_start >= last_stop)


class Detector(nn.Module):
    """Maps cleaned EEG [channels, rows] and the model's output [rows, targets] to `moving`.

    While the EEG is not ``valid`` [rows], the evidence starts and stops nothing.
    """

    def __init__(self, fitted: Detection) -> None:
        super().__init__()
        self.weights = buffer(np.concatenate(fitted.weights))
        self.boxes = BoxSums(fitted.ages)
        self.centre = buffer(fitted.centre)
        self.scale = buffer(fitted.scale)
        self.smooth = Fir(Kernel(np.full(fitted.n_smoothed, 1 / fitted.n_smoothed)), 2)
        self.start = buffer(fitted.start[:, None])
        self.stop = fitted.stop
        self.starts: list[float] = fitted.start.tolist()
        self.longest, self.left = fitted.longest, 0

    def with_distance(self, sums: Tensor, rows: Tensor) -> Tensor:
        """Add the output's distance from rest, capped so that outliers do not outlast smoothing."""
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
        if len(valid) == 1:  # the usual step: `latch` on Python scalars, which is faster
            movement, onset = float(evidence[0]), float(evidence[1])
            self.left = 0 if bool(valid) and movement < self.stop else max(self.left - 1, 0)
            if bool(valid) and movement > self.starts[0] and onset > self.starts[1]:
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
