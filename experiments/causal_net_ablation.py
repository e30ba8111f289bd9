"""What each part of causal_net is worth: python experiments/causal_net_ablation.py IACKD_FOLDER

Mean validation r over five seeds and the three leave-one-run-out folds. No test trial is decoded.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import premov
from premov.runs.fitting import fit_fold
from premov.runs.tables import scores
from premov.runs.train import make_plans

VARIANTS = (
    ("ridge", {}),
    ("causal_net", {}),
    ("causal_net", {"model.history_s": 0}),
    ("causal_net", {"model.noise": 0}),
    ("causal_net", {"trainer.average_epochs": 0}),
    ("causal_net", {"window.lag_ms": 250}),
)


def main(root: str) -> None:
    dataset = premov.open_dataset("iackd", root=root)
    for model, changes in VARIANTS:
        preset, r = premov.configure(data="iackd", model=model, split="leave_one_run_out"), []
        for seed in range(5):
            settings = preset.replace({"seed": seed, "split.seed": seed} | changes)
            plan = make_plans(dataset, settings)[0][0]
            for fold in plan.folds[:-1]:
                with tempfile.TemporaryDirectory() as scratch:
                    val = fit_fold(plan.signals, fold, settings, Path(scratch)).val
                r.append([metrics["r"] for metrics in scores(val, plan.signals).values()])
        print(model, changes, "x, y, z:", np.mean(r, 0).round(3), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
