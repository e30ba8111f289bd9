"""Simulated people, for trying premov and for testing it against a known truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.parking import parked
from premov.recording import Recording
from premov.simulation.run import simulate_run
from premov.simulation.tasks import TASKS


@dataclass(frozen=True, kw_only=True)
class Simulated(Dataset):
    """``strength`` scales the motor signal: at 0 the EEG knows nothing of the task."""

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
        return list(self._one_by_one(subject))

    def _load_parked(self, subject: str) -> list[Recording]:
        return parked(self._one_by_one(subject))

    def _one_by_one(self, subject: str) -> Iterator[Recording]:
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
        """One run, which depends on nothing but the settings and these arguments.

        ``delays_s`` adds to the rest before each trial. ``duration_s`` lengthens the rests after
        the trials evenly, until the run lasts that long.
        """
        return simulate_run(
            TASKS[self.task],
            subject,
            run,
            n_trials,
            seed=self.seed,
            strength=self.strength,
            delays_s=delays_s,
            duration_s=duration_s,
        )
