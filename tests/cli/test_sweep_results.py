"""What a sweep gives: its comparison, its winner's files, and a score for Hydra."""

import json
import math
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch

import premov
from premov.cli import sweeps
from premov.cli.main import main
from premov.storage.locks import flock, locked
from premov.storage.run_folder import RunFolder, find_runs
from premov.training.accelerators import choose_hardware

SMALL = [
    *("data.n_subjects=2", "data.n_runs=1", "data.n_trials=10", "preprocess=causal"),
    *("preprocess.ica=none", "audit=false", "report=false", "checkpoint_dir=null"),
    "window.lag_ms=50",
]
SWEEP = ["train", "-m", *SMALL, "hydra.sweep.dir=out"]
ONE = [*SWEEP, "data.subjects=1"]


def val_r(folder):
    results = pd.read_csv(Path(folder, "results.csv"))
    return results.query("split == 'val' and metric == 'r'").value.mean()


@pytest.fixture(scope="module")
def stored_grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    assert main([*SWEEP, "model=mlr,ridge", "seed=0,1", f"hydra.sweep.dir={folder}"]) == 0
    return folder


@pytest.fixture
def grid(stored_grid):
    return Path(shutil.copytree(stored_grid, "out"))


def plant(folder, val, test):
    """Give a run these validation scores, by subject, and this test score."""
    run = RunFolder(folder)
    results = run.table("results")
    results["value"] = results.subject.map(val).where(results.split == "val", test)
    results.to_csv(folder / "results.csv", index=False)
    run.write_manifest(replace(run.manifest, files=run.digests()))


def test_the_leader_and_the_export_follow_validation_against_the_test_scores(grid, capsys):
    plant(grid / "model=mlr,seed=0", {"S1": 0.7, "S2": 0.7}, test=0.9)
    plant(grid / "model=mlr,seed=1", {"S1": 0.1, "S2": 0.1}, test=0.9)
    plant(grid / "model=ridge,seed=0", {"S1": 0.6, "S2": 0.4}, test=0.2)
    plant(grid / "model=ridge,seed=1", {"S1": 0.4, "S2": 0.6}, test=0.1)
    assert main([*SWEEP, "model=mlr,ridge", "seed=0,1"]) == 0
    out, err = capsys.readouterr()
    assert err.splitlines()[-1].endswith("Leader of 2: model=ridge (r 0.500).")
    assert "Best on validation: ridge" in out and not (grid / "comparison").exists()

    command = ["export", "out", "--best", "--out", "best"]
    assert main(command) == 0
    _, first, second = capsys.readouterr().out.splitlines()
    assert "S1.pt" in first and "model=ridge,seed=0, seed 0, the best of 2" in first
    assert "S2.pt" in second and "model=ridge,seed=1, seed 1" in second
    for subject in ("S1", "S2"):
        trained = premov.load_decoder(grid / f"model=ridge,seed=0/checkpoints/{subject}.ckpt")
        eeg = 1e-5 * torch.randn(len(trained.channels), 2000)
        torch.testing.assert_close(torch.jit.load(f"best/{subject}.pt")(eeg), trained(eeg))
    Path("best/S1.pt").unlink()
    assert main(command) == 2 and not Path("best/S1.pt").exists()
    assert main([*command, "--force"]) == 0


def test_best_exports_each_subject_of_a_single_run_in_any_format(grid, capsys):
    run = str(grid / "model=mlr,seed=0")
    assert main(["export", run, "--best", "--format", "pt2", "--streaming"]) == 0
    assert sorted(file.name for file in Path("decoders").iterdir()) == ["S1.pt2", "S2.pt2"]
    assert main(["export", run, "--best", "--out", "decoder.pt"]) == 2
    assert "Give a folder" in capsys.readouterr().err


def test_each_task_has_its_own_winner_and_tasks_are_not_ranked(capsys):
    assert main([*ONE, "target=position,velocity", "model=mlr"]) == 0
    assert "Leader" not in capsys.readouterr().err
    assert main(["export", "out", "--best"]) == 2
    assert "No setting in out is best" in capsys.readouterr().err
    assert main([*ONE, "target=position,velocity", "model=mlr,ridge"]) == 0
    assert capsys.readouterr().err.count("has already finished") == 2
    assert main(["export", "out", "--best"]) == 0
    assert len(list(Path("decoders").glob("*/S1.pt"))) == 2


def test_a_sweep_renews_its_own_comparison_and_never_the_users(capsys):
    words = [*ONE, "report=true"]
    assert main([*words, "model=mlr"]) == 0
    assert f"Report: {Path('out/job/report.html')}" in capsys.readouterr().out
    assert main([*words, "model=mlr,ridge"]) == 0
    assert f"Report: {Path('out/comparison/report.html')}" in capsys.readouterr().out
    assert main(["compare", "out", "--out", "out/comparison", "--metric", "rmse"]) == 0
    assert main([*words, "model=mlr,ridge"]) == 0
    metrics = [pd.read_csv(f"out/comparison{n}/summary.csv").metric[0] for n in ("", "_2")]
    assert metrics == ["rmse", "r"]
    assert main([*ONE, "model=pls"]) == 0
    assert set(pd.read_csv("out/comparison_2/summary.csv").model) == {"mlr", "ridge", "pls"}


