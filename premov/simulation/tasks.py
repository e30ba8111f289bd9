"""The simulated tasks: the hand's trajectory, the montage, and how the EEG encodes movement."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from premov.recording import Trial


def _montage(*rows: str) -> tuple[str, ...]:
    """Expand rows of a montage: ``"C 3z4"`` stands for C3, Cz and C4."""
    names = []
    for row in rows:
        prefix, suffixes = row.split()
        names += [prefix + suffix for suffix in suffixes]
    return tuple(names)


CAP_58 = _montage(
    *("Fp 1z2", "AF 34", "F 7531z2468", "FT 78", "FC 531z246", "T 78", "C 531z246"),
    *("TP 78", "CP 531z246", "P 7531z2468", "PO 3z4", "O 1z2", "AF 78"),
)
CAP_31 = _montage("Fp 12", "F 73z48", "FC 31z24", "C 531z246", "CP 31z24", "P 3z4", "PO 34", "O 12")
CAP_CENTRAL = _montage("FC 3z4", "C 3z4", "CP 3z4")
# WAY-EEG-GAL's montage.
CAP_32 = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7", "C3", "Cz"),
    *("C4", "T8", "TP9", "CP5", "CP1", "CP2", "CP6", "TP10", "P7", "P3", "Pz", "P4", "P8", "PO9"),
    *("O1", "Oz", "O2", "PO10"),
)


@dataclass
class HandPath:
    """One run's trajectory, as waypoints in cm joined by minimum-jerk movements, and its trials."""

    times_s: list[float] = field(default_factory=lambda: [0.0])
    waypoints_cm: list[np.ndarray] = field(default_factory=lambda: [np.zeros(3)])
    trials: list[Trial] = field(default_factory=list)

    @property
    def now(self) -> float:
        return self.times_s[-1]

    def move(self, seconds: float, to: np.ndarray) -> None:
        self.times_s.append(self.now + seconds)
        self.waypoints_cm.append(to)

    def wait(self, seconds: float) -> None:
        self.move(seconds, self.waypoints_cm[-1])

    def end_trial(self, start_s: float, label: str | None = None, block: str | None = None) -> None:
        self.trials.append(Trial(len(self.trials) + 1, start_s, self.now, label, block))

    def delay_trials(self, delays_s: Sequence[float]) -> None:
        """Lengthen the rest before each of the first trials, shifting everything after it."""
        for index, delay_s in enumerate(delays_s):
            onset = self.trials[index].start_s
            self.times_s = [
                time_s + delay_s if time_s >= onset else time_s for time_s in self.times_s
            ]
            self.trials[index:] = [
                replace(trial, start_s=trial.start_s + delay_s, stop_s=trial.stop_s + delay_s)
                for trial in self.trials[index:]
            ]

    def path(self, times_s: np.ndarray) -> np.ndarray:
        """Return the hand's position in cm [3, samples] at the given times."""
        waypoints = range(len(self.times_s))
        last_passed, phase = np.divmod(np.interp(times_s, self.times_s, waypoints), 1)
        progress = last_passed + phase**3 * (10 - 15 * phase + 6 * phase**2)  # minimum jerk
        return np.array(
            [np.interp(progress, waypoints, axis) for axis in np.transpose(self.waypoints_cm)]
        )


def _lognormal(rng: Generator, median: float, spread: float = 0.2) -> float:
    """Draw from a log-normal distribution: like movement times, positive and right-skewed."""
    return float(median * rng.lognormal(0, spread))


