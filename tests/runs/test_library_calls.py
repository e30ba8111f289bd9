"""Calling premov from a script or a notebook."""

import logging
import random
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import premov

NETWORK = """
from torch import nn


class Net(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        from guest_sizes import HIDDEN

        self.layers = nn.Sequential(
            nn.Flatten(), nn.Linear(n_chans * n_times, HIDDEN), nn.Linear(HIDDEN, n_outputs)
        )

    def forward(self, x):
        return self.layers(x)
"""
LOGGERS = ("pytorch_lightning", "lightning_fabric", "optuna", "premov", "mne", "")


def process_state():
    return {
        "torch": torch.get_rng_state().tolist(),
        "numpy": np.random.get_state()[1].tolist(),
        "random": random.getstate(),
        "path": list(sys.path),
        "levels": [logging.getLogger(name).level for name in LOGGERS],
        "handlers": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "threads": torch.get_num_threads(),
    }


def test_a_call_leaves_the_process_as_it_found_it(planted, quick, caplog):
    import optuna  # noqa: F401 - importing these two sets their loggers' levels
    import pytorch_lightning  # noqa: F401

    for name in LOGGERS[:3]:
        caplog.set_level(logging.INFO, name)
    Path("guest_net.py").write_text(NETWORK)
    Path("guest_sizes.py").write_text("HIDDEN = 4")
    keys = {"model.module": "guest_net.Net", "preprocess.ica": "none", "trainer.max_epochs": 1}
    data, settings = planted(n_runs=1), quick(keys | {"refit": False}, model="custom")
    allow, search = ["guest_net.Net"], {"trainer": {"lr": {"choices": [0.01]}}}
    calls = [
        lambda: premov.train(data, settings, "run"),
        lambda: premov.tune(data, settings, "tuned", search, n_trials=1),
        lambda: premov.evaluate("run", data, "scored", quick(), allow),
        lambda: premov.export(premov.load_decoder("run", allow), "step.pt2", "pt2"),
    ]
    torch.manual_seed(1234)
    before = process_state()
    for call in calls:
        call()
        assert process_state() == before


def test_a_notebook_can_complete_every_public_name():
    assert set(premov.__all__) <= set(dir(premov))


@pytest.mark.parametrize(
    "names", [("target", "label"), ("problem", "label_pred"), ("model", "run"), ("name", "r")]
)
def test_a_target_may_have_the_name_of_another_tables_column(planted, quick, names):
    recordings = [
        replace(recording, targets=replace(recording.targets, names=names))
        for recording in planted(n_runs=1).recordings
    ]
    settings = quick({"preprocess.ica": "none", "report": True, "audit": True}, model="ridge")
    run = premov.train(premov.InMemory(recordings=recordings), settings, "run")
    predictions = run.table("predictions")
    expected = [np.corrcoef(predictions[name], predictions[f"{name}_pred"])[0, 1] for name in names]
    scores = premov.compare(["run"]).scores.set_index("target")
    np.testing.assert_allclose(scores.loc[list(names), "test"], expected, atol=1e-4)
    assert Path("run/report.html").exists()
