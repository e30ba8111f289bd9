"""How one job of a sweep ended."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

OUT_OF_TIME = "It reached its time limit, which is hydra.launcher.timeout_min."


@dataclass(frozen=True)
class Outcome:
    """A job that ``failed`` has a fault to mend. One that was ``stopped`` only has to go on."""

    folder: Path
    state: Literal["finished", "failed", "stopped"]
    cause: str = ""
