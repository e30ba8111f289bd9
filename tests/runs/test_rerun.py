"""A stored run, repeated."""

import json
import shutil
import sys
from pathlib import Path

import mne
import pytest
import yaml
from torch import nn

import premov
from premov.cli.main import main

RELEASED = Path(__file__).parents[1] / "release"
QUICK = ["preprocess=causal", "preprocess.ica=none"]
SILENT = ["audit=false", "report=false", "checkpoint_dir=null"]
FILES = ["data=files", "data.root=lab", "data.targets=[x]", *SILENT]
NET = """
from torch import nn
class Net(nn.Sequential):
    def __init__(self, n_chans, n_times):
        super().__init__(nn.Flatten(), nn.Dropout(0.1), nn.Linear(n_chans * n_times, 1))
"""


def save(recording, folder):
    hand = mne.create_info(["x"], recording.sfreq, "misc")
    hand = mne.io.RawArray(recording.targets.values[:1], hand, verbose="error")
    Path(folder).mkdir(parents=True, exist_ok=True)
    raw = recording.raw.copy().add_channels([hand], force_update_info=True)
    raw.save(Path(folder, "a_raw.fif"), overwrite=True, verbose="error")


def edit(file, change):
    content = yaml.safe_load(Path(file).read_text())
    change(content)
    Path(file).write_text(json.dumps(content))


def same(first, second, table="predictions"):
    return Path(first, f"{table}.csv").read_bytes() == Path(second, f"{table}.csv").read_bytes()


@pytest.fixture(scope="module")
def project(tmp_path_factory, planted):
    """Write two subjects' files, and a pooled run whose stored data.root is relative."""
    folder = tmp_path_factory.mktemp("project")
    for recording in planted(n_subjects=2, n_runs=1).recordings:
        save(recording, folder / "lab" / recording.subject)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["train", *FILES, *QUICK, "model=ridge", "pool=true", "hydra.run.dir=run"]) == 0
    return folder


@pytest.fixture(autouse=True)
def moved_project(project, private_working_folder):
    shutil.copytree(project, ".", dirs_exist_ok=True)


@pytest.fixture
def rerun(capsys):
    def run(*words, status=0):
        capsys.readouterr()
        assert main(["rerun", *words]) == status
        return capsys.readouterr().err

    return run


def test_a_run_is_repeated_in_a_new_folder_and_one_key_may_change(rerun):
    message = rerun("run")
    (new,) = Path("outputs").iterdir()
    assert same("run", new) and "are the same" in message and "may not" not in message
    assert premov.RunFolder(new).config == premov.RunFolder(Path("run")).config
    assert "differ" in rerun("run", "split.n_folds=2", "split=kfold", "hydra.run.dir=folds")
    assert premov.RunFolder(Path("folds")).table("results").fold.nunique() == 2


@pytest.mark.parametrize(
    ("words", "table"),
    [
        (["tune", *QUICK, "model=ridge", "tune.n_trials=2"], "tuning"),
        (["evaluate", "run"], "predictions"),
        (["adapt", "run"], "results"),
        (["explain", "run"], "importance"),
    ],
)
def test_every_command_is_repeated_from_another_folder(words, table, rerun, monkeypatch):
    assert main([*words, *FILES, "data.subjects=S1", "hydra.run.dir=runs/first"]) == 0
    monkeypatch.chdir("lab")
    assert "may not" not in rerun("../runs/first", "hydra.run.dir=again")
    assert same("../runs/first", "again", table)


def test_a_sweeps_job_on_several_datasets_is_repeated(rerun):
    source = "{name:files,root:lab,targets:[x],subjects:S%d}"
    data = ["data=several", f"data.sources=[{source % 1},{source % 2}]"]
    assert main(["train", "-m", *data, *QUICK, *SILENT, "seed=1", "hydra.sweep.dir=sweep"]) == 0
    (job,) = Path("sweep").glob("job")
    assert str(job) in rerun("sweep", status=2)
    rerun(str(job), "hydra.run.dir=again")
    assert same(job, "again")


