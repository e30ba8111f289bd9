"""A key decides what it says it does, and the run records what was really used."""

import pytest
import yaml

import premov
from premov.cli.main import main
from premov.config.typed import plain
from premov.notes import Code
from premov.storage.run_folder import find_notes

PLAIN = {"preprocess.ica": "none", "audit": False, "report": False, "checkpoint_dir": None}


def test_the_trainers_name_is_only_a_label(planted, quick):
    def train(folder, changes):
        run = premov.train(planted(n_runs=1), quick(PLAIN | changes, model="premovnet_mlp"), folder)
        is_augmented = bool(find_notes(run, Code.AUGMENTATION))
        return run.table("predictions"), is_augmented, run.manifest.refitted

    usual, renamed = train("usual", {}), train("renamed", {"trainer.name": "paper"})
    assert usual[0].equals(renamed[0])
    assert usual[1:] == renamed[1:] == (True, True)
    assert train("bare", {"trainer.use_model_recipe": False})[1:] == (False, False)


@pytest.fixture(scope="module")
def source(planted, quick, tmp_path_factory):
    settings = quick(PLAIN | {"trainer.max_epochs": 1, "refit": False}, model="sequence_net")
    return premov.train(planted(n_runs=1), settings, tmp_path_factory.mktemp("source")).path


def test_adapt_obeys_epochs_that_equal_the_default(planted, source):
    short = {"refit": False, "trainer.max_steps": 1, "audit": False, "report": False}
    unset = premov.configure(preprocess="generic").replace(short | {"checkpoint_dir": None})
    default = unset.trainer.max_epochs
    typed, data = unset.replace({"trainer.max_epochs": default}), planted(n_runs=1, seed=1)

    def max_epochs(run):
        (used,) = run.manifest.training
        return used["trainer"]["max_epochs"]

    assert max_epochs(premov.adapt(source, data, "unset", unset)) == 1  # for 18 s of data
    assert max_epochs(premov.adapt(source, data, "typed", typed)) == default
    assert max_epochs(premov.rerun("typed", "again", dataset=data)) == default
    with pytest.raises(premov.PremovError, match="other settings"):
        premov.adapt(source, data, "unset", typed)


def test_a_config_from_before_use_model_recipe_keeps_its_meaning():
    for preset, expected in (("paper", False), ("fast", True)):
        config = plain(premov.configure(trainer=preset))
        del config["trainer"]["use_model_recipe"]
        assert premov.Settings.from_plain(config).trainer.use_model_recipe is expected


def test_deleting_the_recipe_turns_it_off(capsys):
    assert main(["train", "model=premovnet_mlp", "~model.recipe", "--cfg"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["model"]["recipe"] is None
