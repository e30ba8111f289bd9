"""Whole commands in processes of their own: the start-up time, and the peak memory."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from person import files, ratio, timed

# A process inherits its parent's peak, so a small one in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit)
"""


def train(folder: Path, *words: str) -> tuple[float, float]:
    """The seconds and the peak GB of ``premov train``."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "premov", "train", *words]
    start = time.perf_counter()
    peak = subprocess.check_output(command, cwd=tempfile.mkdtemp(dir=folder))
    return time.perf_counter() - start, int(peak) / 1e9


def run(folder: Path) -> Iterator[str]:
    def python(*words: str) -> float:
        return timed(lambda: subprocess.check_output([sys.executable, *words]), 3)[0]

    help_s, import_s = python("-m", "premov", "--help"), python("-c", "import pytorch_lightning")
    yield ratio("premov --help", "importing Lightning", import_s, help_s)
    person = ["data=way_eeg_gal", f"data.root='{files(folder)}'", "cache=false"]
    twelve = ["data.n_subjects=12", "data.n_runs=9", "data.n_trials=33"]
    for work, words in {
        "One person, mlr": person,
        "One person, premovnet_cnn_lstm": [*person, "model=premovnet_cnn_lstm"],
        "12 people, leave one out, mlr": [*twelve, "split=leave_one_subject_out"],
    }.items():
        yield "{}: {:.0f} s, {:.2f} GB at the peak".format(work, *train(folder, *words))
