"""The last stage of a device's decoder: smooth the output, limit it, and hold it on a fault."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from premov.preprocessing.stages import buffer
from premov.preprocessing.step_state import StepState, exact


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits of a device's output. The arrays are [targets], in the targets' units.

    The output stays between ``low`` and ``high``, and begins at ``start``. Each target changes by
    at most ``speed`` per second, and their norm by at most ``total_speed``. The output goes to
    ``at_rest`` at rest, and to ``at_fault`` while the EEG is invalid. NaN in either means "hold".
    It follows its goal with the time constant ``follow_s``.
    """

    low: np.ndarray
    high: np.ndarray
    speed: np.ndarray
    total_speed: float
    start: np.ndarray
    at_rest: np.ndarray
    at_fault: np.ndarray
    follow_s: float


class Governor(nn.Module):
    """Applies `Limits` to the model's output [rows, targets], given ``valid`` and ``moving``."""

    def __init__(self, limits: Limits, sfreq: float) -> None:
        super().__init__()
        self.low, self.high = buffer(limits.low), buffer(limits.high)
        self.at_rest = buffer(limits.at_rest)
        self.at_fault = buffer(limits.at_fault)
        self.longest: list[float] = (limits.speed / sfreq).tolist()
        self.longest_total = limits.total_speed / sfreq
        self.share = 1 - math.exp(-1 / (limits.follow_s * sfreq))
        self.start: list[float] = limits.start.tolist()
        self.position = list(self.start)

    def forward(self, rows: Tensor, valid: Tensor, moving: Tensor) -> Tensor:
        return self.follow(self.goals(rows, valid, moving), self.start.copy())

    def step(self, rows: Tensor, valid: Tensor, moving: Tensor) -> Tensor:
        return self.follow(self.goals(rows, valid, moving), self.position)

    def goals(self, rows: Tensor, valid: Tensor, moving: Tensor) -> Tensor:
        wanted = torch.where(moving[:, None], rows, self.at_rest)
        return torch.where(valid[:, None], wanted, self.at_fault).clamp(self.low, self.high)

    def follow(self, goals: Tensor, position: list[float]) -> Tensor:
        """Move ``position`` towards each goal in turn, on Python scalars, as tensors are slower."""
        goal_rows: list[list[float]] = goals.tolist()
        path: list[float] = []
        for goal in goal_rows:
            strides: list[float] = []
            squared = 0.0
            for i, longest in enumerate(self.longest):
                is_known = goal[i] <= math.inf  # some builds of TorchScript fail at math.isnan
                stride = self.share * (goal[i] - position[i]) if is_known else 0.0
                strides.append(max(min(stride, longest), -longest))
                squared += strides[i] * strides[i]
            slowdown = max(math.sqrt(squared) / self.longest_total, 1.0)
            for i, stride in enumerate(strides):
                position[i] += stride / slowdown
                path.append(position[i])  # TorchScript's extend copies the whole list
        return torch.tensor(path, dtype=torch.float32, device=goals.device).reshape(goals.shape)

    def advance(self, row: Tensor, valid: Tensor, moving: Tensor, state: StepState) -> Tensor:
        """Take one stride of `follow`, towards the goal for ``row`` [targets]."""
        position = torch.where(state.started, state.read(self, "position", len(row)), math.nan)
        position = self.within_limits(position)
        # Runtimes differ in whether a minimum propagates NaN, so remove NaN before clamping.
        goal = torch.where(valid, torch.where(moving, row, self.at_rest), self.at_fault)
        goal = self.within_limits(torch.where(goal.isnan(), position, goal))
        longest = exact(self.longest)
        stride = (exact(self.share) * (goal - position)).clamp(-longest, longest)
        slowdown = (stride.square().sum().sqrt() / exact(self.longest_total)).clamp(min=1.0)
        position = position + stride / slowdown
        state.write(self, "position", position)
        return position

    def within_limits(self, position: Tensor) -> Tensor:
        """Clamp a position, and replace NaN by the start. A host may pass a damaged state."""
        return torch.where(position.isnan(), exact(self.start), position).clamp(self.low, self.high)

    def reset(self) -> None:
        self.position = self.start.copy()
