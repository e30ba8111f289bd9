"""Two papers' recipes on one simulated person, from the data to the reports."""

from collections.abc import Iterator
from pathlib import Path

from commands import train
from person import files


def run(folder: Path) -> Iterator[str]:
    grid = ["-m", "experiment=premovnet", "data=way_eeg_gal", f"data.root='{files(folder)}'"]
    for work, words in {
        "Heger's recipe": ["experiment=heger", "data.subjects=1"],
        "The paper's grid": grid,
    }.items():
        own = train(folder, *words)
        scores = ", ".join(f"{model} {r:.3f}" for model, r in own.test_r().items())
        yield f"{work}: {own.seconds:.0f} s; test r of {scores}"
