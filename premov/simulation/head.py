"""Simulated scalp EEG, as sources with smooth scalp patterns.

The amplitudes are textbook values: a 1/f background of 12 µV, rhythms of 3-8 µV, blinks of
100 µV, and movement-related potentials of a few µV. Only the motor sources follow the task.
"""

import numpy as np
from numpy.random import Generator
from scipy import fft

from premov.channels import scalp_positions
from premov.simulation.tasks import Task

_MOTOR_SITES = ("C3", "FC1", "CP1")  # over the right hand's motor areas, one for each axis
_TUNED_HZ = ((20, 28), (8, 13), (14, 22))  # the band whose power encodes each axis


class Noise:
    """A generator of random signals of ``n_times`` samples. All but `bumps` have an SD near 1."""

    def __init__(self, n_times: int, sfreq: float, rng: Generator) -> None:
        self.n_times, self.sfreq, self.rng = n_times, sfreq, rng
        self.n_fft = fft.next_fast_len(n_times, True)
        self.freqs_hz = fft.rfftfreq(self.n_fft, 1 / sfreq)

    def shaped(self, amplitude: np.ndarray, n_signals: int) -> np.ndarray:
        """Draw noise [signals, samples] with the given amplitude spectrum."""
        shape = (n_signals, 2 * len(self.freqs_hz))  # real and imaginary parts
        white = self.rng.standard_normal(shape, np.float32).view(np.complex64)
        scaled = (amplitude * self.n_fft / 2 / np.linalg.norm(amplitude)).astype(np.float32)
        return np.asarray(fft.irfft(white * scaled, self.n_fft)[:, : self.n_times])

    def pink(self, n_signals: int) -> np.ndarray:
        """Draw 1/f noise [signals, samples] that rolls off above 30 Hz."""
        amplitude = np.maximum(self.freqs_hz, 0.1) ** -0.5 / np.hypot(1, self.freqs_hz / 30)
        return self.shaped(amplitude, n_signals)

    def band(self, low: float, high: float) -> np.ndarray:
        """Draw band-limited noise [samples] between two frequencies in Hz."""
        inside = (self.freqs_hz >= low) & (self.freqs_hz <= max(high, self.freqs_hz[1]))
        return np.asarray(self.shaped(inside.astype(float), 1)[0])

    def rhythm(self, low: float, high: float) -> np.ndarray:
        """Draw band-limited noise whose amplitude waxes and wanes."""
        return np.asarray(self.band(low, high) * np.exp(0.25 * self.band(0.02, 0.5)))

    def smooth(self, signal: np.ndarray, width_s: float) -> np.ndarray:
        """Convolve with a Gaussian whose SD is ``width_s``."""
        gaussian = np.exp(-2 * (np.pi * self.freqs_hz * width_s) ** 2)
        spectrum = fft.rfft(signal, self.n_fft) * gaussian
        return np.asarray(fft.irfft(spectrum, self.n_fft)[: self.n_times])

    def bumps(self, every_s: float, width_s: float) -> np.ndarray:
        """Draw Gaussian bumps of height 1, at random times."""
        events = self.rng.random(self.n_times) < 1 / (every_s * self.sfreq)
        return self.smooth(events * width_s * self.sfreq * np.sqrt(2 * np.pi), width_s)


class Head:
    """One subject: the sources' scalp patterns, and the time by which the cortex leads the hand."""

    def __init__(self, task: Task, rng: Generator) -> None:
        self.task, self.lead_s = task, rng.uniform(0.08, 0.16)
        sites = (*_MOTOR_SITES, "C4", "POz", "Fpz", "F7", "F8", "T7", "T8")
        positions = scalp_positions((*task.channels, *sites))
        electrodes = positions[: len(task.channels)]

        def pattern(centre: np.ndarray, width_m: float) -> np.ndarray:
            distance = np.linalg.norm(electrodes - rng.normal(centre, 0.006), axis=1)
            return np.asarray(1 / (1 + (distance / width_m) ** 2) ** 1.5)

        centres = positions[-len(sites) :]
        self.topography = {
            name: pattern(centre, 0.05) for name, centre in zip(sites, centres, strict=True)
        }
        background = np.transpose([pattern(position, 0.06) for position in electrodes])
        self.background = 12 * background / np.linalg.norm(background, axis=1, keepdims=True)

    def record(self, position_ahead: np.ndarray, strength: float, rng: Generator) -> np.ndarray:
        """Simulate [EEG then EOG channels, samples] in µV, from the position ``lead_s`` ahead."""
        task, topography, n_times = self.task, self.topography, position_ahead.shape[1]
        noise = Noise(n_times, task.sfreq, rng)
        velocity = np.gradient(position_ahead, axis=1) * task.sfreq
        speed = np.linalg.norm(velocity, axis=0)
        blinks, gaze = 100 * noise.bumps(every_s=4, width_s=0.07), 15 * noise.band(0.05, 2)
        sources = [
            (topography["Fpz"] / max(topography["Fpz"].max(), 0.5), blinks),
            (topography["F8"] - topography["F7"], gaze),
            (topography["POz"], 8 * noise.rhythm(8, 12)),
            (topography["C4"], 5 * noise.rhythm(8, 13)),
        ]
        effort = noise.smooth(speed, 0.3) / 20 if task.encoding == "desynchronisation" else 0
        for amplitude, band in ((5, (8, 13)), (3, (16, 24))):
            rhythm = amplitude * noise.rhythm(*band) * np.exp(-0.5 * strength * effort)
            sources.append((topography["C3"], rhythm))

        for axis, name in enumerate(_MOTOR_SITES[: len(task.axes)]):
            if task.encoding == "potentials":
                kinematics = (position_ahead[axis], velocity[axis])
                drive = sum(signal / (signal.std() or 1) for signal in kinematics)
                gain = 1 + 0.3 * noise.band(0.02, 0.2)  # trial-to-trial variability
                sources.append((topography[name], -2.5 * strength * gain * drive))
            elif task.encoding == "tuning":
                change = np.exp(0.5 * strength * np.tanh(velocity[axis] / 10))
                sources.append((topography[name], 5 * noise.rhythm(*_TUNED_HZ[axis]) * change))

        if task.artefacts:
            for name in ("T7", "T8"):
                muscle = noise.band(15, 200) * (3 + 40 * noise.bumps(every_s=12, width_s=0.4))
                sources.append((topography[name] ** 3, muscle))
            jolts = 400 * noise.bumps(every_s=60, width_s=0.2) * noise.band(1, 15)
            sources.append((rng.normal(size=len(task.channels)), jolts))

        patterns, signals = (np.array(part, np.float32) for part in zip(*sources, strict=True))
        eeg = self.background.astype(np.float32) @ noise.pink(len(task.channels))
        eeg += patterns.T @ signals
        if task.eog:
            eeg = np.vstack([eeg, 2 * blinks, 4 * gaze], dtype=np.float32)
        eeg += 2 * rng.standard_normal(eeg.shape, np.float32)  # sensor noise
        return np.asarray(eeg + rng.normal(0, 40, (len(eeg), 1)))  # DC offsets
