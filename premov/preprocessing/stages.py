"""Filters as torch modules, which training and the exported decoder both run.

Signals are float64 [channels, samples]. ``forward`` takes a whole recording, and pads it with its
edge values. ``step`` takes it in chunks, and returns the same rows as they become available.
``advance`` is the step for one row, with its memory in a `StepState`.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from premov.preprocessing.kernels import Kernel
from premov.preprocessing.step_state import StepState

RECOVERY_S = 0.25  # rows stay invalid for this long after a lost sample
_SPARE_SAMPLES = 1000  # allocated beyond the end of a stream's history


def buffer(values: ArrayLike = (), dtype: torch.dtype | None = None) -> Tensor:
    """Make a non-persistent buffer: it follows ``.to()``, and stays out of the ``state_dict``."""
    return nn.Buffer(torch.as_tensor(np.array(values), dtype=dtype), persistent=False)


def extend(x: Tensor, before: int, after: int) -> Tensor:
    """Pad ``x`` [channels, samples] with its edge values."""
    return torch.cat([x[:, :1].expand(-1, before), x, x[:, -1:].expand(-1, after)], 1)


def hold_last(x: Tensor) -> Tensor:
    """Replace each non-finite sample by its channel's last finite value, or by 0 if it has none."""
    position = torch.arange(x.shape[1], device=x.device) * torch.isfinite(x)
    return x.gather(1, position.cummax(1)[0]).nan_to_num(0.0, 0.0, 0.0)


class Sliding(nn.Module):
    """A function of the last ``width`` samples, whose result belongs ``delay`` samples back."""

    def __init__(self, width: int, delay: int, n_rows: int) -> None:
        super().__init__()
        self.width, self.delay, self.n_rows, self.room = width, delay, n_rows, _SPARE_SAMPLES
        self.history, self.end, self.seen = buffer(), 0, 0

    def slide(self, x: Tensor) -> Tensor:
        """Map [channels, samples] to [n_rows, samples - width + 1]."""
        raise NotImplementedError

    def slide_chunk(self, x: Tensor) -> Tensor:
        return self.slide(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.slide(extend(x, self.width - 1 - self.delay, self.delay))

    def step(self, x: Tensor) -> Tensor:
        n = x.shape[1]
        if n == 0:
            return x.new_zeros(self.n_rows, 0)
        early = max(self.delay - self.seen, 0)
        x = self.with_past(x)
        return self.slide_chunk(x[:, early:]) if early < n else x.new_zeros(self.n_rows, 0)

    def advance(self, x: Tensor, state: StepState) -> Tensor:
        return self.slide(state.window(self, x, self.width - 1))

    def with_past(self, x: Tensor) -> Tensor:
        """Prepend the last ``width - 1`` samples. ``history`` is over-allocated to save copies."""
        n, past = x.shape[1], self.width - 1
        if self.seen == 0:
            self.history, self.end = x[:, :1].expand(-1, past), past
        # A tensor that was created in inference mode cannot be modified outside it.
        if self.end + n > self.history.shape[1] or self.history.is_inference():
            kept = self.history.narrow(1, self.end - past, past)
            self.history = nn.functional.pad(kept, [0, n + self.room])
            self.end = past
        self.history.narrow(1, self.end, n).copy_(x)
        self.end += n
        self.seen += n
        return self.history.narrow(1, self.end - n - past, past + n)

    def reset(self) -> None:
        self.seen = 0


class Fir(Sliding):
    """An FIR filter that keeps the sampling rate."""

    def __init__(self, kernel: Kernel, n_rows: int) -> None:
        super().__init__(len(kernel.taps), kernel.delay, n_rows)
        self.size = max(256, 1 << (2 * self.width).bit_length())
        self.taps = buffer(kernel.taps[::-1])  # oldest sample first

    def slide(self, x: Tensor) -> Tensor:
        if self.width == 1:
            return x * self.taps
        n = x.shape[1] - self.width + 1
        hop = self.size - self.width + 1
        blocks = nn.functional.pad(x, [0, 2 * hop]).unfold(1, self.size, hop)  # overlap-save
        spectra = torch.fft.rfft(blocks) * torch.fft.rfft(self.taps.flip(0), self.size)
        return torch.fft.irfft(spectra)[:, :, self.width - 1 :].flatten(1).narrow(1, 0, n)

    def slide_chunk(self, x: Tensor) -> Tensor:
        n = x.shape[1] - self.width + 1
        if n > 32:
            return self.slide(x)
        return torch.stack([x[:, i : i + self.width].mv(self.taps) for i in range(n)], 1)

    def advance(self, x: Tensor, state: StepState) -> Tensor:
        return state.window(self, x, self.width - 1) @ self.taps[:, None]


class Resample(nn.Module):
    """A polyphase resampler. Row k lies at input sample ``k * down / up``."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.up, self.down, self.delay = kernel.up, kernel.down, kernel.delay
        phases = np.pad(kernel.taps, (0, -len(kernel.taps) % self.up)).reshape(-1, self.up).T
        # Give each phase unit DC gain, or an electrode's offset would become a tone.
        phases = phases[:, ::-1] / phases.sum(1, keepdims=True)  # [up, width], oldest first
        self.phases, self.width = buffer(phases), phases.shape[1]
        self.history, self.seen, self.rows = buffer(), 0, 0

        # A whole recording is cut into blocks, each of which is multiplied by one matrix.
        periods = -(-self.width // self.down)
        self.hop = periods * self.down
        newest, phase = np.divmod(np.arange(periods * self.up) * self.down + self.delay, self.up)
        matrix = np.zeros((newest[-1] - newest[0] + self.width, len(newest)))
        for row, start in enumerate(newest - newest[0]):
            matrix[start : start + self.width, row] = phases[phase[row]]
        self.matrix = buffer(matrix)

    def forward(self, x: Tensor) -> Tensor:
        n = (x.shape[1] * self.up + self.down - 1) // self.down
        size = self.matrix.shape[0]
        x = extend(x, self.width - 1 - self.delay // self.up, size + self.hop)
        return (x.unfold(1, size, self.hop).contiguous() @ self.matrix).flatten(1).narrow(1, 0, n)

    def step(self, x: Tensor) -> Tensor:
        n = x.shape[1]
        x = extend(x, self.width - 1, 0) if self.seen == 0 else torch.cat([self.history, x], 1)
        rows = [x.new_zeros(x.shape[0], 0)]
        position = self.rows * self.down + self.delay
        while position // self.up < self.seen + n:
            window = x.narrow(1, position // self.up - self.seen, self.width)
            rows.append(window.mv(self.phases[position % self.up])[:, None])
            position += self.down
        self.history = x[:, n:]
        self.seen += n
        self.rows += len(rows) - 1
        return rows[1] if len(rows) == 2 else torch.cat(rows, 1)

    def advance(self, x: Tensor, state: StepState) -> tuple[Tensor, Tensor, Tensor]:
        """Resample a chunk of ``down // up`` samples.

        Returns a row [channels, 1], whether it is due in this chunk, and at which sample.
        """
        span = x.shape[1] * self.up
        x = state.window(self, x, self.width - 1)
        # The next row's position from the chunk's first sample, at ``up`` times the raw rate.
        position = state.read(self, "position", 1).long()
        ready = position < span
        state.write(self, "position", position + ready.long() * self.down - span)
        sample = position.clamp(max=span - 1) // self.up
        taps = self.phases.index_select(0, position % self.up)
        return x.index_select(1, sample + torch.arange(self.width)) @ taps.T, ready, sample

    def reset(self) -> None:
        self.seen, self.rows = 0, 0
