"""The paper's five lags x three models on one person, from the files to the reports."""

from collections.abc import Iterator
from pathlib import Path

from commands import train
from person import files

from premov.preprocessing.cache import clear_cache


def run(folder: Path) -> Iterator[str]:
    clear_cache()
    data = ["data=way_eeg_gal", f"data.root='{files(folder)}'"]
    seconds, _ = train(folder, "-m", "experiment=premovnet", *data)
    yield f"The paper's grid on one person: {seconds / 60:.1f} min"