def test_a_comparison_that_fails_loses_no_job(grid, monkeypatch, capsys):
    monkeypatch.setattr(premov, "compare", lambda paths: 1 / 0)
    assert main([*SWEEP, "model=mlr,ridge", "seed=0,1"]) == 0
    out, err = capsys.readouterr()
    assert "4 of 4 jobs finished" in out
    assert "safe in out" in err and "ZeroDivisionError" in err and "premov compare out" in err


@pytest.mark.parametrize("other_copy", ["finishes", "dies"])
def test_a_job_that_another_copy_holds_is_left_until_last(stored_grid, other_copy, monkeypatch):
    held, other = Path("out/model=mlr,seed=0"), ExitStack()
    held.mkdir(parents=True)
    other.enter_context(locked(held / ".lock"))
    finished = []

    def when_waited_for(path):
        finished.append(len(find_runs(Path("out"))))
        other.close()
        if other_copy == "finishes":
            shutil.copytree(stored_grid / held.name, held, dirs_exist_ok=True)
        return locked(path)

    monkeypatch.setattr(sweeps, "locked", when_waited_for)
    with other:
        assert main([*SWEEP, "model=mlr,ridge", "seed=0,1"]) == 0
    assert finished == [3]
    assert [run.is_whole for run in find_runs(Path("out"))] == [True] * 4


def test_two_copies_of_a_sweep_train_each_job_once():
    command = [sys.executable, "-m", "premov", *ONE, "seed=0,1,2,3"]
    copies = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    said = "".join(copy.communicate()[1] for copy in copies)
    assert [copy.returncode for copy in copies] == [0, 0], said
    assert said.count("finished in") == len(find_runs(Path("out"))) == 4


def test_a_job_that_another_copy_finishes_as_it_starts_is_not_timed(monkeypatch, capsys):
    assert main([*ONE, "seed=0,1"]) == 0
    assert capsys.readouterr().err.count("finished in") == 2
    Path("out/seed=0/run.json").rename("late.json")
    train = premov.train

    def just_too_late(dataset, settings, folder):
        if settings.seed == 0:
            Path("late.json").rename("out/seed=0/run.json")
        return train(dataset, settings, folder)

    monkeypatch.setattr(premov, "train", just_too_late)
    assert main([*ONE, "seed=0,1"]) == 0
    assert capsys.readouterr().err.count("has already finished") == 2


@pytest.mark.parametrize(
    ("word", "devices"),
    [
        ("trainer.devices=1", [1]),
        ("trainer.devices=2", [2, 3]),
        ("trainer.devices=[0]", [0]),
        ("trainer.devices=auto", [0, 1, 2, 3]),
        ("+hydra.job.env_set.CUDA_VISIBLE_DEVICES=job", [0]),
    ],
)
def test_a_job_leaves_the_first_gpus_to_the_job_that_has_them(word, devices, monkeypatch):
    chosen, train = [], premov.train

    def on_four_gpus(dataset, settings, folder):
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "device_count", lambda: 4)
            patch.setattr(torch, "ones", lambda *_, device: torch.zeros(1))
            chosen.append(choose_hardware(settings.trainer, torch.nn.Linear(1, 1)).devices)
        return train(dataset, settings, folder)

    monkeypatch.setattr(premov, "train", on_four_gpus)
    monkeypatch.setattr("socket.gethostname", lambda: "here")
    with flock(Path("out/.gpus/here-0"), wait=False):
        assert main([*ONE, word]) == 0
    assert chosen == [devices]


SWEEPER = """
import json
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

class Lags(Sweeper):
    def __init__(self, **_):
        pass

    def setup(self, *, hydra_context, task_function, config):
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context=hydra_context, task_function=task_function, config=config
        )

    def sweep(self, arguments):
        scores = []
        for number, lag in enumerate([100, 9000000, 100]):
            (job,) = self.launcher.launch([[*arguments, f"window.lag_ms={lag}"]], number)
            scores.append(job.return_value)
        with open("scores.json", "w") as file:
            json.dump(scores, file)
"""


def test_a_sweeper_plugin_gets_the_validation_score_and_nan_for_a_failure():
    Path("plugins/hydra_plugins").mkdir(parents=True)
    Path("plugins/hydra_plugins/lags.py").write_text(SWEEPER)
    words = [word for word in SWEEP if not word.startswith("window")]
    words.append("hydra.sweeper._target_=hydra_plugins.lags.Lags")
    path = os.pathsep.join([str(Path("plugins").absolute()), *sys.path])
    done = subprocess.run(
        [sys.executable, "-m", "premov", *words], env=os.environ | {"PYTHONPATH": path}, check=False
    )
    first, failed, repeated = json.loads(Path("scores.json").read_text())
    assert first == repeated == pytest.approx(val_r("out/window.lag_ms=100"))
    assert math.isnan(failed) and done.returncode == 2
