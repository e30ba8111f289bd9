"""premov's own causal decoder: ridge readouts of the EEG, and a tiny network over their history.

A network on the channels themselves overfits a hundred trials at once. This one sees only three
ridge estimates for each target: its value, its distance from its mean, and its speed. The first
gives the direction of the movement and the others its magnitude, and the network multiplies the
two. That product transfers to a new run less reliably than ridge, so the output mixes both.
"""

import logging
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.config.fields import (
    Fraction,
    LayerSize,
    WindowSeconds,
)
from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import DELTA_BAND_HZ, FitReport, Model, TrainNetwork
from premov.solvers.readouts import Readout, Readouts, boxes

log = logging.getLogger("premov")
_N_READOUTS = 3  # per target: value, distance from the mean, speed


class CausalNet(Model):
    """The readouts see ``window.lag_ms`` of EEG, and the network ``history_s`` of the readouts."""

    name = "causal_net"
    bands_hz = (DELTA_BAND_HZ,)
    kernel: Tensor
    bias: Tensor
    spread: Tensor
    moments: Tensor
    history: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        history_s: WindowSeconds,
        hidden: LayerSize,
        noise: float,
        ridge_share: Fraction,
    ) -> None:
        super().__init__(shape)
        self.ridge_share, self.noise = ridge_share, noise
        self.memory = round(history_s * shape.sfreq) + 1
        self.context = shape.n_times + self.memory - 1
        self.crop = 32

        # The ridge readouts, which are solved in closed form
        n = shape.n_outputs
        self.register_buffer("kernel", torch.zeros(n * _N_READOUTS, shape.n_chans, shape.n_times))
        self.register_buffer("bias", torch.zeros(n * _N_READOUTS))
        self.register_buffer("spread", torch.ones(n * _N_READOUTS, 1, 1))
        self.register_buffer("moments", torch.zeros(2, n))  # each target's mean and SD
        self.register_buffer("history", torch.tensor(boxes(self.memory).T.copy()).float())

        # For each target, a hidden layer (inner, outer) and a linear path (direct)
        size = _N_READOUTS * self.history.shape[1]
        self.inner = nn.Parameter(torch.randn(n, size, hidden) / size**0.5)
        self.inner_bias = nn.Parameter(torch.zeros(n, 1, hidden))
        self.outer = nn.Parameter(torch.zeros(n, hidden, 1))
        self.direct = nn.Parameter(torch.zeros(n, self.history.shape[1], 1))
        self.offset = nn.Parameter(torch.zeros(n, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        readouts = nn.functional.conv1d(x, self.kernel, self.bias)  # [batch, targets x 3, samples]
        linear = readouts[:, ::_N_READOUTS, self.memory - 1 :]
        return self.from_readouts(readouts).lerp(self.unstandardised(linear), self.ridge_share)

    def unstandardised(self, z: Tensor) -> Tensor:
        return z * self.moments[1, :, None] + self.moments[0, :, None]

    def from_readouts(self, x: Tensor) -> Tensor:
        """Map readouts [batch, targets x 3, samples] to [batch, targets, steps]."""
        past = x.unfold(2, self.memory, 1) @ self.history  # [batch, readouts, steps, boxes]
        if self.training:  # independent noise for each box, plus noise that they share
            noise = torch.randn_like(past) + torch.randn_like(past[..., :1])
            past = past + self.noise * self.spread * noise
        n, n_boxes = self.shape.n_outputs, self.history.shape[1]
        value = past[:, ::_N_READOUTS, :, :1].transpose(0, 1).reshape(n, -1, 1)
        # -> [targets, batch x steps, 3 x boxes]
        features = (past / self.spread).unflatten(1, (n, _N_READOUTS)).permute(1, 0, 3, 2, 4)
        features = features.reshape(n, -1, _N_READOUTS * n_boxes)
        # Untrained, the product is close to the ridge estimate.
        direction = (2 * value + features[..., :n_boxes] @ self.direct).tanh()
        magnitude = 0.6 + (features @ self.inner + self.inner_bias).tanh() @ self.outer
        y = (direction * magnitude + self.offset).reshape(n, past.shape[0], -1).transpose(0, 1)
        return self.unstandardised(y)

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        """Solve the readouts, and train the network on them.

        The training readouts are cross-fitted: each trial's come from a fit that did not see it. So
        the network learns how reliable they are on new trials.
        """
        if start is not None:
            self.load_state_dict(start.state_dict())
        readouts = self._solve_readouts(data.train, None if start is None else start.kernel)
        train = self._readout_windows(data.train, readouts.held_out)
        val = self._readout_windows(data.val, [(np.arange(len(data.val.trials)), readouts.fit)])
        spread = train.signal[train.index() + self.memory - 1].std(0)
        self.spread[:, 0, 0] = torch.from_numpy(np.where(spread > 0, spread, 1))
        # Augmentation is designed for EEG, and would corrupt the readouts.
        if data.augment and data.augment.get("name") != "none":
            log.warning("causal_net trains on linear readouts, so the augment keys have no effect.")
        return train_network(_OnReadouts(self), replace(data, train=train, val=val, augment=None))

    def _solve_readouts(self, windows: Windows, prior: Tensor | None) -> Readouts:
        targets = windows.targets[windows.index()]
        mean, std = targets.mean(0), targets.std(0)
        readout_targets = np.full((len(windows.targets), len(mean) * _N_READOUTS), np.nan)
        for start, stop in windows.runs():
            z = (windows.targets[start:stop] - mean) / np.where(std > 0, std, 1)
            speed = np.abs(np.diff(z, axis=0, prepend=z[:1])) * self.shape.sfreq
            readout_targets[start:stop] = np.stack([z, np.abs(z), speed], -1).reshape(len(z), -1)
        readout_targets -= np.nanmean(readout_targets, 0)
        newest = windows.signal[self.memory - 1 :]
        short = replace(windows, signal=newest, targets=readout_targets, n_times=self.shape.n_times)
        readouts = Readouts(short, prior)
        self.kernel, self.bias = readouts.fit
        self.moments[:] = torch.from_numpy(np.array([mean, std]))
        return readouts

    def _readout_windows(self, windows: Windows, fits: list[tuple[np.ndarray, Readout]]) -> Windows:
        """Replace the windows' EEG by readouts. ``fits`` pairs trial indices with their readout."""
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
