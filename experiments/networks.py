"""The figures on networks in docs/models.md: python experiments/networks.py OUT PART [MODEL ...]

few      three simulated people with 41 training trials, three seeds
many     the same people with the paper's 294 lifts, and another seed for each
augment  each augmentation, on four other simulated people
fists    left against right for S007 of the folder eegmmidb in PREMOV_TEST_DATA, three seeds
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import premov

QUIET = {"report": False, "audit": False, "checkpoint_dir": None}
PAPERS = ["mlr", "premovnet_mlp", "premovnet_cnn_lstm"]
Runs = Iterator[tuple[premov.Dataset, dict[str, str], dict[str, Any]]]  # data, presets and keys


def few(model: str) -> Runs:
    for seed in range(3):
        yield premov.open_dataset("simulated"), {"model": model}, {"seed": seed}


def many(model: str) -> Runs:
    for seed in range(3):
        lifts = premov.open_dataset("simulated", subjects=[seed + 1], n_runs=7, n_trials=42)
        yield lifts, {"model": model}, {"seed": seed}


def augment(name: str) -> Runs:
    """They train on 41 trials too, and are scored on 112."""
    others = premov.open_dataset("simulated", seed=7, n_subjects=4, n_runs=8)
    presets = {"model": "premovnet_mlp", "trainer": "fast", "augment": name}
    yield others, presets, {"split.test_fraction": 0.7}


def fists(model: str) -> Runs:
    root = Path(os.environ["PREMOV_TEST_DATA"], "eegmmidb")
    person = premov.open_dataset("files", root=root, subjects=["S007"], classes=["T1", "T2"])
    for seed in range(3):
        presets = {"data": "files", "model": model, "split": "leave_one_run_out"}
        yield person, presets, {"seed": seed, "preprocess.ica": "none"}


PARTS = {
    "few": (few, PAPERS),
    "many": (many, PAPERS),
    "augment": (augment, ["none", "noise", "gain", "dropout", "mix"]),
    "fists": (fists, ["csp_lda", "eegnet", "shallow_fbcsp_net", "deep4net"]),
}

if __name__ == "__main__":
    out, part, *chosen = sys.argv[1:]
    runs, names = PARTS[part]
    for name in chosen or names:
        scores = []
        for i, (dataset, presets, keys) in enumerate(runs(name)):
            settings = premov.configure(**presets).replace(QUIET | keys)
            results = premov.train(dataset, settings, Path(out, part, f"{name}_{i}")).table(
                "results"
            )
            scores.append(
                results.query("split == 'test' and metric in ('r', 'accuracy')").value.mean()
            )
        print(f"{part}, {name}: {np.mean(scores):.3f}, from {np.round(scores, 3)}", flush=True)
