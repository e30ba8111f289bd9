"""Ridge on one real person, leaving each run out in turn, with the audit and the report."""

from collections.abc import Iterator
from pathlib import Path

from commands import train
from real_person import against_script, keys

WORDS = ("model=ridge", "split=leave_one_run_out")


def run(folder: Path) -> Iterator[str]:
    own = train(folder, *keys(*WORDS))
    yield against_script(folder, "ridge", "MNE and scikit-learn", own)
