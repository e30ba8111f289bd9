"""A sweep of searches: its jobs' folders, and the metric that names its winner."""

from dataclasses import replace
from pathlib import Path

import pytest

from premov.cli.folders import job_name
from premov.cli.main import main
from premov.storage.run_folder import RunFolder, find_runs

WORDS = [
    *("data.n_subjects=2", "data.n_runs=1", "data.n_trials=10", "preprocess=causal"),
    *("preprocess.ica=none", "audit=False", "report=False", "checkpoint_dir=null"),
]
SWEEP = ["tune", "-m", *WORDS, "hydra.sweep.dir=out"]


@pytest.mark.parametrize("subjects", ["1,2", "range(1,3)"])
def test_one_setting_for_all_is_refused_for_a_subject_a_job(subjects, capsys):
    assert main([*SWEEP, "model=ridge", "tune.scope=all", f"data.subjects={subjects}"]) != 0
    assert "data.subjects=[1,2]" in capsys.readouterr().err


@pytest.mark.parametrize("is_released", [False, True])
def test_a_larger_budget_extends_each_job(is_released, capsys):
    job = ["data.subjects=1", "model=ridge"]
    assert main([*SWEEP, *job, "tune.n_trials=1"]) == 0
    folder = Path("out/job")
    if is_released:
        (folder / ".overrides").unlink()
        folder = folder.rename(folder.with_name(job_name([*WORDS, *job, "tune.n_trials=1"])))
    assert main([*SWEEP, *job, "tune.n_trials=2", "tune.timeout_min=5"]) == 0
    assert [run.path for run in find_runs(Path("out"))] == [folder]
    assert len(RunFolder(folder).table("tuning")) == 2
    assert "already finished" not in capsys.readouterr().err


def test_the_searches_metric_names_the_leader_and_the_export(capsys, caplog):
    command = [*SWEEP, "model=mlr,ridge", "tune.metric=rmse", "tune.n_trials=1"]
    assert main(command) == 0
    for model, value in (("mlr", 0.25), ("ridge", 0.5)):  # mLR has the lower r and the lower error
        run = RunFolder(Path(f"out/model={model}"))
        run.table("results").assign(value=value).to_csv(run.path / "results.csv", index=False)
        run.write_manifest(replace(run.manifest, files=run.digests()))
    capsys.readouterr()
    assert main(command) == 0
    assert "Leader of 2: model=mlr (rmse 0.250)" in capsys.readouterr().err
    assert main(["export", "out", "--best"]) == 0
    out, err = capsys.readouterr()
    assert "Best on validation: mLR, tuned (validation rmse 0.250)" in out
    assert out.count("Wrote") == 2
    assert max(text.count("Rest was never tested") for text in (err, caplog.text)) == 1
