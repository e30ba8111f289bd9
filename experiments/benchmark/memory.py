"""The peak memory of mLR on one person, and on ten times their recording."""

from collections.abc import Iterator
from pathlib import Path

from commands import train
from person import files


def run(folder: Path) -> Iterator[str]:
    for work, words in {
        "One person": ["data=way_eeg_gal", f"data.root='{files(folder)}'"],
        "Ten times the data": ["data.subjects=1", "data.n_trials=33", "data.n_runs=90"],
    }.items():
        own = train(folder, *words)
        yield f"{work}: {own.peak_gb:.2f} GB in {own.seconds:.0f} s"
