"""Writes 1362655/, on simulated data. It only counts if that release writes it:

git worktree add ../release 1362655
PYTHONPATH=../release python tests/release/write_1362655.py NEW_FOLDER
"""

import json
import os
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import premov
from premov.cli.main import main
from premov.runs import tune

SMALL = [
    *("data.n_subjects=1", "data.n_runs=1", "data.n_trials=10", "preprocess=causal"),
    *("preprocess.channels=[C3,Cz,C4]", "report=false", "checkpoint_dir=null", "audit=false"),
    *("preprocess.highpass_hz=1", "preprocess.ica=none"),
]
SHORT = ["window.lag_ms=50", "trainer.max_epochs=2"]
MODELS = {
    "causal_net": SHORT,
    "csp_lda": [
        "classify.labels=direction",
        "classify.n_directions=2",
        "data=simulated_joystick",
        "data.n_trials=24",
    ],
    "custom": [*SHORT, "model.module=stored_net.Net"],
    "eegnet": ["trainer.max_epochs=1"],
    "fbcsp": ["model.n_selected=2"],
    "fusion_net": [],
    "kalman": ["window.lag_ms=50", "model.memory_s=0.5"],
    "long_ridge": [],
    "mlr_gradient": SHORT,
    "premovnet_cnn_lstm": [*SHORT, "model.filters=[4,4]", "model.lstm=4", "model.dense=4"],
}
NETWORK = ["model=premovnet_mlp", "model.hidden=[8]", *SHORT, *SMALL]
COMMANDS = {
    "network": ["train", *NETWORK, "hydra.run.dir=network"],
    "study": ["tune", *NETWORK, "tune.n_trials=3", "search.model=null", "hydra.run.dir=study"],
}
OWN = """from torch import nn


class Net(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))
"""


def made_up_eeg(decoder):
    n = decoder.epoch_samples or 3000
    return torch.tensor(1e-5 * np.random.RandomState(0).normal(size=(len(decoder.channels), n)))


def stop_at_second_trial(function):
    calls = []

    def wrapper(*args, **hooks):
        calls.append(args)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return function(*args, **hooks)

    return wrapper


if __name__ == "__main__":
    Path(sys.argv[1], "checkpoints").mkdir(parents=True)
    os.chdir(sys.argv[1])
    Path("stored_net.py").write_text(OWN)
    rows = {}
    for model, words in MODELS.items():
        assert main(["train", f"model={model}", *SMALL, *words, "hydra.run.dir=run"]) == 0
        stored = Path("run/checkpoints/S1.ckpt").rename(f"checkpoints/{model}.ckpt")
        decoder = premov.load_decoder(stored, allow=["stored_net.Net"])
        rows[model] = decoder(made_up_eeg(decoder))[::50].tolist()
        shutil.rmtree("run")
    Path("rows.json").write_text(json.dumps(rows) + "\n")
    assert main(COMMANDS["network"]) == 0
    with patch.object(tune, "fit_fold", stop_at_second_trial(tune.fit_fold)):
        assert main(COMMANDS["study"]) == 130
    for folder in ("study/.locks", "study/.progress", "network/logs", "__pycache__"):
        shutil.rmtree(folder, ignore_errors=True)
    Path("commands.json").write_text(json.dumps(COMMANDS) + "\n")
