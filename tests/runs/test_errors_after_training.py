"""An error in the audit or the report never loses a trained decoder."""

from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning
import torch

import premov
from premov import PremovError
from premov.cli.main import main

AUDIT = "premov.runs.scoring.controls"
STAGES = {
    "audit": ("premovnet_mlp", AUDIT),
    "importance": ("premovnet_mlp", "premov.runs.scoring.channel_importance"),
    "timeline": ("ridge", "premov.runs.writer.used_timeline"),
    "figure": ("ridge", "premov.reporting.run_figures.trajectories"),
    "chance": ("csp_lda", "premov.runs.scoring.chance_limits"),
}
ALL_ON = {"audit": True, "report": True, "preprocess.ica": "none"}


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def fail_in(monkeypatch, target, command):
    """Run ``command`` while the function ``target`` raises, and return the error."""
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="planted") as caught:
        patch.setattr(target, failing(ValueError("planted")))
        command()
    return caught.value


@pytest.mark.parametrize("stage", STAGES)
def test_the_decoder_is_stored_and_the_error_says_so(stage, planted, quick, monkeypatch):
    model, target = STAGES[stage]
    dataset, preprocess = planted(n_runs=1), "causal"
    if model == "csp_lda":
        keys = {"task": "fast_slow_rest", "n_subjects": 1, "n_runs": 3, "n_trials": 3}
        dataset, preprocess = premov.open_dataset("simulated", **keys), "rhythms"
    settings = quick(ALL_ON, model=model, preprocess=preprocess)
    error = fail_in(monkeypatch, target, lambda: premov.train(dataset, settings, "run"))

    manifest = premov.RunFolder(Path("run")).manifest
    assert manifest.status == "failed"
    for message in (error.__notes__[0], manifest.error):
        assert "S1.ckpt" in message and "hydra.run.dir=run" in message
    assert main(["export", "run"]) == 0
    assert torch.jit.load("decoder.pt").targets == premov.load_decoder("run").targets


@pytest.mark.parametrize("command", ["train", "tune", "adapt"])
def test_the_same_command_resumes_without_training(command, planted, quick, monkeypatch):
    dataset = planted(n_runs=1)
    settings = quick(ALL_ON | {"report": False}, model="premovnet_mlp")
    if command == "adapt":
        premov.train(planted(n_runs=1, seed=1), settings.replace({"audit": False}), "source")
    start = {
        "train": lambda: premov.train(dataset, settings, "run"),
        "tune": lambda: premov.tune(dataset, settings, "run", n_trials=1),
        "adapt": lambda: premov.adapt("source", dataset, "run", settings),
    }[command]
    fail_in(monkeypatch, AUDIT, start)
    stored = Path("run/checkpoints/S1.ckpt").read_bytes()

    monkeypatch.setattr(pytorch_lightning.Trainer, "fit", failing(AssertionError("trained again")))
    run = start()
    assert run.manifest.status == "finished" and len(run.table("audit")) == 2
    assert run.checkpoints[0].read_bytes() == stored
    assert not Path("run/.earlier").exists()


def test_a_stored_decoder_that_the_resumed_run_does_not_repeat_is_kept(planted, quick, monkeypatch):
    dataset, settings = planted(n_runs=1), quick(ALL_ON | {"report": False}, model="ridge")
    fail_in(monkeypatch, AUDIT, lambda: premov.train(dataset, settings, "run"))
    first = premov.load_decoder("run")
    # Simulate a fit with a different result, as may happen on another machine.
    other = premov.train(planted(n_runs=1, seed=1), quick(model="ridge"), "other").checkpoints[0]
    Path("run/checkpoints/S1.ckpt").write_bytes(other.read_bytes())

    premov.train(dataset, settings, "run")
    assert Path("run/.earlier/checkpoints/S1.ckpt").read_bytes() == other.read_bytes()
    eeg = dataset.recordings[0].raw.get_data()
    np.testing.assert_array_equal(premov.load_decoder("run")(eeg), first(eeg))


def test_the_command_line_names_the_decoder_after_a_refusal(monkeypatch, capsys):
    monkeypatch.setattr(AUDIT, failing(PremovError("A control was refused.")))
    small = ["data.subjects=1", "data.n_runs=1", "data.n_trials=6", "preprocess=causal"]
    assert main(["train", *small, "preprocess.ica=none"]) == 2
    message, (folder,) = capsys.readouterr().err, Path("outputs").iterdir()
    assert "A control was refused." in message and f"hydra.run.dir={folder}" in message
    (copy,) = Path("checkpoints").iterdir()
    assert copy.read_bytes() == (folder / "checkpoints/S1.ckpt").read_bytes()
