"""Hydra's own keys are obeyed by a single run as they are by a sweep."""

import json
import logging
import os
import sys
from pathlib import Path

import hydra
import mne
import pytest
from hydra.core.global_hydra import GlobalHydra

import premov
from premov.cli.main import main
from premov.storage.run_folder import RunFolder, find_runs

QUICK = ["preprocess=causal", "preprocess.ica=none", "audit=false", "report=false"]
SMALL = [*QUICK, "data.n_subjects=1", "data.n_runs=1", "data.n_trials=8", "checkpoint_dir=null"]
MODES = pytest.mark.parametrize(
    "mode", [["hydra.run.dir=out"], ["-m", "hydra.sweep.dir=out"]], ids=["single", "sweep"]
)
CALLBACK = """
import json, os
from hydra.experimental.callback import Callback

class Watch(Callback):
    def __init__(self):
        self.file = os.path.abspath("seen.json")

    def on_job_start(self, config, **_):
        self.seen = {"cwd": os.getcwd(), "variable": os.environ.get("LAB")}

    def on_job_end(self, config, job_return, **_):
        with open(self.file, "w") as file:
            json.dump(self.seen | {"status": job_return.status.name}, file)
"""


@pytest.fixture
def watch():
    """The override that adds a callback from the working folder, which writes ``seen.json``."""
    Path("lab_callback.py").write_text(CALLBACK)
    yield "+hydra.callbacks.watch._target_=lab_callback.Watch"
    sys.modules.pop("lab_callback", None)


@pytest.fixture
def files(planted):
    """The keys of recordings in the working folder."""
    Path("recordings").mkdir()
    for recording in planted().recordings:
        info = mne.create_info(["x", "y"], recording.sfreq, "misc")
        hand = mne.io.RawArray(recording.targets.values, info, verbose="error")
        raw = recording.raw.add_channels([hand], force_update_info=True)
        raw.save(f"recordings/{recording.name}_raw.fif", verbose="error")
    return ["data=files", "data.root=recordings", "data.targets=[x,y]"]


def seen():
    return json.loads(Path("seen.json").read_text())


def the_run():
    (run,) = find_runs(Path("out"))
    return run


@MODES
def test_callbacks_env_set_and_chdir_are_obeyed(mode, watch):
    keys = [watch, "+hydra.job.env_set.LAB=70", "hydra.job.chdir=true"]
    assert main(["train", *mode, *SMALL, *keys, "trainer.name=${oc.env:LAB}"]) == 0
    run = the_run()
    assert seen() == {"cwd": str(run.path.resolve()), "variable": "70", "status": "COMPLETED"}
    assert run.config["trainer"]["name"] == "70" and "LAB" not in os.environ


def test_a_callback_sees_that_a_single_run_has_failed(watch, capsys):
    assert main(["train", watch, "data.subjects=7"]) == 2
    assert seen()["status"] == "FAILED"
    assert capsys.readouterr().err.startswith("premov: There is no subject 7")


def test_hydra_mode_makes_a_sweep_with_no_flag():
    assert main(["train", *SMALL, "hydra.mode=MULTIRUN", "seed=0,1", "hydra.sweep.dir=out"]) == 0
    assert [run.config["seed"] for run in find_runs(Path("out"))] == [0, 1]
    assert not list(Path("out").glob(".*"))


@MODES
def test_under_chdir_paths_are_relative_to_where_the_command_started(mode, files):
    assert main(["train", *mode, *files, *QUICK, "hydra.job.chdir=true"]) == 0
    assert len(the_run().checkpoints) == len(list(Path("checkpoints").iterdir())) == 1


