"""Simulated subjects, for trying premov and for testing it against a known ground truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import mne
import numpy as np

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.recording import Recording, Targets
from premov.simulation.head import Head
from premov.simulation.tasks import TASKS, HandPath


@dataclass(frozen=True, kw_only=True)
class Simulated(Dataset):
    """Simulated recordings. ``strength`` scales the motor signal, and 0 removes it from the EEG."""

    name = "simulated"
    task: Literal["grasp_lift", "centre_out", "pouring", "joystick", "fast_slow_rest"] = (
        "grasp_lift"
    )
    n_subjects: int = 3
    n_runs: int | None = None
    n_trials: int | None = None
    strength: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        for key in ("n_subjects", "n_runs", "n_trials"):
            value = getattr(self, key)
            require(value is None or 0 < value <= 1000, f"data.{key}", value, "1 to 1000")
        require(0 <= self.strength <= 100, "data.strength", self.strength, "0 to 100")
        require(self.seed >= 0, "data.seed", self.seed, "0 or more")

    def find_subjects(self) -> list[str]:
        return [f"S{number + 1}" for number in range(self.n_subjects)]

    def load(self, subject: str) -> list[Recording]:
        return list(self._iter_recordings(subject))

    def _iter_recordings(self, subject: str) -> Iterator[Recording]:
        task = TASKS[self.task]
        runs = range(1, (self.n_runs or task.n_runs) + 1)
        return (self.record(subject, run, self.n_trials or task.n_trials) for run in runs)

    def record(
        self,
        subject: str,
        run: int,
        n_trials: int,
        *,
        delays_s: Sequence[float] = (),
        duration_s: float | None = None,
    ) -> Recording:
        """Simulate one run, as a deterministic function of the settings and these arguments.

        ``subject`` is a name like ``S1``, and has the same head model in every run. ``delays_s``
        lengthens the rest before each trial. ``duration_s`` lengthens the rests after the trials
        evenly, until the run lasts that long.
        """
        task, subject_number = TASKS[self.task], int(subject[1:])
        head = Head(task, np.random.default_rng([self.seed, subject_number]))
        hand_rng = np.random.default_rng([self.seed, subject_number, run, 1])
        eeg_rng = np.random.default_rng([self.seed, subject_number, run, 2])

        hand = HandPath()
        task.act(hand, n_trials, hand_rng)
        hand.delay_trials(delays_s)
        needed_s = hand.now + 2
        if duration_s is None:
            duration_s = needed_s
        else:
            expected = f"{np.ceil(needed_s):.0f} or more for these {n_trials} trials"
            require(duration_s >= needed_s, "duration_s", duration_s, expected)
            n_rests = len(hand.trials)
            extra_s = (duration_s - needed_s) / n_rests
            hand.delay_trials([0] + [extra_s] * (n_rests - 1))

        times_s = np.arange(round(duration_s * task.sfreq)) / task.sfreq
        eeg_uv = head.record(hand.path(times_s + head.lead_s), self.strength, eeg_rng)
        eog = ["VEOG", "HEOG"] if task.eog else []
        types = ["eeg"] * len(task.channels) + ["eog"] * len(eog)
        info = mne.create_info([*task.channels, *eog], task.sfreq, types)
        position_cm = hand.path(times_s)[: len(task.axes)]
        position_cm += hand_rng.normal(0, 0.005, position_cm.shape)  # the tracker's noise
        return Recording(
            mne.io.RawArray(eeg_uv * 1e-6, info, verbose="error"),
            subject=subject,
            run=str(run),
            name=f"{subject}_run{run}",
            targets=Targets(position_cm, tuple(task.axes), ("cm",) * len(task.axes)),
            trials=tuple(hand.trials),
            simulated=True,
        )
