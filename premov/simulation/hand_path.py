"""A simulated hand's way through one run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from premov.recording import Trial


@dataclass
class HandPath:
    """One run, as waypoints in cm that minimum-jerk movements join, and its trials."""

    times_s: list[float] = field(default_factory=lambda: [0.0])
    places: list[np.ndarray] = field(default_factory=lambda: [np.zeros(3)])
    trials: list[Trial] = field(default_factory=list)

    @property
    def now(self) -> float:
        return self.times_s[-1]

    def move(self, seconds: float, to: np.ndarray) -> None:
        self.times_s.append(self.now + seconds)
        self.places.append(to)

    def wait(self, seconds: float) -> None:
        self.move(seconds, self.places[-1])

    def end_trial(self, start_s: float, label: str | None = None, block: str | None = None) -> None:
        self.trials.append(Trial(len(self.trials) + 1, start_s, self.now, label, block))

    def delay_trials(self, delays_s: Sequence[float]) -> None:
        """Lengthen the rest before each of the first trials, which puts off all that follows."""
        for index, delay_s in enumerate(delays_s):
            onset = self.trials[index].start_s
            self.times_s = [t + delay_s if t >= onset else t for t in self.times_s]
            self.trials[index:] = [
                replace(trial, start_s=trial.start_s + delay_s, stop_s=trial.stop_s + delay_s)
                for trial in self.trials[index:]
            ]

    def path(self, times_s: np.ndarray) -> np.ndarray:
        """The hand's position in cm [3, samples]."""
        waypoints = range(len(self.times_s))
        last_passed, share = np.divmod(np.interp(times_s, self.times_s, waypoints), 1)
        progress = last_passed + share**3 * (10 - 15 * share + 6 * share**2)  # minimum jerk
        return np.array(
            [np.interp(progress, waypoints, axis) for axis in np.transpose(self.places)]
        )
