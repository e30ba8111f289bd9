"""premov's own causal decoder: linear readouts of the EEG, and a tiny network over their past.

A network that sees the channels overfits a hundred trials at once. This one sees only three
ridge estimates for each target: its value, its distance from its mean, and its speed. The first
says which way the hand is, and the others how far the movement has come; it multiplies the two.
That product transfers less surely to a new run than ridge does, so the output mixes them.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.config.typed import require
from premov.folds.windows import FitData, Shape, Windows
from premov.limits import require_network_size, require_span
from premov.models.base import SLOW_HZ, Descend, FitReport, Model
from premov.solvers.readouts import Readout, Readouts, boxes

_KINDS = 3  # readouts for each target


class CausalNet(Model):
    """The readouts see ``window.lag_ms`` of EEG, and the network ``history_s`` of the readouts."""

    name = "causal_net"
    bands_hz = (SLOW_HZ,)
    kernel: Tensor
    bias: Tensor
    spread: Tensor
    moments: Tensor
    history: Tensor

    def __init__(
        self, shape: Shape, *, history_s: float, hidden: int, noise: float, ridge_share: float
    ) -> None:
        super().__init__(shape)
        require(history_s >= 0, "model.history_s", history_s, "0 or more")
        require(hidden > 0, "model.hidden", hidden, "1 or more")
        require(0 <= ridge_share <= 1, "model.ridge_share", ridge_share, "a number from 0 to 1")
        require_span("model.history_s", history_s, history_s * shape.sfreq)
        self.ridge_share = ridge_share
        self.noise, self.memory = noise, round(history_s * shape.sfreq) + 1
        self.context, self.crop = shape.n_times + self.memory - 1, 32
        n = shape.n_outputs
        self.register_buffer("kernel", torch.zeros(n * _KINDS, shape.n_chans, shape.n_times))
        self.register_buffer("bias", torch.zeros(n * _KINDS))
        self.register_buffer("spread", torch.ones(n * _KINDS, 1, 1))
        self.register_buffer("moments", torch.zeros(2, n))  # each target's mean and SD
        self.register_buffer("history", torch.tensor(boxes(self.memory).T.copy()).float())
        size = _KINDS * self.history.shape[1]
        require_network_size("model.hidden", n * size * hidden)
        self.inner = nn.Parameter(torch.randn(n, size, hidden) / size**0.5)
        self.inner_bias = nn.Parameter(torch.zeros(n, 1, hidden))
        self.outer = nn.Parameter(torch.zeros(n, hidden, 1))
        self.direct = nn.Parameter(torch.zeros(n, self.history.shape[1], 1))
        self.offset = nn.Parameter(torch.zeros(n, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        readouts = nn.functional.conv1d(x, self.kernel, self.bias)
        linear = readouts[:, ::_KINDS, self.memory - 1 :]
        return self.from_readouts(readouts).lerp(self.unstandardised(linear), self.ridge_share)

    def unstandardised(self, z: Tensor) -> Tensor:
        return z * self.moments[1, :, None] + self.moments[0, :, None]

    def from_readouts(self, x: Tensor) -> Tensor:
        """Readouts [batch, targets x kinds, samples] -> [batch, targets, steps]."""
        past = x.unfold(2, self.memory, 1) @ self.history  # [batch, readouts, steps, boxes]
        if self.training:  # noise of each box, and noise that all the boxes share
            noise = torch.randn_like(past) + torch.randn_like(past[..., :1])
            past = past + self.noise * self.spread * noise
        n, n_boxes = self.shape.n_outputs, self.history.shape[1]
        value = past[:, ::_KINDS, :, :1].transpose(0, 1).reshape(n, -1, 1)
        # -> [targets, batch x steps, kinds x boxes]
        features = (past / self.spread).unflatten(1, (n, _KINDS)).permute(1, 0, 3, 2, 4)
        features = features.reshape(n, -1, _KINDS * n_boxes)
        # Untrained, the product is close to the ridge estimate.
        side = (2 * value + features[..., :n_boxes] @ self.direct).tanh()
        reach = 0.6 + (features @ self.inner + self.inner_bias).tanh() @ self.outer
        y = (side * reach + self.offset).reshape(n, past.shape[0], -1).transpose(0, 1)
        return self.unstandardised(y)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        """Solve the readouts, and train the network on them.

        A training trial's readouts come from a fit that did not see it, so the network learns how
        far to trust them on new trials.
        """
        if start is not None:
            self.load_state_dict(start.state_dict())
        readouts = self._solve_readouts(data.train, None if start is None else start.kernel)
        train = self._read_out(data.train, readouts.held_out)
        val = self._read_out(data.val, [(np.arange(len(data.val.trials)), readouts.fit)])
        spread = train.signal[train.index() + self.memory - 1].std(0)
        self.spread[:, 0, 0] = torch.from_numpy(np.where(spread > 0, spread, 1))
        # Transforms are made for EEG, and would spoil the readouts.
        return descend(_OnReadouts(self), replace(data, train=train, val=val, augment=None))

    def _solve_readouts(self, windows: Windows, prior: Tensor | None) -> Readouts:
        known = windows.targets[windows.index()]
        mean, std = known.mean(0), known.std(0)
        wanted = np.full((len(windows.targets), len(mean) * _KINDS), np.nan)
        for start, stop in windows.runs():
            z = (windows.targets[start:stop] - mean) / np.where(std > 0, std, 1)
            speed = np.abs(np.diff(z, axis=0, prepend=z[:1])) * self.shape.sfreq
            wanted[start:stop] = np.stack([z, np.abs(z), speed], -1).reshape(len(z), -1)
        wanted -= np.nanmean(wanted, 0)
        newest = windows.signal[self.memory - 1 :]
        short = replace(windows, signal=newest, targets=wanted, n_times=self.shape.n_times)
        readouts = Readouts(short, prior)
        self.kernel, self.bias = readouts.fit
        self.moments[:] = torch.from_numpy(np.array([mean, std]))
        return readouts

    def _read_out(self, windows: Windows, fits: list[tuple[np.ndarray, Readout]]) -> Windows:
        """The windows with readouts in place of EEG. Each fit comes with its trials."""
        signal = np.zeros((len(windows.signal), len(self.bias)), np.float32)
        for trials, fit in fits:
            for start, stop in windows.trials[trials]:
                eeg = torch.from_numpy(windows.signal[start : stop + self.context - 1].T)
                rows = nn.functional.conv1d(eeg, *fit).T
                signal[start : start + len(rows)] = rows.numpy()
        return replace(windows, signal=signal, n_times=self.memory)


class _OnReadouts(Model):
    """The part of a `CausalNet` that gradient descent trains."""

    def __init__(self, whole: CausalNet) -> None:
        super().__init__(whole.shape, whole.memory, whole.crop)
        self.whole = whole

    def forward(self, x: Tensor) -> Tensor:
        return self.whole.from_readouts(x)
