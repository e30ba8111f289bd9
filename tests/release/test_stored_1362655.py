"""What release 1362655 stored still opens, with the same rows. write_1362655.py made it."""

import json
import shutil
from hashlib import md5
from pathlib import Path

import numpy as np
import pytest
import torch

import premov
from premov.cli.main import main
from premov.reporting.methods import methods_paragraph

STORED = Path(__file__).with_name("1362655")
COMMANDS, ROWS = (json.loads((STORED / f"{n}.json").read_text()) for n in ("commands", "rows"))


@pytest.fixture(autouse=True)
def stored_folders(private_working_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("model", ROWS)
def test_a_checkpoint_gives_the_rows_that_it_gave(model):
    decoder = premov.load_decoder(f"checkpoints/{model}.ckpt", allow=["stored_net.Net"])
    size = len(decoder.channels), decoder.epoch_samples or 3000
    eeg = torch.tensor(1e-5 * np.random.RandomState(0).normal(size=size))
    np.testing.assert_allclose(decoder(eeg)[::50], ROWS[model], atol=1e-3, rtol=1e-4)


def test_a_finished_network_is_found_and_described_as_it_was_trained(capsys):
    assert main(COMMANDS["network"]) == 0
    assert "has already finished" in capsys.readouterr().err
    assert "was not refitted" in methods_paragraph(premov.RunFolder(Path("network")))


def test_a_half_done_study_goes_on():
    assert main(COMMANDS["study"]) == 0
    trials = premov.RunFolder(Path("study")).table("tuning")
    assert trials.state.tolist() == ["complete", "fail", "complete", "complete"]
    assert trials.value[0] == pytest.approx(0.128, abs=1e-3)


def test_an_older_checkpoint_still_knows_its_training_trials(quick):
    dataset = premov.open_dataset("simulated", n_subjects=1, n_runs=1, n_trials=10)
    eeg = dataset.load("S1")[0].raw.get_data()
    if not md5(eeg.tobytes()).hexdigest().startswith("0a5d47be"):
        pytest.skip("these libraries round the simulated EEG otherwise, so it is another recording")
    notes = premov.evaluate("network", dataset, "run", quick(split="all")).table("notes")
    assert "trained on 8 of these 10 trials" in " ".join(notes.reason)


def test_a_recipe_stored_without_checks_is_still_checked(quick):
    decoder = premov.load_decoder("network")
    assert "checks" not in decoder.parts.trained_with["preprocess"]
    assert decoder.checks
    dataset = premov.open_dataset("simulated", n_subjects=1, n_runs=1, n_trials=10)
    for command in (premov.evaluate, premov.adapt):
        run = command("network", dataset, command.__name__, quick(preprocess="features"))
        recipe = run.config["preprocess"]
        assert (recipe["checks"], recipe["inputs"]) == (True, "eeg")
