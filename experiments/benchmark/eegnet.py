"""EEGNet on one real person, against braindecode's own training. The last run is the test."""

from collections.abc import Iterator
from pathlib import Path

from commands import train
from real_person import against_script, keys


def run(folder: Path) -> Iterator[str]:
    as_the_script = ["window.lag_ms=990", "preprocess.band_hz=[null,3]", "~model.lengths_s"]
    own = train(
        folder, *keys("model=eegnet", "split.test_fraction=0.333", "refit=false", *as_the_script)
    )
    yield against_script(folder, "eegnet", "MNE and braindecode", own)
