"""The full-size simulated person that the parts share, and a stopwatch."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

import premov
from premov.datasets.simulated import Simulated
from premov.datasets.simulated_way import write_way_eeg_gal
from premov.folds.fold_windows import make_windows
from premov.folds.tasks import DecodingTask
from premov.folds.windows import TargetScaling, Windows
from premov.preprocessing.spatial import fit_spatial
from premov.runs.fitting import load_tasks

T = TypeVar("T")


def files(folder: Path) -> Path:
    """Nine series and 294 lifts, in WAY-EEG-GAL's layout."""
    if not (root := folder / "person").exists():
        write_way_eeg_gal(root, Simulated(n_subjects=1), all_blocks=True)
    return root


def preprocessed(folder: Path, lag_ms: int = 250) -> tuple[DecodingTask, Windows]:
    """Every trial's windows by the paper's recipe and split, with targets from 0 to 1."""
    settings = premov.configure(experiment="premovnet", model="mlr").replace({"audit": False})
    (task,), _ = load_tasks(premov.open_dataset("way_eeg_gal", root=files(folder)), settings)
    trials = task.signals.trials
    learning = [trials[i] for i in task.folds[0].train_val]
    spatial, _ = fit_spatial(learning, task.signals.layout, settings.preprocess, 100, cache=True)
    y = np.vstack([trial.targets for trial in learning]).T.copy()
    scaling = TargetScaling(np.ptp(y, axis=1), y.min(1), task.signals.layout.units)
    return task, make_windows(trials, scaling, {task.subject: spatial}, lag_ms // 10 + 1)


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The shortest time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def ratio(work: str, peer: str, peer_s: float, own_s: float) -> str:
    return f"{work}: {own_s:.3g} s; {peer}: {peer_s:.3g} s; {peer_s / own_s:.1f} x"