def test_a_users_network_is_imported_only_if_named_and_an_edit_is_reported(rerun, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("rerun_net.py").write_text(NET)
    model = ["model=custom", "model.module=rerun_net.Net", "trainer.max_epochs=1", "seed=3"]
    assert main(["train", *FILES, *QUICK, *model, "data.subjects=1", "hydra.run.dir=net"]) == 0
    del sys.modules["rerun_net"]
    assert "--allow rerun_net.Net" in rerun("net", status=2)
    assert "rerun_net" not in sys.modules
    rerun("net", "--allow", "rerun_net.Net", "hydra.run.dir=again")
    assert same("net", "again")
    del sys.modules["rerun_net"]
    Path("rerun_net.py").write_text(NET.replace("0.1", "0.25"))
    message = rerun("net", "--allow", "rerun_net.Net", "hydra.run.dir=edited")
    del sys.modules["rerun_net"]
    assert "rerun_net.Net has been edited" in message and "differ" in message


@pytest.mark.parametrize(
    "keys",
    [
        {"data": {"name": "several", "sources": [{"_target_": "theirs.Code"}]}},
        {"loss": {"_target_": "torch.nn.MSELoss", "weight": [{"_target_": "theirs.Code"}]}},
        {"loss": {"_target_": "torch.nn.MSELoss", "weight": "${oc.decode:theirs}"}},
        {"loss": {"_target_": "premov.training.augmentation.PremovError"}},
        {"search": {"loss._target_": {"choices": ["theirs.Code"]}}},
        {"search": {"model": {"module": {"choices": ["theirs.Code"]}}}},
    ],
)
def test_a_stored_config_runs_no_code_that_the_user_has_not_named(keys, rerun):
    Path("theirs.py").write_text("open('ran', 'w').close()")
    edit("run/config.yaml", lambda config: config.update(keys))
    message = rerun("run", status=2)
    assert "--allow" in message or "${" in message
    assert not Path("ran").exists() and not Path("outputs").exists()


def test_changed_data_and_libraries_are_reported_and_new_subjects_left_out(rerun, planted):
    for subject in ("S2", "S3"):
        save(planted(n_runs=1, seed=5).recordings[0], f"lab/{subject}")
    edit("run/run.json", lambda manifest: manifest["versions"].update(numpy="1.0"))
    message = rerun("run", "hydra.run.dir=again")
    for words in ("for subject S2)", "numpy 1.0 (now", "did not have them: S3", "differ"):
        assert words in message


def test_a_source_that_has_changed_or_moved_is_reported(rerun):
    assert main(["evaluate", "run", *FILES, "hydra.run.dir=scored"]) == 0
    Path("run").rename("moved")
    assert "source=PATH" in rerun("scored", status=2)
    assert "are the same" in rerun("scored", "source=moved", "hydra.run.dir=again")
    assert "is fixed" in rerun("scored", "window.lag_ms=10", status=2)
    rerun("moved", "model.alpha=5", "hydra.run.dir=run")
    assert "run is not the decoder" in rerun("scored", "hydra.run.dir=other")


def test_a_notebooks_data_and_class_are_given_again(planted, quick):
    class Net(nn.Sequential):
        def __init__(self, n_chans, n_times):
            super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, 2))

    settings = quick({"preprocess.ica": "none", "trainer.max_epochs": 1}, model=Net)
    first = premov.train(planted(n_runs=1), settings, "first")
    with pytest.raises(premov.PremovError, match=r"made in Python.*dataset="):
        premov.rerun(first, "again", allow=[Net])
    premov.rerun(first, "again", allow=[Net], dataset=planted(n_runs=1))
    assert same("first", "again")


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("hydra.run.dir=run", "is the run itself"),
        ("model=mlr", "premov train"),
        ("seed=1,2", "one value"),
        ("window.lag=3", "Did you mean window.lag_ms?"),
    ],
)
def test_a_mistake_names_its_remedy(word, cause, rerun):
    assert cause in rerun("run", word, status=2)


@pytest.mark.parametrize(("folder", "error"), [("98b9b91/ridge", 1e-3), ("1362655/network", 0.1)])
def test_a_released_run_gives_its_predictions_again(folder, error):
    old, new = premov.RunFolder(RELEASED / folder), premov.rerun(RELEASED / folder, "again")
    assert (new.table("predictions").y_pred - old.table("predictions").y_pred).abs().max() < error
