"""What the hand does in each simulated task, and how the cortex follows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from premov.datasets.way_eeg_gal import CHANNELS as WAY_CHANNELS
from premov.recording import Trial


@dataclass
class Script:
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
        """[3, samples]."""
        step, part = np.divmod(np.interp(times_s, self.times_s, range(len(self.times_s))), 1)
        eased = step + part**3 * (10 - 15 * part + 6 * part**2)
        return np.array([np.interp(eased, range(len(a)), a) for a in np.transpose(self.places)])


def _about(rng: Generator, median: float, spread: float = 0.2) -> float:
    return float(median * rng.lognormal(0, spread))


def grasp_lift(script: Script, n_trials: int, rng: Generator) -> None:
    """WAY-EEG-GAL's timing: touch at about 1 s, lift-off at 1.5 s, release at 4.9 s."""
    for _ in range(n_trials):
        script.wait(2 + _about(rng, 0.7, 0.5))
        onset, grip = script.now, rng.normal([4, 25, 2], [1, 1, 0.5])
        script.move(_about(rng, 1.0, 0.25), grip)
        script.wait(_about(rng, 0.5, 0.3))
        script.move(_about(rng, 0.8), grip + rng.normal([0, 0, 5], [0.5, 0.5, 1]))
        script.wait(_about(rng, 1.6, 0.35))
        script.move(_about(rng, 0.8), grip)
        script.wait(_about(rng, 0.2))
        script.move(_about(rng, 0.9), rng.normal(0, 0.5, 3))
        script.end_trial(onset)


def centre_out(script: Script, n_trials: int, rng: Generator) -> None:
    """Self-paced reaches of 22 cm to the corners of a box, and back."""
    for corner in rng.integers(8, size=n_trials):
        script.wait(_about(rng, 1.0, 0.3))
        onset, signs = script.now, np.where(corner & np.array([1, 2, 4]), 1, -1)
        script.move(_about(rng, 1.7), rng.normal(12.5 * signs, 0.7))
        script.wait(_about(rng, 0.4))
        script.move(_about(rng, 1.7), rng.normal(0, 0.5, 3))
        script.end_trial(onset, str(corner + 1))


def pouring(script: Script, n_trials: int, rng: Generator) -> None:
    """Lift a bottle, carry it 30 cm to a glass, pour, and put it back, in about 5 s."""
    for _ in range(n_trials):
        script.wait(rng.uniform(0.8, 3.5))
        onset = script.now
        for seconds, place in ((0.8, [-5, 4, 14]), (1.1, [-28, 12, 20]), (0.9, [-30, 8, 26])):
            script.move(_about(rng, seconds), rng.normal(place, 2))
        script.wait(_about(rng, 0.5, 0.4))
        script.move(_about(rng, 1.1), rng.normal([-6, 3, 12], 2))
        script.move(_about(rng, 0.7), rng.normal(0, 0.7, 3))
        script.end_trial(onset)


def joystick(script: Script, n_trials: int, rng: Generator) -> None:
    """Out and back in eight directions, 1 along +x and 3 along +y. Diagonals are slower."""
    for direction in rng.permutation(n_trials) % 8:
        script.wait(rng.uniform(3.5, 4.5))
        onset, angle = script.now, rng.normal(direction * np.pi / 4, 0.06)
        reach = 12 * np.array([np.cos(angle), np.sin(angle), 0])
        script.move(_about(rng, 1.1 if direction % 2 else 0.9, 0.15), reach)
        script.wait(_about(rng, 0.3))
        script.move(_about(rng, 1.0), np.zeros(3))
        script.end_trial(onset, str(direction + 1))


def fast_slow_rest(script: Script, n_trials: int, rng: Generator) -> None:
    """30 s of fast and of slow carrying, each followed by 10 s of rest. A trial is 2000 samples.

    One slow trial in five is not listed, as if it had broken the speed limit.
    """
    epoch_s = 2000 / 512
    for block, speed in enumerate(rng.permutation(["fast", "slow"]).tolist()):
        for label, count in ((speed, n_trials), ("rest", 2)):
            script.wait(2)
            for trial in range(count):
                start, strokes = script.now, {"fast": 4, "slow": 2, "rest": 1}[label]
                for stroke in range(strokes):
                    reach = (stroke % 2 == 0 and label != "rest") * _about(rng, 20, 0.1)
                    script.move(epoch_s / strokes, np.array([reach, 0, 0]))
                if label != "slow" or trial % 5 != 2:
                    script.end_trial(start, label, f"{block + 1} {label}")
                script.wait(0.25)


@dataclass(frozen=True)
class Task:
    """``code`` is how the EEG carries the movement.

    ``potentials``: slow potentials follow position and velocity. ``tuning``: a rhythm's power
    follows each axis's velocity. ``desynchronisation``: mu and beta power fall with speed.
    """

    act: Callable[[Script, int, Generator], None]
    channels: tuple[str, ...]
    sfreq: float
    n_runs: int
    n_trials: int
    code: str
    axes: str = "xyz"
    eog: bool = False
    artefacts: bool = False


def _rows(*rows: str) -> tuple[str, ...]:
    """``"C 3z4"`` stands for C3, Cz and C4."""
    return tuple(row.split()[0] + place for row in rows for place in row.split()[1])


_CAP_58 = _rows(
    *("Fp 1z2", "AF 34", "F 7531z2468", "FT 78", "FC 531z246", "T 78", "C 531z246"),
    *("TP 78", "CP 531z246", "P 7531z2468", "PO 3z4", "O 1z2", "AF 78"),
)
_CAP_31 = _rows("Fp 12", "F 73z48", "FC 31z24", "C 531z246", "CP 31z24", "P 3z4", "PO 34", "O 12")
_CENTRAL = _rows("FC 3z4", "C 3z4", "CP 3z4")

TASKS = {
    "grasp_lift": Task(grasp_lift, WAY_CHANNELS, 500, 3, 20, "potentials"),
    "centre_out": Task(centre_out, _CAP_58, 1000, 4, 20, "potentials", eog=True),
    "pouring": Task(pouring, WAY_CHANNELS, 1000, 2, 25, "tuning", eog=True, artefacts=True),
    "joystick": Task(joystick, _CAP_31, 512, 5, 64, "tuning", axes="xy", artefacts=True),
    "fast_slow_rest": Task(fast_slow_rest, _CENTRAL, 512, 9, 7, "desynchronisation", axes="x"),
}
