"""What each part of causal_net is worth: python experiments/causal_net_ablation.py IACKD_FOLDER

Each leave-one-run-out fold has two training runs. A model is fitted on one and validated on the
other, both ways round and with three seeds. Validating within a run flatters the network.
"""

import sys
import tempfile
from itertools import permutations, product
from pathlib import Path

import numpy as np

import premov
from premov.folds.splits import Fold
from premov.runs.fitting import fit_fold
from premov.runs.result_tables import scores
from premov.runs.train import checked_tasks

VARIANTS = (
    ("ridge", {}),
    ("causal_net", {}),
    ("causal_net", {"model.ridge_share": 1}),
    ("causal_net", {"model.ridge_share": 0}),
    ("causal_net", {"model.history_s": 0}),
    ("causal_net", {"model.noise": 0}),
    ("causal_net", {"window.lag_ms": 250}),
)


def main(root: str) -> None:
    dataset = premov.open_dataset("iackd", root=root)
    for model, changes in VARIANTS:
        preset, r = premov.configure(data="iackd", model=model).replace(changes), []
        signals = checked_tasks(dataset, preset)[0][0].signals
        runs = np.array([trial.recording.run for trial in signals.trials])
        for seed, (fitted, other) in product(range(3), permutations(np.unique(runs), 2)):
            own = np.random.default_rng(seed).permutation(np.flatnonzero(runs == fitted))
            stopping, train = map(np.sort, np.split(own, [round(0.15 * len(own))]))
            fold, settings = Fold("", train, stopping, own[:0]), preset.replace({"seed": seed})
            with tempfile.TemporaryDirectory() as scratch:
                fit = fit_fold(signals, fold, settings, Path(scratch))
            val = fit.decode(np.flatnonzero(runs == other))
            r.append([metrics["r"] for metrics in scores(val, signals).values()])
        print(model, changes, "x, y, z:", np.mean(r, 0).round(3), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