def grasp_lift(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Grasp and lift as in WAY-EEG-GAL: touch at about 1 s, lift-off at 1.5 s, release at 4.9 s."""
    for _ in range(n_trials):
        hand.wait(2 + _lognormal(rng, 0.7, 0.5))
        onset, grip = hand.now, rng.normal([4, 25, 2], [1, 1, 0.5])
        hand.move(_lognormal(rng, 1.0, 0.25), grip)
        hand.wait(_lognormal(rng, 0.5, 0.3))
        hand.move(_lognormal(rng, 0.8), grip + rng.normal([0, 0, 5], [0.5, 0.5, 1]))
        hand.wait(_lognormal(rng, 1.6, 0.35))
        hand.move(_lognormal(rng, 0.8), grip)
        hand.wait(_lognormal(rng, 0.2))
        hand.move(_lognormal(rng, 0.9), rng.normal(0, 0.5, 3))
        hand.end_trial(onset)


def centre_out(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Make self-paced reaches of 22 cm to the corners of a box, and back."""
    for corner in rng.integers(8, size=n_trials):
        hand.wait(_lognormal(rng, 1.0, 0.3))
        onset, signs = hand.now, np.where(corner & np.array([1, 2, 4]), 1, -1)
        hand.move(_lognormal(rng, 1.7), rng.normal(12.5 * signs, 0.7))
        hand.wait(_lognormal(rng, 0.4))
        hand.move(_lognormal(rng, 1.7), rng.normal(0, 0.5, 3))
        hand.end_trial(onset, str(corner + 1))


def pouring(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Lift a bottle, carry it 30 cm to a glass, pour, and put it back, in about 5 s."""
    for _ in range(n_trials):
        hand.wait(rng.uniform(0.8, 3.5))
        onset = hand.now
        for seconds, position in ((0.8, [-5, 4, 14]), (1.1, [-28, 12, 20]), (0.9, [-30, 8, 26])):
            hand.move(_lognormal(rng, seconds), rng.normal(position, 2))
        hand.wait(_lognormal(rng, 0.5, 0.4))
        hand.move(_lognormal(rng, 1.1), rng.normal([-6, 3, 12], 2))
        hand.move(_lognormal(rng, 0.7), rng.normal(0, 0.7, 3))
        hand.end_trial(onset)


def joystick(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Move out and back in eight directions, 1 along +x and 3 along +y. Diagonals are slower."""
    for direction in rng.permutation(n_trials) % 8:
        hand.wait(rng.uniform(3.5, 4.5))
        onset, angle = hand.now, rng.normal(direction * np.pi / 4, 0.06)
        reach = 12 * np.array([np.cos(angle), np.sin(angle), 0])
        hand.move(_lognormal(rng, 1.1 if direction % 2 else 0.9, 0.15), reach)
        hand.wait(_lognormal(rng, 0.3))
        hand.move(_lognormal(rng, 1.0), np.zeros(3))
        hand.end_trial(onset, str(direction + 1))


def fast_slow_rest(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Carry fast and slowly for 30 s each, each followed by 10 s of rest.

    A trial is 2000 samples. One slow trial in five is not listed, as if it had exceeded the speed
    limit.
    """
    epoch_s = 2000 / 512
    for block, speed in enumerate(rng.permutation(["fast", "slow"]).tolist()):
        for label, count in ((speed, n_trials), ("rest", 2)):
            hand.wait(2)
            for trial in range(count):
                start, strokes = hand.now, {"fast": 4, "slow": 2, "rest": 1}[label]
                for stroke in range(strokes):
                    distance_cm = _lognormal(rng, 20, 0.1)
                    is_outward = stroke % 2 == 0 and label != "rest"
                    x_cm = distance_cm if is_outward else 0.0
                    hand.move(epoch_s / strokes, np.array([x_cm, 0, 0]))
                if label != "slow" or trial % 5 != 2:
                    hand.end_trial(start, label, f"{block + 1} {label}")
                hand.wait(0.25)


@dataclass(frozen=True)
class Task:
    """A simulated experiment. ``encoding`` is how the EEG encodes the movement.

    ``potentials``: slow potentials follow position and velocity. ``tuning``: a rhythm's power
    follows each axis's velocity. ``desynchronisation``: mu and beta power fall with speed.
    """

    act: Callable[[HandPath, int, Generator], None]
    channels: tuple[str, ...]
    sfreq: float
    n_runs: int
    n_trials: int
    encoding: str
    axes: str = "xyz"
    eog: bool = False
    artefacts: bool = False


TASKS = {
    "grasp_lift": Task(grasp_lift, CAP_32, sfreq=500, n_runs=3, n_trials=20, encoding="potentials"),
    "centre_out": Task(
        centre_out, CAP_58, sfreq=1000, n_runs=4, n_trials=20, encoding="potentials", eog=True
    ),
    "pouring": Task(
        pouring,
        CAP_32,
        sfreq=1000,
        n_runs=2,
        n_trials=25,
        encoding="tuning",
        eog=True,
        artefacts=True,
    ),
    "joystick": Task(
        joystick,
        CAP_31,
        sfreq=512,
        n_runs=5,
        n_trials=64,
        encoding="tuning",
        axes="xy",
        artefacts=True,
    ),
    "fast_slow_rest": Task(
        fast_slow_rest,
        CAP_CENTRAL,
        sfreq=512,
        n_runs=9,
        n_trials=7,
        encoding="desynchronisation",
        axes="x",
    ),
}
