"""premov's own causal decoder: linear readouts of the EEG, and a tiny network over their past.

A network that sees the channels overfits a hundred trials at once. This one sees only three
ridge estimates for each target: its value, its distance from its mean, and its speed. The first
says which way the hand is, and the others how far the movement has come; it multiplies the two.
That product transfers less surely to a new run than ridge does, so the output mixes them.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from premov.models.base import Model, Shape, Solution
from premov.solvers.readouts import Readouts, boxes
from premov.typed import require
from premov.windows import Windows

_KINDS = 3  # readouts for each target


class CausalNet(Model):
    """The readouts see ``window.lag_ms`` of EEG, and the network ``history_s`` of the readouts."""

    name = "causal_net"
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
        self.ridge_share = ridge_share
        self.noise, self.memory = noise, round(history_s * shape.sfreq) + 1
        self.n_times, self.steps = shape.n_times + self.memory - 1, 32
        n = shape.n_outputs
        self.register_buffer("kernel", torch.zeros(n * _KINDS, shape.n_chans, shape.n_times))
        self.register_buffer("bias", torch.zeros(n * _KINDS))
        self.register_buffer("spread", torch.ones(n * _KINDS, 1, 1))
        self.register_buffer("moments", torch.zeros(2, n))  # each target's mean and SD
        self.register_buffer("history", torch.tensor(boxes(self.memory).T.copy()).float())
        size = _KINDS * self.history.shape[1]
        self.inner = nn.Parameter(torch.randn(n, size, hidden) / size**0.5)
        self.inner_bias = nn.Parameter(torch.zeros(n, 1, hidden))
        self.outer = nn.Parameter(torch.zeros(n, hidden, 1))
        self.direct = nn.Parameter(torch.zeros(n, self.history.shape[1], 1))
        self.offset = nn.Parameter(torch.zeros(n, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        readouts = nn.functional.conv1d(x, self.kernel, self.bias)
        linear = readouts[:, ::_KINDS, self.memory - 1 :].mT * self.moments[1] + self.moments[0]
        return self.network_output(readouts).lerp(linear, self.ridge_share)

    def network_output(self, x: Tensor) -> Tensor:
        """Readouts [batch, targets x kinds, samples] -> [batch, steps, targets]."""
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
        y = (side * reach + self.offset).reshape(n, past.shape[0], -1).permute(1, 2, 0)
        return y * self.moments[1] + self.moments[0]

    def solve(self, windows: Windows) -> Solution:
        known = windows.targets[windows.index()]
        mean, std = known.mean(0), known.std(0)
        wanted = np.full((len(windows.targets), len(mean) * _KINDS), np.nan)
        for start, stop in windows.runs():
            z = (windows.targets[start:stop] - mean) / np.where(std > 0, std, 1)
            speed = np.abs(np.diff(z, axis=0, prepend=z[:1])) * self.shape.sfreq
            wanted[start:stop] = np.stack([z, np.abs(z), speed], -1).reshape(len(z), -1)
        wanted -= np.nanmean(wanted, 0)
        newest = windows.signal[self.memory - 1 :]
        self.readouts = Readouts(
            replace(windows, signal=newest, targets=wanted, n_times=self.shape.n_times)
        )
        self.kernel, self.bias = self.readouts.fit
        self.moments = torch.tensor(np.array([mean, std])).float()
        return Solution()

    def network_inputs(self, train: Windows, val: Windows) -> tuple[Windows, Windows]:
        """Readouts in place of EEG. A training trial's come from a fit that did not see it.

        So the network learns how far to trust them on new trials.
        """
        signal = np.zeros((len(train.signal), len(self.bias)), np.float32)
        fits = [(train.trials[fold], fit) for fold, fit in self.readouts.held_out]
        for trials, fit in [*fits, (val.trials, self.readouts.fit)]:
            for start, stop in trials:
                eeg = torch.from_numpy(train.signal[start : stop + self.n_times - 1].T)
                rows = nn.functional.conv1d(eeg, *fit).T
                signal[start : start + len(rows)] = rows.numpy()
        spread = signal[train.index() + self.memory - 1].std(0)
        self.spread = torch.tensor(np.where(spread > 0, spread, 1))[:, None, None]
        return (
            replace(train, signal=signal, n_times=self.memory),
            replace(val, signal=signal, n_times=self.memory),
        )
