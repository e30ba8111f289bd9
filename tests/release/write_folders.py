"""Writes the folders in 98b9b91/, on simulated data. They only count if that release writes them:

git worktree add ../release 98b9b91
PYTHONPATH=../release python tests/release/write_folders.py NEW_FOLDER
"""

import json
import os
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

from premov.cli.main import main
from premov.runs import tune
from premov.training.checkpointing import Progress

SMALL = [
    *("data.n_subjects=1", "data.n_runs=1", "data.n_trials=10", "preprocess=causal"),
    *("preprocess.channels=[C3,Cz,C4]", "window.lag_ms=50", "report=false", "checkpoint_dir=null"),
]
NETWORK = ["model=premovnet_mlp", "model.hidden=[8]", "trainer.max_epochs=3", "trainer.lr=0.01"]
COMMANDS = {
    "ridge": ["train", "model=ridge", *SMALL, "hydra.run.dir=ridge"],
    "network": ["train", *NETWORK, *SMALL, "hydra.run.dir=network"],
    "cut_off": ["train", *NETWORK, *SMALL, "hydra.run.dir=cut_off"],
    "sweep": ["train", "-m", "model=mlr", "cache=false", *SMALL, "hydra.sweep.dir=sweep"],
    "study": ["tune", "model=ridge", "tune.n_trials=4", *SMALL, "hydra.run.dir=study"],
}


def interrupted(function, calls):
    """``function``, with a Ctrl-C once it has been called that often."""

    def wrapper(*args):
        nonlocal calls
        result = function(*args)
        calls -= 1
        if calls == 0:
            raise KeyboardInterrupt
        return result

    return wrapper


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    for name in ("ridge", "network", "sweep"):
        assert main(COMMANDS[name]) == 0
    with patch.object(tune, "fit_fold", interrupted(tune.fit_fold, calls=3)):
        assert main(COMMANDS["study"]) == 130
    with patch.object(Progress, "save", interrupted(Progress.save, calls=1)):
        try:
            main(COMMANDS["cut_off"])
        except SystemExit:  # Lightning's answer to Ctrl-C
            print("The network was cut off after its first epoch.")
    Path("sweep/multirun.yaml").unlink()  # Hydra's own record, which holds absolute paths
    shutil.rmtree("study/.locks")
    lines = [f"  {json.dumps(name)}: {json.dumps(words)}" for name, words in COMMANDS.items()]
    Path("commands.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
