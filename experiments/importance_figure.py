"""Draws for the manual: python experiments/importance_figure.py FOLDER docs/importance.png

FOLDER holds three runs of one person of PhysioNet's EEG Motor Movement/Imagery Dataset.
"""

import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from caution_calibration import ROWS, planted, settings

import premov

if __name__ == "__main__":
    person, picture = map(Path, sys.argv[1:])
    recordings = planted(person, ROWS["mu"].source, seed=0).recordings
    dataset = premov.InMemory(recordings=[replace(one, simulated=True) for one in recordings])
    with tempfile.TemporaryDirectory() as folder:
        run = premov.train(dataset, settings("fusion_net", seed=0), Path(folder, "run"))
        explained = premov.explain(run.path, dataset, Path(folder, "explained"))
        shutil.copy(explained.path / "figures" / f"{person.name}_importance.png", picture)
