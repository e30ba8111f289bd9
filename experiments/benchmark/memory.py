"""The peak memory of mLR on one person, and on ten times their recording."""

from collections.abc import Iterator
from pathlib import Path

from commands import RELEASE, release, train
from person import files


def run(folder: Path) -> Iterator[str]:
    for work, words in {
        "One person": ["data=way_eeg_gal", f"data.root='{files(folder)}'"],
        "Ten times the data": ["data.subjects=1", "data.n_trials=33", "data.n_runs=90"],
    }.items():
        own, old = train(folder, *words), train(folder, *words, code=release(folder))
        ours, theirs = (f"{one.peak_gb:.2f} GB in {one.seconds:.0f} s" for one in (own, old))
        yield f"{work}: {ours}; {RELEASE}: {theirs}"