def test_under_chdir_a_source_a_rerun_and_several_sources_are_found(files):
    assert main(["train", *files, *QUICK, "hydra.run.dir=first"]) == 0
    several = ["data=several", "data.sources=[{name:files,root:recordings,targets:[x,y]}]"]
    quiet = ["audit=false", "report=false", "hydra.job.chdir=true"]
    assert main(["evaluate", "first", *several, *quiet, "hydra.run.dir=scored"]) == 0
    Path("moved").mkdir()
    Path("recordings").rename("moved/recordings")
    assert main(["rerun", "first", "data.root=moved/recordings", *quiet, "hydra.run.dir=out"]) == 0
    assert len(the_run().checkpoints) == 1
    assert the_run().table("predictions").equals(RunFolder(Path("first")).table("predictions"))


@MODES
def test_job_logging_gets_premovs_log(mode):
    handlers = list(logging.getLogger().handlers)
    assert main(["train", *mode, *SMALL, "hydra/job_logging=default"]) == 0
    assert "[premov][INFO] - Fitting mlr" in (the_run().path / "premov.log").read_text()
    assert logging.getLogger().handlers == handlers


def test_a_folders_name_may_hold_hydras_special_characters():
    assert main(["train", *SMALL, r'''hydra.run.dir="out/it's a,b=[c] \${d}"''']) == 0
    assert the_run().path.name == "it's a,b=[c] ${d}"


def test_a_command_leaves_the_callers_hydra_and_process_as_they_were():
    before = list(sys.argv), list(sys.path), os.environ.get("HYDRA_FULL_ERROR")
    with hydra.initialize_config_dir(str(Path.cwd()), version_base="1.3"):
        application = GlobalHydra.instance().hydra
        assert main(["train", "data.subjects=7"]) == 2
        assert GlobalHydra.instance().hydra is application
    assert (sys.argv, sys.path, os.environ.get("HYDRA_FULL_ERROR")) == before


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    tiny = ["model=premovnet_mlp", "model.hidden=[2]", "window.lag_ms=20", "trainer.max_epochs=1"]
    assert main(["train", *SMALL, *tiny, f"hydra.run.dir={folder}"]) == 0
    return str(folder)


def test_adapt_trains_for_the_epochs_that_were_typed_even_if_they_are_the_default(network):
    data = [word for word in SMALL if not word.startswith("preprocess")]
    typed = ["trainer.max_epochs=200", "+trainer.limit_train_batches=1", "trainer.patience=1"]
    assert main(["adapt", network, *data, *typed, "hydra.run.dir=out"]) == 0
    assert {fit["trainer"]["max_epochs"] for fit in the_run().manifest.training} == {200}


@pytest.mark.parametrize(
    ("words", "is_overridden"),
    [
        ("", False),
        ("trainer=fast", False),
        ("trainer.max_epochs=200", True),
        ("trainer={max_epochs:200}", True),
        ("-m trainer.max_epochs=200", True),
        ("-cd own trainer=long", True),
        ("-cd own trainer=brisk", False),
        ("-cd own -m experiment=long", True),
        ("-cd own -cn lab hydra.job.chdir=true", True),
        ("hydra.searchpath=[file://own] trainer=long", True),
    ],
)
def test_the_settings_list_the_keys_that_the_user_has_set(words, is_overridden, monkeypatch):
    presets = {
        "trainer/long": "defaults: [fast, _self_]\nmax_epochs: 200",
        "trainer/brisk": "defaults: [fast, _self_]\nlr: 0.1",
        "experiment/long": "# @package _global_\ntrainer: {max_epochs: 200}",
        "lab": "defaults: [adapt, _self_]\ntrainer: {max_epochs: 200}",
    }
    for name, text in presets.items():
        Path("own", name).parent.mkdir(parents=True, exist_ok=True)
        Path("own", f"{name}.yaml").write_text(text)
    given = []

    def adapt(source, dataset, out, settings, allow):
        given.append(settings)
        raise premov.PremovError("enough")

    monkeypatch.setattr("premov.runs.adapt.adapt", adapt)
    assert main(["adapt", "source", *words.split()]) == 2
    assert ("trainer.max_epochs" in given[0].overridden) == is_overridden
