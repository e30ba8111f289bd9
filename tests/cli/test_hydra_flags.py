"""What a user knows of Hydra: its flags, and their own folder of presets."""

import sys
from pathlib import Path

import pytest
import yaml

import premov
from premov.cli.folders import job_name
from premov.cli.main import main
from premov.resources import CONF
from premov.storage.run_folder import find_runs

QUICK = ["preprocess=causal", "audit=false", "report=false", "checkpoint_dir=null"]
ON_TOP = "defaults: [config, _self_]\n"
OWN_DATA = """
from dataclasses import dataclass
from pathlib import Path
import premov

class Data(premov.Dataset):
    def __init__(self, root: Path, n_trials=6):
        assert isinstance(root, Path)
        self.source = premov.open_dataset("simulated", n_runs=1, n_trials=n_trials)

    def find_subjects(self):
        return ["S1", "S2"]

    def load(self, subject):
        return self.source.load(subject)

@dataclass(frozen=True)
class Fields(premov.Dataset):
    name = "fields"
    root: Path
    n_trials: int = 6

    def find_subjects(self):
        return ["S1", "S2"]

    def load(self, subject):
        return []

class Half(premov.Dataset):
    def find_subjects(self):
        return []
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.fixture
def printed(capsys):
    def run(words):
        assert main(words.split()) == 0
        return capsys.readouterr().out

    return run


@pytest.fixture
def own_data(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write("lab_data.py", OWN_DATA)
    write("own/data/mine.yaml", "_target_: lab_data.Data\nroot: here\nn_trials: 8")
    yield ["--config-dir", "own", "data=mine", *QUICK]
    sys.modules.pop("lab_data", None)


@pytest.mark.parametrize(
    "words",
    ["--cfg seed=3", "seed=2 --cfg seed=3", "--cfg job seed=3", "seed=3 -c", "-m --cfg ++seed=3"],
)
def test_cfg_prints_the_settings_wherever_it_stands(words, printed):
    config = yaml.safe_load(printed(f"train {words}"))
    assert (config["seed"], "hydra" in config) == (3, False)


def test_cfg_shows_hydras_part_or_one_package_and_resolves_on_request(printed):
    assert list(yaml.safe_load(printed("train --cfg hydra"))) == ["hydra"]
    both = yaml.safe_load(printed("tune --cfg all --resolve"))
    assert both["hydra"]["run"]["dir"].endswith("_mlr") and "tune" in both
    words = "train split.seed=${seed} seed=7 --package split --cfg"
    assert yaml.safe_load(printed(f"{words} job"))["seed"] == "${seed}"
    assert yaml.safe_load(printed(f"{words} job --resolve"))["seed"] == 7
    assert yaml.safe_load(printed(words))["seed"] == 7


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("train --info experiment=heger", "experiment/heger"),
        ("tune --info defaults-tree", "search: mlr"),
        ("train --info searchpath", str(CONF)),
        ("train model=ridge --hydra-help", "submitit_slurm"),
        ("train +experiment=heger +debug=limit --cfg", "name: fbcsp"),
    ],
)
def test_hydra_describes_itself_and_trains_nothing(words, expected, printed):
    assert expected in printed(words)
    assert not list(Path().iterdir())


def test_hydras_help_offers_no_flag_that_premov_would_refuse(printed):
    assert "--shell-completion" not in printed("train --hydra-help")


def test_a_users_main_config_experiment_and_model_are_composed(printed):
    write("own/lab.yaml", "defaults: [config, override experiment: pilot, _self_]\nseed: 5")
    write("own/experiment/pilot.yaml", "# @package _global_\ndefaults: [override /model: mine]")
    write("own/model/mine.yaml", "_target_: mine.Net\nlogs: ${hydra:runtime.output_dir}")
    config = yaml.safe_load(printed("train -cd own -cn lab hydra.run.dir=run --cfg"))
    assert (config["seed"], config["model"]) == (5, {"_target_": "mine.Net", "logs": "run"})
    assert premov.Settings.from_plain(config).model["name"] == "Net"


def test_a_users_experiment_replaces_ours_of_that_name(printed, capsys):
    write("own/experiment/heger.yaml", "# @package _global_\nseed: 5")
    config = yaml.safe_load(printed("train -cd own experiment=heger --cfg"))
    assert (config["seed"], config["model"]["name"]) == (5, "mlr")
    write("own/model/ridge.yaml", "name: ridge\nalpha: 3")  # which puts the folder second
    assert main(["train", "-cd", "own", "experiment=heger"]) == 2
    assert "heger.yaml is not read" in capsys.readouterr().err


def test_a_users_preset_that_ours_hides_is_pointed_out(capsys):
    write("own/model/ridge.yaml", "name: ridge\nalpha: 3")
    assert main(["train", "--config-dir", "own", "model=ridge", "--cfg"]) == 0
    assert "ridge.yaml is not read" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "text", "words", "cause"),
    [
        ("run.json", "{}", "-cn config", "premov rerun own"),
        ("config.yaml", "seed: 5", "-cn config", "config.yaml is not read"),
        ("lab.yaml", "defaults: [_self_, config]\nseed: 5", "-cn lab", "sets seed, but"),
        ("lab.yaml", f"{ON_TOP}optimizer: {{name: sgd}}", "-cn lab", "'override optimizer: sgd'"),
        ("lab.yaml", f"{ON_TOP}model: {{name: ridge}}", "-cn lab model=mlr", "wins over model=mlr"),
    ],
)
def test_a_main_config_whose_keys_would_be_passed_over_is_refused(file, text, words, cause, capsys):
    write(f"own/{file}", text)
    assert main(["train", "-cd", "own", *words.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_main_config_yields_to_the_command_line_and_to_a_source(capsys):
    write("own/lab.yaml", "defaults: [evaluate, _self_]\nseed: 5\nwindow: {lag_ms: 1e2}")
    assert main(["evaluate", "run", "-cd", "own", "-cn", "lab", "seed=6", "--cfg"]) == 0
    out, err = capsys.readouterr()
    assert yaml.safe_load(out)["seed"] == 6 and err.startswith("The source decides window,")


def test_the_winners_that_tune_prints_can_be_pasted(printed):
    common = f"model=ridge data.n_subjects=1 data.n_runs=1 data.n_trials=6 {' '.join(QUICK)}"
    common += " preprocess.ica=none"
    search = "tune.n_trials=2 split=kfold split.n_folds=2 hydra.run.dir=run"
    whose, words = printed(f"tune {common} {search}").splitlines()[0].split(": ")
    config, stored = (
        yaml.safe_load(printed(f"train {common} {words} -c")),
        premov.load_decoder("run"),
    )
    assert whose == "Best for S1"
    assert config["model"]["alpha"] == pytest.approx(stored.parts.options["alpha"], rel=1e-3)
    assert config["window"]["lag_ms"] == 10 * (stored.parts.model.context - 1)


def test_a_users_dataset_trains_and_its_config_opens_it_again(own_data, capsys):
    words = ["train", *own_data, "data.subjects=2", "hydra.run.dir=run"]
    assert main(words) == 0
    run = premov.RunFolder(Path("run"))
    assert set(run.table("results").subject) == {"S2"}
    keys = {"_target_": "lab_data.Data", "root": "here", "n_trials": 8}
    assert run.config["data"] == {"name": "Data", "subjects": ["2"], **keys}
    assert premov.open_dataset(**run.config["data"]).chosen_subjects() == ["S2"]
    assert main(["rerun", "run"]) == 2
    assert main(["rerun", "run", "--allow", "lab_data.Data"]) == 0
    assert "predictions are the same" in capsys.readouterr().err
    assert main([*words, "data.n_trials=9"]) == 2
    assert "other settings (data)" in capsys.readouterr().err


def test_a_users_dataclass_gets_its_fields_types_and_keeps_its_name(own_data):
    dataset = premov.open_dataset("", _target_="lab_data.Fields", root="here", subjects=2)
    assert (dataset.name, dataset.root, dataset.subjects) == ("fields", Path("here"), ("2",))


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("+data.n_trails=3", "Did you mean data.n_trials?"),
        ("~data.root", "data.root has no value"),
        ("data._target_=lab_dat.Data", "Cannot import data._target_=lab_dat.Data"),
        ("data._target_=lab_data.Path", "Subclass premov.Dataset"),
        ("data._target_=lab_data.Half", "Give it load"),
    ],
)
def test_a_mistake_in_a_users_dataset_names_its_remedy(word, cause, own_data, capsys):
    assert main(["train", *own_data, word]) == 2
    assert cause in capsys.readouterr().err


def test_tune_sweeps_a_users_dataset_from_the_jobs_own_folders(own_data):
    sweep = ["-m", "data.subjects=1,2", "hydra.sweep.dir=sweep", "hydra.job.chdir=true"]
    assert main(["tune", *own_data, *sweep, "model=ridge", "tune.n_trials=1"]) == 0
    subjects = [run.table("tuning").subject.tolist() for run in find_runs(Path("sweep"))]
    assert subjects == [["S1"], ["S2"]]


def test_the_optimizer_does_not_tell_closed_form_runs_apart(planted, quick):
    premov.train(planted(), quick(), "one")
    premov.train(planted(), quick(optimizer="sgd", scheduler="cosine", loss="l1"), "two")
    assert premov.compare(["one", "two"]).settings == ()


def test_a_jobs_folder_is_named_as_release_98b9b91_named_it():
    words = ["model=ridge", "seed=1", "report=false", "trainer.devices=2"]
    harmless = ["logger=wandb", "+logger.group=a", "cache=false", "threads=2", "checkpoint_dir=x"]
    assert job_name(words + harmless) == "model=ridge,seed=1,report=false,trainer.devices=2_2ff120"
