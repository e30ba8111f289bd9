"""Heger's recipe on one simulated person, from the data to the report. `study` has PreMovNet's."""

from collections.abc import Iterator
from pathlib import Path

from commands import train


def run(folder: Path) -> Iterator[str]:
    own = train(folder, "experiment=heger", "data.subjects=1")
    yield f"Heger's recipe: {own.seconds:.0f} s; test r of {own.test_r().item():.3f}"
