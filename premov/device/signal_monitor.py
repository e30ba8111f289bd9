"""Detect lost and frozen input samples, bridge them, and flag the rows that they affect."""

import torch
from torch import Tensor, nn

from premov.preprocessing.stages import RECOVERY_S, buffer, hold_last
from premov.preprocessing.step_state import StepState, exact


def frozen(x: Tensor) -> Tensor:
    """Return the mask of samples of ``x`` [channels, samples] at which no channel changes."""
    return nn.functional.pad((x[:, 1:] == x[:, :-1]).all(0), [1, 0])


class SignalMonitor(nn.Module):
    """A sample is lost if a channel is not finite, and frozen if no channel has changed.

    Row k, at sample ``k * down // up``, is affected by those up to ``RECOVERY_S`` before it.
    """

    def __init__(self, up: int, down: int, sfreq: float) -> None:
        super().__init__()
        self.up = up
        self.down = down
        self.recovery = round(RECOVERY_S * sfreq)
        self.last, self.seen, self.rows = buffer(), 0, 0
        # The indices of the faulty samples that may affect later rows, and whether each was lost.
        self.faults = buffer(dtype=torch.long)
        self.lost = buffer(dtype=torch.bool)
        self.reason = ""  # why the last rows were invalid

    def forward(self, lost: Tensor, n_rows: int) -> Tensor:
        """Return the mask of affected rows, given a whole recording's ``lost`` [samples]."""
        count = nn.functional.pad(lost.long(), [self.recovery + 1, 0]).cumsum(0)
        sample = torch.arange(n_rows, device=lost.device) * self.down // self.up
        return count[sample + self.recovery + 1] > count[sample]

    def bridge(self, x: Tensor) -> Tensor:
        """Record a chunk's faults, and return it with each lost sample held at the last value."""
        if self.seen == 0:
            self.last = torch.full_like(x[:, :1], float("nan"))
        joined = torch.cat([self.last, x], 1)
        change = joined.diff().abs().sum(0)
        if not (float(change.min()) > 0 and float(change.max()) < float("inf")):
            lost = ~torch.isfinite(x).all(0)
            x = hold_last(joined)[:, 1:]
            faulty = (lost | frozen(torch.cat([self.last, x], 1))[1:]).nonzero()[:, 0]
            self.faults = torch.cat([self.faults, faulty + self.seen])
            self.lost = torch.cat([self.lost, lost[faulty]])
        self.last = x[:, -1:].clone()
        self.seen += x.shape[1]
        return x

    def flag(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next rows, NaN where a lost sample affects them, and their validity."""
        first, n = self.rows, rows.shape[0]
        self.rows, self.reason = first + n, ""
        if self.faults.numel() == 0 or n == 0:
            return rows, torch.ones(n, dtype=torch.bool, device=rows.device)
        sample = torch.arange(first, first + n, device=rows.device) * self.down // self.up
        lost = self.touched(self.faults[self.lost], sample)
        valid = ~self.touched(self.faults, sample)
        if not bool(valid.all()):
            self.reason = "samples were lost" if bool(lost.any()) else "no channel changes"
        pending = self.faults >= sample[-1] - self.recovery
        self.faults, self.lost = self.faults[pending], self.lost[pending]
        return rows.masked_fill(lost[:, None], float("nan")), valid

    def touched(self, faults: Tensor, sample: Tensor) -> Tensor:
        return torch.searchsorted(faults, sample + 1) > torch.searchsorted(
            faults, sample - self.recovery
        )

    def advance(self, x: Tensor, state: StepState, largest: float) -> tuple[Tensor, Tensor]:
        """Bridge a chunk's lost samples, and those above ``largest``.

        Also returns which samples [2, recovery + samples] were lost, and which lost or frozen.
        """
        known = (x.abs() < float("inf")) & (x.abs() <= exact(largest))
        held = [state.read(self, "last", len(x), 1)]
        for i in range(x.shape[1]):
            held.append(torch.where(known[:, i : i + 1], x[:, i : i + 1], held[-1]))
        state.write(self, "last", held[-1])
        bridged, lost = torch.cat(held, 1), ~known.all(0)
        has_previous = state.started | (torch.arange(x.shape[1]) > 0)
        repeats = (bridged[:, 1:] == bridged[:, :-1]).all(0) & has_previous
        faults = torch.stack([lost, lost | repeats]).double()
        return bridged[:, 1:], state.window(self, faults, self.recovery)

    def flags_at(self, faults: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Return whether the row at this sample of `advance`'s chunk is lost, and is valid."""
        recent = faults.index_select(1, sample + torch.arange(self.recovery + 1))
        lost, faulty = (recent.amax(1) > 0).split(1)
        return lost, ~faulty

    def reset(self) -> None:
        self.seen, self.rows = 0, 0
        self.faults, self.lost = self.faults[:0], self.lost[:0]
