"""What release 98b9b91 stored still opens, resumes and compares. write_folders.py made it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import premov
from premov.cli.main import main

STORED = Path(__file__).with_name("98b9b91")
COMMANDS = json.loads((STORED / "commands.json").read_text())


@pytest.fixture(autouse=True)
def stored_folders(private_working_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def run_again(name, *changes):
    """The command that wrote the folder, with some of its keys set anew."""
    keys = [change.partition("=")[0] for change in changes]
    kept = [word for word in COMMANDS[name] if word.partition("=")[0] not in keys]
    return main([*kept, *changes])


def table(folder, name):
    return premov.RunFolder(Path(folder)).table(name)


def files(folder):
    found = (file for file in Path(folder).rglob("[!.]*.*") if file.is_file())
    return {f.relative_to(folder): f.read_bytes() for f in found if f.name != "multirun.yaml"}


@pytest.mark.parametrize("name", ["ridge", "network", "sweep"])
def test_what_has_finished_is_found_and_left_as_it_is(name, capsys):
    assert run_again(name) == 0
    assert "has already finished" in capsys.readouterr().err
    assert files(name) == files(STORED / name)


@pytest.mark.parametrize(
    ("name", "change"),
    [("ridge", "window.lag_ms=100"), ("network", "trainer.lr=0.1"), ("study", "seed=1")],
)
def test_other_settings_are_refused(name, change, capsys):
    assert run_again(name, change) == 2
    assert "holds results for other settings" in capsys.readouterr().err
    now = files(name)
    for file, content in files(STORED / name).items():
        assert now[file].startswith(content)  # opening a study adds a line to its journal


@pytest.mark.parametrize("name", ["ridge", "network"])
def test_a_stored_decoder_gives_its_stored_predictions(name):
    decoder, stored = premov.load_decoder(name), table(name, "predictions")
    (recording,) = premov.open_dataset("simulated", n_runs=1, n_trials=10).load("S1")
    rows = decoder(torch.from_numpy(recording.raw.get_data(decoder.channels)).float())
    steps = np.rint(stored.time_s.to_numpy() * decoder.output_sfreq).astype(int)
    np.testing.assert_allclose(rows[steps], stored[["x_pred", "y_pred", "z_pred"]], atol=0.01)


def test_a_network_that_was_cut_off_ends_like_one_that_was_not():
    assert list(Path("cut_off/.progress").iterdir())
    assert run_again("cut_off") == 0
    assert run_again("cut_off", "hydra.run.dir=whole") == 0
    assert premov.RunFolder(Path("cut_off")).manifest.status == "finished"
    assert not Path("cut_off/.progress").exists()
    resumed, whole = (table(folder, "predictions") for folder in ("cut_off", "whole"))
    pd.testing.assert_frame_equal(resumed, whole, atol=0.01)


def test_an_old_and_a_new_network_are_one_row_if_they_have_one_trainer():
    assert run_again("network", "hydra.run.dir=fast", "trainer=fast") == 0
    assert premov.compare(["network", "fast"]).settings == ()
    assert run_again("network", "hydra.run.dir=short") == 0
    assert premov.compare(["network", "short"]).settings == ("trainer",)


@pytest.mark.parametrize(
    ("words", "trainers"), [((), ["fast"]), (("trainer=fast,short",), ["fast", "short"])]
)
def test_the_jobs_left_of_an_old_sweep_keep_its_trainer_unless_told(words, trainers):
    shutil.copytree("network", "grid/first")
    sweep = [word for word in COMMANDS["network"] if "run.dir" not in word]
    for _ in range(2):
        assert main([*sweep, *words, "-m", "seed=1", "hydra.sweep.dir=grid"]) == 0
    jobs = {file.parent for file in Path("grid").glob("*/run.json")} - {Path("grid/first")}
    stored = [premov.RunFolder(job).config["trainer"] for job in jobs]
    assert sorted(keys["name"] for keys in stored) == trainers
    for keys in stored:
        assert (keys["whiten"], keys["max_epochs"], keys["lr"]) == (
            keys["name"] == "short",
            3,
            0.01,
        )


def test_augment_keys_that_a_release_ignored_stay_out_of_a_rerun():
    stored = Path("network/config.yaml")
    stored.write_text(stored.read_text() + "augment: {name: none, std: 3, noise: {std: 3}}\n")
    assert premov.rerun("network", "again").config["augment"] == {"name": "none"}


def test_a_half_done_study_goes_on_from_its_finished_trials(capsys):
    assert run_again("study") == 0
    assert capsys.readouterr().err.count(": validation r") == 2
    trials = table("study", "tuning")
    assert trials.state.tolist() == ["complete", "complete", "fail", "complete", "complete"]
    assert trials.value[:2].tolist() == pytest.approx([0.017020706165315702, 0.015752929228657342])
    assert trials["model.alpha"][3] == trials["model.alpha"][2]
    assert set(premov.compare(["study", "sweep"]).differences.model) == {"ridge"}


def test_old_and_new_runs_pair_as_old_ones_do():
    assert run_again("ridge", "hydra.run.dir=new_ridge") == 0
    assert run_again("sweep", "hydra.sweep.dir=new_sweep") == 0
    old = premov.compare(["sweep", "ridge", "network"]).differences
    assert old.model.value_counts().to_dict() == {"ridge": 3, "premovnet_mlp": 3}
    for folders in (["sweep", "new_ridge", "network"], ["new_sweep", "ridge", "network"]):
        pd.testing.assert_frame_equal(premov.compare(folders).differences, old, atol=1e-3)


def test_a_released_study_is_extended_and_rerun_over_the_keys_that_it_searched():
    assert run_again("study") == 0
    assert run_again("study", "tune.n_trials=5") == 0
    assert main(["rerun", "study", "hydra.run.dir=again"]) == 0
    extended, again = (
        table(name, "tuning").query("state != 'fail'") for name in ("study", "again")
    )
    assert len(extended) == 5
    assert extended["window.lag_ms"].tolist() == again["window.lag_ms"].tolist()
