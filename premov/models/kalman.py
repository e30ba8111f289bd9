"""A linear decoder followed by a Kalman filter over the kinematic state (Wu et al. 2006)."""

from dataclasses import replace

import numpy as np
import torch
from scipy import linalg
from torch import Tensor, nn

from premov.models.base import Model, Shape, Solution
from premov.models.ridge import Ridge
from premov.typed import require
from premov.windows import Windows


class Kalman(Model):
    """The state is each target and its change per sample; the measurement is a ridge estimate.

    With its steady-state gain the filter is linear and time-invariant, so it runs as its impulse
    response over the last ``memory_s``. It starts from the EEG, never from a true position.
    """

    name = "kalman"
    closed_form = True

    def __init__(self, shape: Shape, *, memory_s: float, alpha: float | None = None) -> None:
        super().__init__(shape)
        require(memory_s > 0, "model.memory_s", memory_s, "a number above 0")
        self.ridge, self.memory = Ridge(shape, alpha=alpha), round(memory_s * shape.sfreq) + 1
        self.n_times, self.steps = shape.n_times + self.memory - 1, 256
        n = shape.n_outputs
        # The two linear steps as one: [outputs, channels, n_times], oldest sample first.
        self.kernel = nn.Parameter(torch.zeros(n, shape.n_chans, self.n_times, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(n, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, samples] -> [batch, steps, channels x n_times]
        windows = x.double().unfold(2, self.n_times, 1).transpose(1, 2).flatten(2)
        return nn.functional.linear(windows, self.kernel.flatten(1), self.bias)

    @torch.no_grad()
    def solve(self, windows: Windows) -> Solution:
        short = replace(
            windows, signal=windows.signal[self.memory - 1 :], n_times=self.shape.n_times
        )
        solution = self.ridge.solve(short)
        runs = [np.arange(start, stop) for start, stop in short.runs() if stop - start > 2]
        measured = np.vstack([self.ridge(short.batch(run[1:])[0]).numpy() for run in runs])
        states = [
            np.hstack([short.targets[r[1:]], np.diff(short.targets[r], axis=0)]) for r in runs
        ]
        mean = np.vstack(states).mean(0)
        centred = [state - mean for state in states]
        response = impulse_response(centred, measured - measured.mean(0), self.memory)
        response = response[:, : self.shape.n_outputs]  # [memory, outputs, measurements]
        weights = self.ridge.linear.weight.numpy().reshape(len(self.bias), self.shape.n_times, -1)
        kernel = np.zeros(self.kernel.shape)
        for start, matrix in enumerate(response[::-1]):
            kernel[:, :, start : start + self.shape.n_times] += np.einsum(
                "om,mtc->oct", matrix, weights
            )
        shift = response.sum(0) @ (self.ridge.linear.bias.numpy() - measured.mean(0))
        self.kernel.copy_(torch.from_numpy(kernel))
        self.bias.copy_(torch.from_numpy(mean[: len(shift)] + shift))
        return solution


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
