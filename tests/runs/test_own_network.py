"""A user's network from ``--config-dir``, and the keys that come with Lightning."""

from pathlib import Path

import numpy as np
import pytest
import torch

import premov
from premov.cli.main import main
from premov.notes import Code
from premov.storage.run_folder import find_notes, find_runs

SMALL = ["data.subjects=1", "data.n_runs=1", "data.n_trials=8", "preprocess=iackd"]
SMALL += ["trainer.max_epochs=2", "audit=false", "report=false", "checkpoint_dir=null"]
NETWORK = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self, width, activation, **sizes):
        super().__init__(nn.Flatten(), nn.Linear(sizes["n_chans"] * sizes["n_times"], width))
        self.extend([activation, nn.Linear(width, sizes["n_outputs"])])
"""
PRESET = "{_target_: net_by_target.Net, name: mine, width: 5, activation: {_target_: torch.nn.ELU}}"


def test_a_target_is_trained_and_its_checkpoint_names_no_code(capsys):
    Path("net_by_target.py").write_text(NETWORK)
    Path("own/model").mkdir(parents=True)
    Path("own/model/mine.yaml").write_text(PRESET)
    assert main(["train", "--config-dir", "own", "model=mine", *SMALL, "hydra.run.dir=run"]) == 0
    run = premov.RunFolder(Path("run"))
    assert set(run.table("results").model) == {"mine"}
    assert len(list(Path("run/logs").rglob("metrics.csv"))) == 1
    stored = run.checkpoints[0].read_bytes()
    assert b"_target_" not in stored
    assert b"net_by_target" not in stored

    assert main(["export", "run"]) == 2
    assert "--allow net_by_target.Net --allow torch.nn.ELU" in capsys.readouterr().err
    assert main(["export", "run", "--allow", "net_by_target.Net", "--allow", "torch.nn.ELU"]) == 0

    content = torch.load(run.checkpoints[0]) | {"model": {"name": "x", "_target_": "os.system"}}
    torch.save(content, "bad.ckpt")
    with pytest.raises(premov.PremovError, match="names code to import"):
        premov.load_decoder("bad.ckpt", allow=["os.system"])


@pytest.mark.parametrize("model", ["mlr", "premovnet_mlp"])
def test_tensorboard_gets_the_scores_and_a_networks_curves(model):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert main(["train", f"model={model}", *SMALL, "logger=tensorboard", "hydra.run.dir=run"]) == 0
    logs = [EventAccumulator(str(folder)).Reload() for folder in Path("run/logs").glob("*/*")]
    logged = {tag: log.Scalars(tag) for log in logs for tag in log.Tags()["scalars"]}
    results = premov.RunFolder(Path("run")).table("results").query("split == 'test'")
    assert logged["test/r"][0].value == pytest.approx(results.query("metric == 'r'").value.mean())
    assert len(logged.get("train/loss", [])) == (0 if model == "mlr" else 2)


def test_a_fast_dev_run_goes_through_and_says_what_it_is(capsys):
    assert main(["train", "model=premovnet_mlp", *SMALL, "debug=fast_dev_run"]) == 0
    (run,) = find_runs(Path("outputs"))
    notes = [note for _, note in find_notes(run, Code.TRAINING_CUT_SHORT)]
    assert {"key": "fast_dev_run"} in [note.fields for note in notes]
    assert notes[0].reason in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("model", ["ridge", "kalman"])
def test_a_gap_predicts_ahead_of_the_eeg_in_the_export_too(planted, quick, model):
    dataset = planted(lead_s=0.5)
    changes = {"window.lag_ms": 100, "audit": True, "preprocess.ica": "none"}
    plain, ahead = (
        premov.train(
            dataset,
            quick(changes | {"window.gap_ms": gap}, model=model),
            str(gap),
        )
        for gap in (0, 400)
    )
    assert (plain.table("audit").linear_r < 0.6).all()
    assert (ahead.table("audit")[["r", "linear_r"]] > 0.8).all(axis=None)

    premov.export(premov.load_decoder(ahead.path), "decoder.pt")
    exported, scored = torch.jit.load("decoder.pt"), ahead.table("predictions")
    eeg = torch.tensor(dataset.recordings[-1].raw.get_data(), dtype=torch.float32)
    rows = exported(eeg)
    np.testing.assert_allclose(
        rows[(100 * scored.time_s).round().to_numpy(int), 0], scored.x_pred, atol=1e-3
    )
    np.testing.assert_allclose(
        torch.cat([exported.step(c) for c in eeg.split(77, 1)]), rows, atol=1e-3
    )
    eeg[:, 2000:] *= 2  # from 10 s on, which row 1040 is the first to see
    assert (exported(eeg) - rows).abs().amax(1).gt(1e-4).nonzero()[0] in (1040, 1041)
