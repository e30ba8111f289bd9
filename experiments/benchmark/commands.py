"""Whole commands, each in a process of its own with an empty cache, as a user first runs them."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import yaml

CHECKOUT = Path(__file__).resolve().parents[2]
# A process inherits its parent's peak, so a small one in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
unit = 1 if sys.platform == "darwin" else 1024
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * unit)
"""


class Unavailable(Exception):
    """A part lacks its data."""


@dataclass(frozen=True)
class Measured:
    """``printed`` is the command's standard output, and ``folder`` is where it ran."""

    seconds: float
    cpu_s: float
    peak_gb: float
    printed: str
    folder: Path

    def scores(self) -> pd.Series:
        """The mean test r of each run that the command wrote, by model and window."""
        found = {}
        for file in self.folder.rglob("results.csv"):
            config = yaml.safe_load(file.with_name("config.yaml").read_text("utf-8"))
            test = pd.read_csv(file).query("split == 'test' and metric == 'r'")
            found[config["model"]["name"], config["window"]["lag_ms"]] = test["value"].mean()
        return pd.Series(found)

    def test_r(self) -> pd.Series:
        """The mean for each model."""
        return self.scores().groupby(level=0).mean()


def python(folder: Path, *words: str, one_thread: bool = True) -> Measured:
    own = Path(tempfile.mkdtemp(dir=folder))
    env = {k: v for k, v in os.environ.items() if one_thread or not k.endswith("_NUM_THREADS")}
    env |= {"PYTHONPATH": str(CHECKOUT), "PREMOV_CACHE": str(own / "cache")}
    command, start = [sys.executable, "-c", _MEASURE, sys.executable, *words], time.perf_counter()
    done = subprocess.run(command, cwd=own, env=env, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr}")
    printed, _, used = done.stdout.strip().rpartition("\n")
    cpu_s, peak = map(float, used.split())
    return Measured(seconds, cpu_s, peak / 1e9, printed, own)


def train(folder: Path, *words: str, one_thread: bool = True) -> Measured:
    return python(folder, "-m", "premov", "train", *words, one_thread=one_thread)
