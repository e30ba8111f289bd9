"""The detector of rest and movement, which decides when a device's output may move."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from premov.preprocessing.kernels import Kernel
from premov.preprocessing.stages import Fir, Sliding


@dataclass(frozen=True, eq=False)
class Detection:
    """The evidence of movement is about 0 at rest and 1 in a movement. It is a sum of three terms.

    ``weights`` [boxes, channels] apply to the cleaned EEG's mean over each box, which reaches from
    ``ages[i]`` to ``ages[i + 1]`` rows back. The second term is the length of the model's distance
    from ``centre`` times ``scale`` [targets], and the third is ``bias``. A movement starts when
    the mean of the last ``n_smoothed`` sums exceeds ``start``, and ends below ``stop``.
    """

    ages: np.ndarray
    weights: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    bias: float
    n_smoothed: int
    start: float
    stop: float


class BoxSums(Sliding):
    """Row i of the signal, averaged over box i. The result is the sum of these means."""

    def __init__(self, ages: np.ndarray) -> None:
        super().__init__(int(ages[-1]), 0, 1)
        self.taps = torch.zeros(len(ages) - 1, self.width, dtype=torch.float64)  # oldest first
        self.edges = torch.tensor(self.width - np.array([ages[1:], ages[:-1]]))[:, :, None]
        for taps, start, stop in zip(self.taps, *self.edges, strict=True):
            taps[start:stop] = 1 / float(stop - start)

    def slide(self, x: Tensor) -> Tensor:
        if x.shape[1] == self.width:
            return (x * self.taps).sum().reshape(1, 1)
        sums = nn.functional.pad(x.cumsum(1), [1, 0])
        at = self.edges + torch.arange(x.shape[1] - self.width + 1)
        means = (sums.gather(1, at[1]) - sums.gather(1, at[0])) / (self.edges[1] - self.edges[0])
        return means.sum(0, keepdim=True)


def latch(starts: Tensor, stops: Tensor, was_moving: bool) -> Tensor:
    """True from each of ``starts`` [..., rows] until the next of ``stops``."""
    rows = torch.arange(1, starts.shape[-1] + 1)
    last_start, last_stop = (rows * starts).cummax(-1)[0], (rows * stops).cummax(-1)[0]
    return last_start >= last_stop if was_moving else last_start > last_stop


class Detector(nn.Module):
    """From cleaned EEG [channels, rows] and the model's output [rows, targets].

    While the EEG is not ``valid`` [rows], the detector keeps its last decision.
    """

    def __init__(self, fitted: Detection) -> None:
        super().__init__()
        self.weights, self.boxes = torch.tensor(fitted.weights), BoxSums(fitted.ages)
        self.centre, self.scale = torch.tensor(fitted.centre), torch.tensor(fitted.scale)
        self.smooth = Fir(Kernel(np.full(fitted.n_smoothed, 1 / fitted.n_smoothed)), 1)
        self.start, self.stop = fitted.start - fitted.bias, fitted.stop - fitted.bias
        self.is_moving = False

    def distance(self, rows: Tensor) -> Tensor:
        """Capped, so that no wild output of the model lingers in the smoothing."""
        length = ((rows - self.centre) * self.scale).square().sum(1).sqrt()
        return length.nan_to_num(0.0).clamp(max=2.0)

    def forward(self, eeg: Tensor, rows: Tensor, valid: Tensor) -> Tensor:
        evidence = self.smooth(self.boxes(self.weights @ eeg) + self.distance(rows))[0]
        return latch(valid & (evidence > self.start), valid & (evidence < self.stop), False)

    def step(self, eeg: Tensor, rows: Tensor, valid: Tensor) -> Tensor:
        evidence = self.smooth.step(self.boxes.step(self.weights @ eeg) + self.distance(rows))[0]
        changes = valid & (evidence < self.stop if self.is_moving else evidence > self.start)
        if not bool(changes.any()):
            return torch.full_like(valid, self.is_moving)
        starts, stops = valid & (evidence > self.start), valid & (evidence < self.stop)
        moving = latch(starts, stops, self.is_moving)
        self.is_moving = bool(moving[-1])
        return moving

    def reset(self) -> None:
        self.boxes.reset()
        self.smooth.reset()
        self.is_moving = False
