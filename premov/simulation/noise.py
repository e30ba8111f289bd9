"""The random signals of which simulated EEG is made."""

import numpy as np
from numpy.random import Generator
from scipy import fft


class Noise:
    """Random signals of ``n`` samples. Those that are not bumps have a standard deviation of 1."""

    def __init__(self, n: int, sfreq: float, rng: Generator) -> None:
        self.n, self.sfreq, self.rng, self.size = n, sfreq, rng, fft.next_fast_len(n, True)
        self.hz = fft.rfftfreq(self.size, 1 / sfreq)

    def shaped(self, amplitude: np.ndarray, rows: int) -> np.ndarray:
        white = self.rng.standard_normal((rows, 2 * len(self.hz)), np.float32).view(np.complex64)
        scaled = (amplitude * self.size / 2 / np.linalg.norm(amplitude)).astype(np.float32)
        return np.asarray(fft.irfft(white * scaled, self.size)[:, : self.n])

    def pink(self, rows: int) -> np.ndarray:
        return self.shaped(np.maximum(self.hz, 0.1) ** -0.5 / np.hypot(1, self.hz / 30), rows)

    def band(self, low: float, high: float) -> np.ndarray:
        inside = (self.hz >= low) & (self.hz <= max(high, self.hz[1]))
        return np.asarray(self.shaped(inside.astype(float), 1)[0])

    def rhythm(self, low: float, high: float) -> np.ndarray:
        """It waxes and wanes."""
        return np.asarray(self.band(low, high) * np.exp(0.25 * self.band(0.02, 0.5)))

    def smooth(self, signal: np.ndarray, width_s: float) -> np.ndarray:
        gaussian = np.exp(-2 * (np.pi * self.hz * width_s) ** 2)
        return np.asarray(fft.irfft(fft.rfft(signal, self.size) * gaussian, self.size)[: self.n])

    def bumps(self, every_s: float, width_s: float) -> np.ndarray:
        """Gaussian bumps of height 1, at random times."""
        events = self.rng.random(self.n) < 1 / (every_s * self.sfreq)
        return self.smooth(events * width_s * self.sfreq * np.sqrt(2 * np.pi), width_s)
