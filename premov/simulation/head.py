"""Simulated scalp EEG, as sources with smooth scalp patterns.

The amplitudes are textbook values: a 1/f background of 12 µV, rhythms of 3-8 µV, blinks of
100 µV, and movement-related potentials of a few µV. Only the motor sources follow the task.
"""

import numpy as np
from numpy.random import Generator

from premov.channels import scalp_positions
from premov.simulation.noise import Noise
from premov.simulation.tasks import Task

_MOTOR_SITES = ("C3", "FC1", "CP1")  # over the right hand's areas, one for each axis
_TUNED_HZ = ((20, 28), (8, 13), (14, 22))


class Head:
    """One person: where their sources lie, and how far their cortex leads their hand."""

    def __init__(self, task: Task, rng: Generator) -> None:
        self.task, self.lead_s = task, rng.uniform(0.08, 0.16)
        sites = (*_MOTOR_SITES, "C4", "POz", "Fpz", "F7", "F8", "T7", "T8")
        places = scalp_positions((*task.channels, *sites))
        electrodes = places[: len(task.channels)]

        def pattern(centre: np.ndarray, width_m: float) -> np.ndarray:
            distance = np.linalg.norm(electrodes - rng.normal(centre, 0.006), axis=1)
            return np.asarray(1 / (1 + (distance / width_m) ** 2) ** 1.5)

        self.site = {s: pattern(p, 0.05) for s, p in zip(sites, places[-len(sites) :], strict=True)}
        background = np.transpose([pattern(place, 0.06) for place in electrodes])
        self.background = 12 * background / np.linalg.norm(background, axis=1, keepdims=True)

    def record(self, ahead: np.ndarray, strength: float, rng: Generator) -> np.ndarray:
        """Microvolts [EEG and then EOG channels, samples], given the path ``lead_s`` ahead."""
        task, site, n = self.task, self.site, ahead.shape[1]
        noise = Noise(n, task.sfreq, rng)
        velocity = np.gradient(ahead, axis=1) * task.sfreq
        speed = np.linalg.norm(velocity, axis=0)
        blinks, gaze = 100 * noise.bumps(every_s=4, width_s=0.07), 15 * noise.band(0.05, 2)
        sources = [
            (site["Fpz"] / max(site["Fpz"].max(), 0.5), blinks),
            (site["F8"] - site["F7"], gaze),
            (site["POz"], 8 * noise.rhythm(8, 12)),
            (site["C4"], 5 * noise.rhythm(8, 13)),
        ]
        effort = noise.smooth(speed, 0.3) / 20 if task.code == "desynchronisation" else 0
        for amplitude, band in ((5, (8, 13)), (3, (16, 24))):
            rhythm = amplitude * noise.rhythm(*band) * np.exp(-0.5 * strength * effort)
            sources.append((site["C3"], rhythm))
        for axis, name in enumerate(_MOTOR_SITES[: len(task.axes)]):
            if task.code == "potentials":
                drive = sum(part[axis] / (part[axis].std() or 1) for part in (ahead, velocity))
                gain = 1 + 0.3 * noise.band(0.02, 0.2)  # no two trials are coded alike
                sources.append((site[name], -2.5 * strength * gain * drive))
            elif task.code == "tuning":
                change = np.exp(0.5 * strength * np.tanh(velocity[axis] / 10))
                sources.append((site[name], 5 * noise.rhythm(*_TUNED_HZ[axis]) * change))
        if task.artefacts:
            for name in ("T7", "T8"):
                muscle = noise.band(15, 200) * (3 + 40 * noise.bumps(every_s=12, width_s=0.4))
                sources.append((site[name] ** 3, muscle))
            jolts = 400 * noise.bumps(every_s=60, width_s=0.2) * noise.band(1, 15)
            sources.append((rng.normal(size=len(task.channels)), jolts))
        patterns, signals = (np.array(part, np.float32) for part in zip(*sources, strict=True))
        eeg = self.background.astype(np.float32) @ noise.pink(len(task.channels))
        eeg += patterns.T @ signals
        if task.eog:
            eeg = np.vstack([eeg, 2 * blinks, 4 * gaze], dtype=np.float32)
        eeg += 2 * rng.standard_normal(eeg.shape, np.float32)  # the electrodes' own noise
        return np.asarray(eeg + rng.normal(0, 40, (len(eeg), 1)))  # and their offsets
