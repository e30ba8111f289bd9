"""A linear decoder followed by a Kalman filter over the kinematic state (Wu et al. 2006)."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from scipy import linalg
from torch import Tensor, nn

from premov.config.fields import (
    WindowSeconds,
)
from premov.folds.windows import FitData, Shape
from premov.models.base import DELTA_BAND_HZ, FitReport, Model, TrainNetwork, refuse_start
from premov.models.ridge import Ridge


class Kalman(Model):
    """The state is each target and its change per sample; the measurement is a ridge estimate.

    With its steady-state gain the filter is linear and time-invariant, so it runs as its impulse
    response over the last ``memory_s``. It is initialised from the EEG, never from the ground
    truth.
    """

    name = "kalman"
    bands_hz = (DELTA_BAND_HZ,)
    kernel: Tensor
    bias: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        memory_s: Annotated[WindowSeconds, Field(gt=0)],
        alpha: PositiveFloat | None = None,
    ) -> None:
        super().__init__(shape, crop=1)
        self.ridge = Ridge(shape, alpha=alpha)
        self.memory = round(memory_s * shape.sfreq) + 1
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

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        refuse_start(self, start)
        newest = data.train.signal[self.memory - 1 :]
        short = replace(data.train, signal=newest, n_times=self.shape.n_times)
        report = self.ridge.solve(short)

        # Fit the state-space model to the true kinematics and their ridge estimates.
        spans = [np.arange(a, b) for a, b in short.runs() if b - a > 2]
        measured = np.vstack(
            [self.ridge(torch.from_numpy(short.at(span[1:])))[..., 0] for span in spans]
        )
        states = [
            np.hstack([short.targets[span[1:]], np.diff(short.targets[span], axis=0)])
            for span in spans
        ]
        mean = np.vstack(states).mean(0)
        centred = [state - mean for state in states]
        response = impulse_response(centred, measured - measured.mean(0), self.memory)
        response = response[:, : self.shape.n_outputs]  # [memory, outputs, measurements]

        # Convolve the ridge weights with the filter's impulse response.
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
    """Fit A, W, H, Q in ``s' = A s + N(0, W)`` and ``z = H s + N(0, Q)`` by least squares.

    ``states`` are continuous spans [samples, state], and ``measured`` is their concatenated
    [samples, measurements].
    """
    before = np.vstack([s[:-1] for s in states])
    after = np.vstack([s[1:] for s in states])
    matrices = []
    for x, y in ((before, after), (np.vstack(states), measured)):
        weights = linalg.lstsq(x, y)[0]
        noise = np.atleast_2d(np.cov((y - x @ weights).T))
        matrices += [weights.T, noise + 1e-9 * (noise.trace() or 1) * np.eye(len(noise))]
    return matrices


def impulse_response(states: list[np.ndarray], measured: np.ndarray, length: int) -> np.ndarray:
    """Return the steady-state filter's response [length, state, measurements], newest first.

    The last entry is the sum of the remaining tail.
    """
    a, w, h, q = state_space(states, measured)
    a /= max(np.abs(linalg.eigvals(a)).max() / 0.9999, 1)  # keep the dynamics stable
    covariance = linalg.solve_discrete_are(a.T, h.T, w, q)
    gain = covariance @ h.T @ linalg.inv(h @ covariance @ h.T + q)
    transition = (np.eye(len(a)) - gain @ h) @ a
    response = [gain]
    for _ in range(length - 1):
        response.append(transition @ response[-1])
    response[-1] = linalg.solve(np.eye(len(a)) - transition, response[-1])
    return np.array(response)
