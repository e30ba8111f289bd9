"""What the hand does in each simulated task, and how the cortex follows it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from premov.simulation.caps import CAP_31, CAP_32, CAP_58, CAP_CENTRAL
from premov.simulation.hand_path import HandPath


def _about(rng: Generator, median: float, spread: float = 0.2) -> float:
    """A log-normal draw, as movement times are: never below 0, and now and then long."""
    return float(median * rng.lognormal(0, spread))


def grasp_lift(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """WAY-EEG-GAL's timing: touch at about 1 s, lift-off at 1.5 s, release at 4.9 s."""
    for _ in range(n_trials):
        hand.wait(2 + _about(rng, 0.7, 0.5))
        onset, grip = hand.now, rng.normal([4, 25, 2], [1, 1, 0.5])
        hand.move(_about(rng, 1.0, 0.25), grip)
        hand.wait(_about(rng, 0.5, 0.3))
        hand.move(_about(rng, 0.8), grip + rng.normal([0, 0, 5], [0.5, 0.5, 1]))
        hand.wait(_about(rng, 1.6, 0.35))
        hand.move(_about(rng, 0.8), grip)
        hand.wait(_about(rng, 0.2))
        hand.move(_about(rng, 0.9), rng.normal(0, 0.5, 3))
        hand.end_trial(onset)


def centre_out(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Self-paced reaches of 22 cm to the corners of a box, and back."""
    for corner in rng.integers(8, size=n_trials):
        hand.wait(_about(rng, 1.0, 0.3))
        onset, signs = hand.now, np.where(corner & np.array([1, 2, 4]), 1, -1)
        hand.move(_about(rng, 1.7), rng.normal(12.5 * signs, 0.7))
        hand.wait(_about(rng, 0.4))
        hand.move(_about(rng, 1.7), rng.normal(0, 0.5, 3))
        hand.end_trial(onset, str(corner + 1))


def pouring(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Lift a bottle, carry it 30 cm to a glass, pour, and put it back, in about 5 s."""
    for _ in range(n_trials):
        hand.wait(rng.uniform(0.8, 3.5))
        onset = hand.now
        for seconds, place in ((0.8, [-5, 4, 14]), (1.1, [-28, 12, 20]), (0.9, [-30, 8, 26])):
            hand.move(_about(rng, seconds), rng.normal(place, 2))
        hand.wait(_about(rng, 0.5, 0.4))
        hand.move(_about(rng, 1.1), rng.normal([-6, 3, 12], 2))
        hand.move(_about(rng, 0.7), rng.normal(0, 0.7, 3))
        hand.end_trial(onset)


def joystick(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """Out and back in eight directions, 1 along +x and 3 along +y. Diagonals are slower."""
    for direction in rng.permutation(n_trials) % 8:
        hand.wait(rng.uniform(3.5, 4.5))
        onset, angle = hand.now, rng.normal(direction * np.pi / 4, 0.06)
        reach = 12 * np.array([np.cos(angle), np.sin(angle), 0])
        hand.move(_about(rng, 1.1 if direction % 2 else 0.9, 0.15), reach)
        hand.wait(_about(rng, 0.3))
        hand.move(_about(rng, 1.0), np.zeros(3))
        hand.end_trial(onset, str(direction + 1))


def fast_slow_rest(hand: HandPath, n_trials: int, rng: Generator) -> None:
    """30 s of fast and of slow carrying, each followed by 10 s of rest. A trial is 2000 samples.

    One slow trial in five is not listed, as if it had broken the speed limit.
    """
    epoch_s = 2000 / 512
    for block, speed in enumerate(rng.permutation(["fast", "slow"]).tolist()):
        for label, count in ((speed, n_trials), ("rest", 2)):
            hand.wait(2)
            for trial in range(count):
                start, strokes = hand.now, {"fast": 4, "slow": 2, "rest": 1}[label]
                for stroke in range(strokes):
                    distance_cm = _about(rng, 20, 0.1)
                    is_outward = stroke % 2 == 0 and label != "rest"
                    x_cm = distance_cm if is_outward else 0.0
                    hand.move(epoch_s / strokes, np.array([x_cm, 0, 0]))
                if label != "slow" or trial % 5 != 2:
                    hand.end_trial(start, label, f"{block + 1} {label}")
                hand.wait(0.25)


@dataclass(frozen=True)
class Task:
    """``code`` is how the EEG carries the movement.

    ``potentials``: slow potentials follow position and velocity. ``tuning``: a rhythm's power
    follows each axis's velocity. ``desynchronisation``: mu and beta power fall with speed.
    """

    act: Callable[[HandPath, int, Generator], None]
    channels: tuple[str, ...]
    sfreq: float
    n_runs: int
    n_trials: int
    code: str
    axes: str = "xyz"
    eog: bool = False
    artefacts: bool = False


TASKS = {
    "grasp_lift": Task(grasp_lift, CAP_32, sfreq=500, n_runs=3, n_trials=20, code="potentials"),
    "centre_out": Task(
        centre_out, CAP_58, sfreq=1000, n_runs=4, n_trials=20, code="potentials", eog=True
    ),
    "pouring": Task(
        pouring, CAP_32, sfreq=1000, n_runs=2, n_trials=25, code="tuning", eog=True, artefacts=True
    ),
    "joystick": Task(
        joystick, CAP_31, sfreq=512, n_runs=5, n_trials=64, code="tuning", axes="xy", artefacts=True
    ),
    "fast_slow_rest": Task(
        fast_slow_rest,
        CAP_CENTRAL,
        sfreq=512,
        n_runs=9,
        n_trials=7,
        code="desynchronisation",
        axes="x",
    ),
}
