"""A linear decoder followed by a Kalman filter over the kinematic state (Wu et al. 2006)."""

from dataclasses import replace
from typing import Self

import numpy as np
import torch
from scipy import linalg
from torch import Tensor, nn

from premov.config.typed import require
from premov.folds.windows import FitData, Shape
from premov.limits import require_span
from premov.models.base import SLOW_HZ, Descend, FitReport, Model, refuse_start
from premov.models.ridge import Ridge


class Kalman(Model):
    """The state is each target and its change per sample; the measurement is a ridge estimate.

    With its steady-state gain the filter is linear and time-invariant, so it runs as its impulse
    response over the last ``memory_s``. It starts from the EEG, never from a true position.
    """

    name = "kalman"
    bands_hz = (SLOW_HZ,)
    kernel: Tensor
    bias: Tensor

    def __init__(self, shape: Shape, *, memory_s: float, alpha: float | None = None) -> None:
        super().__init__(shape, crop=1)
        require(memory_s > 0, "model.memory_s", memory_s, "a number above 0")
        require_span("model.memory_s", memory_s, memory_s * shape.sfreq)
        self.ridge, self.memory = Ridge(shape, alpha=alpha), round(memory_s * shape.sfreq) + 1
        self.context += self.memory - 1
        n = shape.n_outputs
        # The two linear steps as one: [outputs, channels, context], oldest sample first.
        self.register_buffer("kernel", torch.zeros(n, shape.n_chans, self.context).double())
        self.register_buffer("bias", torch.zeros(n).double())

    def forward(self, x: Tensor) -> Tensor:
        return self.strided(x, 1)

    def strided(self, x: Tensor, step: int) -> Tensor:
        # [batch, channels, samples] -> [batch, steps, channels x context]
        windows = x.to(self.bias.dtype).unfold(2, self.context, step).transpose(1, 2).flatten(2)
        return nn.functional.linear(windows, self.kernel.flatten(1), self.bias).transpose(1, 2)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        refuse_start(self, start)
        newest = data.train.signal[self.memory - 1 :]
        short = replace(data.train, signal=newest, n_times=self.shape.n_times)
        report = self.ridge.solve(short)
        runs = [np.arange(a, b) for a, b in short.runs() if b - a > 2]
        measured = np.vstack([self.ridge(torch.from_numpy(short.at(r[1:])))[..., 0] for r in runs])
        states = [
            np.hstack([short.targets[r[1:]], np.diff(short.targets[r], axis=0)]) for r in runs
        ]
        mean = np.vstack(states).mean(0)
        centred = [state - mean for state in states]
        response = impulse_response(centred, measured - measured.mean(0), self.memory)
        response = response[:, : self.shape.n_outputs]  # [memory, outputs, measurements]
        weights = self.ridge.linear.weight.numpy().reshape(len(self.bias), self.shape.n_times, -1)
        kernel = np.zeros(self.kernel.shape)
        for first, matrix in enumerate(response[::-1]):
            kernel[:, :, first : first + self.shape.n_times] += np.einsum(
                "om,mtc->oct", matrix, weights
            )
        shift = response.sum(0) @ (self.ridge.linear.bias.numpy() - measured.mean(0))
        self.kernel.copy_(torch.from_numpy(kernel))
        self.bias.copy_(torch.from_numpy(mean[: len(shift)] + shift))
        return report


def state_space(states: list[np.ndarray], measured: np.ndarray) -> list[np.ndarray]:
    """Least-squares A, W, H, Q in ``s' = A s + N(0, W)`` and ``z = H s + N(0, Q)``.

    ``states`` are runs of [samples, state], and ``measured`` is all their [samples, measurements].
    """
    before, after = np.vstack([s[:-1] for s in states]), np.vstack([s[1:] for s in states])
    matrices = []
    for x, y in ((before, after), (np.vstack(states), measured)):
        weights = linalg.lstsq(x, y)[0]
        noise = np.atleast_2d(np.cov((y - x @ weights).T))
        matrices += [weights.T, noise + 1e-9 * (noise.trace() or 1) * np.eye(len(noise))]
    return matrices


def impulse_response(states: list[np.ndarray], measured: np.ndarray, length: int) -> np.ndarray:
    """[length, state, measurements], newest first. The last entry stands for all that is older."""
    a, w, h, q = state_space(states, measured)
    a /= max(np.abs(linalg.eigvals(a)).max() / 0.9999, 1)  # a hand does not run away
    covariance = linalg.solve_discrete_are(a.T, h.T, w, q)
    gain = covariance @ h.T @ linalg.inv(h @ covariance @ h.T + q)
    carry = (np.eye(len(a)) - gain @ h) @ a
    response = [gain]
    for _ in range(length - 1):
        response.append(carry @ response[-1])
    response[-1] = linalg.solve(np.eye(len(a)) - carry, response[-1])
    return np.array(response)
