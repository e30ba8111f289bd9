"""Detect EEG outside the training range: pops, drift, flat or clipped channels, a wrong scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from premov.device.guard import Guard
from premov.preprocessing.kernels import Kernel
from premov.preprocessing.stages import Fir, buffer, extend
from premov.preprocessing.step_state import StepState
from premov.preprocessing.variation import DRIFT_S, variation, variation_rows

_JUMP_MARGIN, _AMPLITUDE_MARGIN, _ACTIVITY_MARGIN = 1.5, 2.0, 2.5
_DRIFT_MARGIN = 4.0  # good EEG of twelve subjects reached 3.6 times their training drift
_STEADY_S = 0.5  # a device waits this long after a flat channel, or a loose lead would jerk it
_LONG_FLAT_S = 0.75  # what a 1 s gap gives, since activity takes a moment to fall
# The filters' impulse response is truncated at a millionth, after 14 time constants. Waiting two
# time constants for each factor of e above the limit leaves little of a fault in the filters.
_SHARE_OF_MEMORY = 2 / 14


@dataclass(frozen=True, eq=False)
class EegRange:
    """Each input channel's extremes in training, in volts.

    They are its largest ``jump``, its least ``activity``, and its largest filtered ``amplitude``
    and ``drift``.
    """

    jump: np.ndarray
    activity: np.ndarray
    amplitude: np.ndarray
    drift: np.ndarray


class RangeMonitor(Guard):
    """Invalidates a fault's row and ``settle`` more, plus up to ``memory`` for a large fault.

    A flat channel, as in a gap, invalidates ``after_flat`` more rows. If it lasts, it invalidates
    all the ``window`` rows that read it. Drift is monitored only for a device. Faults are stored as
    [2, faults]: the first and the last row that each invalidates.
    """

    def __init__(
        self,
        seen: EegRange,
        channels: Sequence[str],
        sfreq: float,
        settle: int,
        window: int,
        memory: int,
        for_device: bool,
    ) -> None:
        super().__init__()
        jump = _ceiling(seen.jump, _JUMP_MARGIN)
        self.channels, self.most_jump = list(channels), buffer(jump)
        # The filters take the first sample as the baseline, so they may start up to a jump off.
        self.most_amplitude = buffer(np.maximum(_ceiling(seen.amplitude, _AMPLITUDE_MARGIN), jump))
        self.least_activity = buffer(seen.activity[:, None] / _ACTIVITY_MARGIN)
        (self.span, self.width), self.settle = variation_rows(sfreq), settle
        self.after_flat = round(_STEADY_S * sfreq) if for_device else 0
        self.long_flat, self.n_flat = round(_LONG_FLAT_S * sfreq), 0
        self.after_long_flat = max(window, self.after_flat)
        self.drift, n = None, round(DRIFT_S * sfreq)
        if for_device:
            self.drift = Fir(Kernel(np.full(n, 1 / n)), len(channels))
        self.most_drift = buffer(np.maximum(_ceiling(seen.drift, _DRIFT_MARGIN), jump / 4))
        self.first_drift = 2 * n  # before this row, the filters are still settling
        self.memory = float(memory)
        self.growth = _SHARE_OF_MEMORY * memory
        self.history = buffer()
        self.faults = buffer(np.zeros((2, 0)), torch.long)
        self.n_inputs, self.n_filtered, self.n_rows, self.until = 0, 0, 0, -1

    def forward(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        x = extend(resampled, self.width, 0)
        excess = filtered.abs() / self.most_amplitude
        if self.drift is not None:
            excess = self.with_drift(excess, self.drift(filtered), 0)
        faults, is_flat = [self.large(excess, 0)], []
        for first in range(0, resampled.shape[1], 4096):  # in chunks, to bound the memory
            part = x[:, first : first + 4096 + self.width]
            jumps, activity = variation(part, self.span, self.width)
            faults.append(self.large(jumps / self.most_jump, first))
            is_flat.append((activity < self.least_activity).any(0))
        faults.append(self.flat(torch.cat(is_flat), 0, 0)[0])
        return valid & self.unspoiled(torch.cat(faults, 1), 0, resampled.shape[1])

    def step(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        if resampled.shape[1] > 0:
            self.watch_inputs(resampled)
        if filtered.shape[1] > 0:
            excess = filtered.abs() / self.most_amplitude
            if self.drift is not None:
                excess = self.with_drift(excess, self.drift.step(filtered), self.n_filtered)
            if not float(excess.max()) <= 1:
                faults = self.large(excess, self.n_filtered)
                self.note(faults, self.blame(excess, "strays farther"))
            self.n_filtered += filtered.shape[1]
        first = self.n_rows
        self.n_rows += len(valid)
        if self.faults.shape[1] > 0:
            valid = valid & self.unspoiled(self.faults, first, len(valid))
            self.faults = self.faults[:, self.faults[1] >= self.n_rows]
        return valid

    def advance(
        self, resampled: Tensor, filtered: Tensor, valid: Tensor, state: StepState
    ) -> Tensor:
        """Count down the rows that are still invalid, instead of keeping a list of faults."""
        row = state.read(self, "row", 1)
        state.write(self, "row", row + 1)
        inputs = state.window(self, resampled, self.width)
        jumps, activity = variation(inputs, self.span, self.width)

        excess = torch.cat([jumps / self.most_jump, filtered.abs() / self.most_amplitude])
        if self.drift is not None:
            drift = self.drift.advance(filtered, state).abs() / self.most_drift
            excess = torch.cat([excess, drift.masked_fill(row < self.first_drift, 0)])
        worst = excess.nan_to_num(1e30).amax(0)

        flat = ((activity < self.least_activity).any(0) & (row >= self.width)).double()
        n_flat = (state.read(self, "n_flat", 1) + 1) * flat
        state.write(self, "n_flat", n_flat)
        after_flat = torch.where(n_flat >= self.long_flat, self.after_long_flat, self.after_flat)

        spoiled = torch.maximum(state.read(self, "spoiled", 1) - 1, flat * (after_flat + 1))
        spoiled = torch.where(worst > 1, torch.maximum(spoiled, self.wait(worst) + 1), spoiled)
        state.write(self, "spoiled", spoiled)
        return valid & (spoiled <= 0)

    def with_drift(self, excess: Tensor, drift: Tensor, first: int) -> Tensor:
        drifting = drift.abs() / self.most_drift
        if first < self.first_drift:
            drifting[:, : self.first_drift - first] = 0
        return excess.maximum(drifting)

    def watch_inputs(self, resampled: Tensor) -> None:
        if self.n_inputs == 0:
            x = extend(resampled, self.width, 0)
        else:
            x = torch.cat([self.history, resampled], 1)
        jumps, activity = variation(x, self.span, self.width)
        excess = jumps / self.most_jump
        if not float(excess.max()) <= 1:
            self.note(self.large(excess, self.n_inputs), self.blame(excess, "jumps more"))
        is_flat, n_flat = (activity < self.least_activity).any(0), 0
        if bool(is_flat.any()):
            lack = (self.least_activity / activity).nan_to_num(0.0)
            faults, n_flat = self.flat(is_flat, self.n_inputs, self.n_flat)
            self.note(faults, self.blame(lack, "is flatter"))
        self.n_flat = n_flat
        self.history = x[:, resampled.shape[1] :]
        self.n_inputs += resampled.shape[1]

    def wait(self, excess: Tensor) -> Tensor:
        """Return how many more rows are invalid after a value of ``excess`` times its limit."""
        return (self.growth * excess.log()).clamp(max=self.memory).floor() + self.settle

    def large(self, excess: Tensor, first: int) -> Tensor:
        """Return the faults [2, faults] of the samples that exceed their limit."""
        worst = excess.nan_to_num(1e30).amax(0)
        rows = (worst > 1).nonzero()[:, 0]
        return torch.stack([rows, rows + self.wait(worst[rows]).long()]) + first

    def flat(self, is_flat: Tensor, first: int, n_flat: int) -> tuple[Tensor, int]:
        """Return the flat-channel faults, and the count of consecutive flat rows so far."""
        rows = torch.arange(len(is_flat), device=is_flat.device)
        is_flat = is_flat & (rows + first >= self.width)  # earlier, activity has too few samples
        consecutive = rows - rows.masked_fill(is_flat, -1 - n_flat).cummax(0)[0]
        more = torch.where(consecutive >= self.long_flat, self.after_long_flat, self.after_flat)
        return torch.stack([rows, rows + more])[:, is_flat] + first, int(consecutive[-1])

    def unspoiled(self, faults: Tensor, first: int, n_rows: int) -> Tensor:
        """Return the mask of the ``n_rows`` rows from ``first`` that no fault covers."""
        edges = (torch.stack([faults[0], faults[1] + 1]) - first).clamp(0, n_rows)
        begun = torch.bincount(edges[0], minlength=n_rows + 1)
        return (begun - torch.bincount(edges[1], minlength=n_rows + 1)).cumsum(0)[:n_rows] == 0

    def note(self, faults: Tensor, reason: str) -> None:
        if faults.shape[1] > 0:
            self.faults = torch.cat([self.faults, faults], 1)
            if int(faults.max()) > self.until:
                self.until, self.reason = int(faults.max()), reason

    def blame(self, excess: Tensor, fault: str) -> str:
        """Describe the fault, naming the worst channel unless most channels have it."""
        worst, names = excess.amax(1), self.channels
        if len(names) > 2 and 2 * int((worst > 1).sum()) > len(names):
            return (
                f"nearly every channel {fault} than in training: check the unit and the reference"
            )
        return f"{names[int(worst.argmax())]} {fault} than in training: check that electrode"

    def reset(self) -> None:
        self.n_inputs, self.n_filtered, self.n_rows, self.until = 0, 0, 0, -1
        self.faults, self.n_flat = self.faults[:, :0], 0
        if self.drift is not None:
            self.drift.reset()


def _ceiling(largest: np.ndarray, margin: float) -> np.ndarray:
    """Return each channel's limit. One that was quiet in training gets the median channel's."""
    limit = margin * np.maximum(largest, np.median(largest))
    return np.where(limit > 0, limit, np.inf)[:, None]
