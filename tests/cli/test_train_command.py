import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import premov
from premov.cli.main import main

SMALL = ["data.n_subjects=1", "data.n_runs=1", "data.n_trials=8", "report=false"]


def test_an_experiment_keeps_its_recipe_on_other_data(capsys):
    main(["train", "experiment=heger", "data=iackd", "--cfg"])
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["data"]["name"], config["preprocess"]["name"]) == ("iackd", "heger")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("window.lag=3", "Did you mean window.lag_ms?"),
        (
            "windw.lag_ms=3",
            "windw.lag_ms with these presets. Did you mean window.lag_ms?",
        ),
        ("modle=ridge", "Did you mean model?"),
        ("model=rigde", "Choose from: bandpower_lda"),
        ("window.lag_ms=long", "window.lag_ms is long. Set it to a number"),
        ("model=mlr,ridge", "Add -m"),
        ("data=files", "data.root has no value"),
        ("data=way_eeg_gal data.root=nowhere", "nowhere holds no file"),
        ("data=files data.root=. data.kinematics={stem}.csv", "quote"),
        ("data.subjects=7", "no subject 7"),
        ("trainer.gradient_clip_val=1", "write +trainer.gradient_clip_val=..."),
        ("+trainer.gradient_clip=1", "Did you mean trainer.gradient_clip_val?"),
        ("experiment=hegger", "Choose from: bradberry"),
        ("--config-name nowhere", "There is no config nowhere"),
        ("hydra.run.dir=/dev/null/run", "Cannot write /dev/null/run"),
        ("+hydra.callbacks.a._target_=no.Such", "no.Such"),
        ("-m seed=range(0)", "no jobs"),
        ("--resolve", "Add --cfg"),
        ("--cfg job --package nothing", "Give --package one of"),
    ],
)
def test_a_mistake_ends_with_status_2_and_its_remedy(words, cause, capsys):
    assert main(["train", *words.split()]) == 2
    error = capsys.readouterr().err
    assert cause in error
    assert len(error.splitlines()) < 4
    assert "Error executing job" not in error
    assert not Path("outputs").exists()


def test_the_wandb_sweep_file_is_a_valid_command(monkeypatch, capsys):
    sweep = yaml.safe_load((Path(__file__).parents[2] / "experiments/wandb/sweep.yaml").read_text())
    drawn = {key: p.get("min") or p["values"][0] for key, p in sweep["parameters"].items()}
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "run")
    words = [*sweep["command"][1:-1], *(f"{key}={value}" for key, value in drawn.items())]
    assert main([*words, "--cfg"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["trainer"]["lr"] == drawn["trainer.lr"]


def test_a_users_network_plugs_in_with_one_yaml_file():
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/tiny.yaml").write_text("name: tiny\nmodule: tiny_net.Net\noptions: {p: 0.1}")
    Path("tiny_net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Sequential):\n"
        "    def __init__(self, n_chans, n_times, n_outputs, p):\n"
        "        super().__init__(nn.Flatten(), nn.Dropout(p), nn.Linear(n_chans * n_times, 3))"
    )
    words = ["model=tiny", "trainer.max_epochs=1", "hydra.run.dir=run", "--config-dir", "mine"]
    assert main(["train", *SMALL, *words]) == 0
    assert set(premov.RunFolder(Path("run")).table("results").model) == {"tiny"}
    assert main(["export", "run"]) == 2
    assert main(["export", "run", "--allow", "tiny_net.Net"]) == 0


@pytest.mark.parametrize(
    ("module", "heavy"),
    [("main", "numpy"), ("data", "torch"), ("runs", "torch"), ("deploy", "pytorch_lightning")],
)
def test_a_command_imports_only_what_it_needs(module, heavy):
    script = f"import os, sys, premov.cli.{module}; os._exit({heavy!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_mistyped_key_or_path_is_refused_before_torch_is_imported():
    commands = [
        "train window.lag=3",
        "train window.lag_ms=long",
        "train model=rigde",
        *(f"train data={name} data.root=nowhere" for name in ("files", "bids", "iackd")),
        "train data=several data.sources=[{name:physionet,root:nowhere}]",
        "train -m seed=0,1 data=way_eeg_gal data.root=nowhere",
        "tune data=way_eeg_gal data.root=nowhere",
        "adapt pretrained:imagery data=physionet data.root=nowhere",
        "evaluate pretrained:imagery data.rot=here",
    ]
    script = (
        "import sys; from premov.cli.main import main\n"
        "for command in sys.argv[1:]: print(main(command.split()), 'torch' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, *commands], text=True)
    assert printed.splitlines() == ["2 False"] * len(commands)
