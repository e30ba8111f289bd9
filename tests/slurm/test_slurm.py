"""Sweeps and studies on a real Slurm end as if nothing had interrupted them.

A job is held in the middle of its training, and only then given a time limit or cancelled. So the
speed of the machine does not decide where it is stopped.
"""

import contextlib
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from premov.cli.main import main
from premov.storage.run_folder import RunFolder, find_runs

PREMOV = [sys.executable, "-m", "premov"]
SMALL = [
    *("data.n_subjects=1", "data.n_runs=1", "data.n_trials=10", "preprocess=causal"),
    *("preprocess.ica=none", "model=premovnet_mlp", "model.hidden=[8]", "window.lag_ms=50"),
    *("trainer.max_epochs=4", "refit=false", "audit=false", "report=false", "checkpoint_dir=null"),
    "+trainer.callbacks=[{_target_:gate.Gate,seed:${seed}}]",
]
SWEEP = ["train", "-m", *SMALL, "hydra.sweep.dir=out"]
TUNE = ["tune", *SMALL, "tune.n_trials=8", "search.model=null", "search.window=null"]
# Up to a limit of 10 minutes, submitit takes every warning for a time limit.
ON_SLURM = [
    *("hydra/launcher=submitit_slurm", "hydra.launcher.timeout_min=10"),
    "hydra.launcher.signal_delay_s=60",
]


def output(*command):
    return subprocess.check_output(command, text=True).strip()


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline, output("squeue", "--states=all")
        time.sleep(0.5)
    return found


def hold(seed, n_epochs):
    Path(f"hold-{seed}-{n_epochs}").write_text(str(seed))


def held(seed):
    """The id of a job that is held with this seed, as soon as there is one."""
    files = wait_for(lambda: [f for f in Path().glob("held-*") if f.read_text() == str(seed)])
    files[0].write_text("seen")
    return files[0].name.removeprefix("held-")


def job_state(job):
    """squeue would take the id of an array's last job for the whole array."""
    rows = output("squeue", "--noheader", "--states=all", "--format=%A %T").splitlines()
    return dict(row.split() for row in rows)[job]


def own_id(job):
    rows = output("squeue", "--noheader", "--states=all", "--format=%A %i").splitlines()
    return dict(row.split() for row in rows)[job]


def limit(job, minutes):
    output("scontrol", "update", f"JobId={own_id(job)}", f"TimeLimit={minutes}")


def run_out_of_time(job):
    """Slurm looks at limits every 30 s, and warns at once if the end is near enough."""
    output("scontrol", "update", f"JobId={own_id(job)}", "EndTime=now+85")


def until_requeued(job):
    run_out_of_time(job)
    wait_for(lambda: job_state(job) == "PENDING")
    limit(job, 10)


@pytest.fixture(autouse=True)
def gate(private_working_folder, monkeypatch):
    shutil.copy(Path(__file__).with_name("gate.py"), ".")
    monkeypatch.syspath_prepend(Path.cwd())


@pytest.fixture
def start():
    """Starts premov as on a login node. What it prints is in ``said``."""
    started = []

    def start(*words):
        with Path("said").open("w") as said:
            started.append(subprocess.Popen([*PREMOV, *words], stdout=said, stderr=said))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def ending(process):
    return process.wait(300), Path("said").read_text()


def contents():
    """The tables of every job, and each epoch that was trained for them."""
    files = [*Path("out").rglob("*.csv"), *Path().glob("epochs-*")]
    return {f: f.read_text() for f in files if "logs" not in f.parts and f.name != "tuning.csv"}


@contextlib.contextmanager
def undisturbed(*words):
    """In the folder of the same command, run without Slurm."""
    Path("undisturbed").mkdir()
    with contextlib.chdir("undisturbed"):
        assert main(words) == 0
        yield


def statuses():
    return [run.manifest.status for run in find_runs(Path("out"))]


def test_slurm_listens_on_loopback_alone():
    job = output("sbatch", "--parsable", "--wrap=srun sleep 300")
    listening = wait_for(lambda: '"srun"' in (found := output("ss", "-Hltunp")) and found)
    output("scancel", job)
    assert '"slurmctld"' in listening and '"slurmd"' in listening
    assert {line.split()[4].rpartition(":")[0] for line in listening.splitlines()} == {"127.0.0.1"}


def test_a_sweep_outlasts_a_time_limit_and_scancel_and_then_resumes(start):
    for seed in range(3):
        hold(seed, 2)
    sweep = start(*SWEEP, "seed=0,1,2", *ON_SLURM)
    cancelled, late, slow = map(held, range(3))
    output("scancel", own_id(cancelled))
    run_out_of_time(late)
    wait_for(lambda: {job_state(late), job_state(cancelled)}.isdisjoint({"RUNNING", "COMPLETING"}))
    with undisturbed(*SWEEP, "seed=0,1,2"):
        expected = contents()
    wait_for(lambda: all(f"seed={seed} stopped." in Path("said").read_text() for seed in (0, 1)))
    assert sweep.poll() is None, "it has not waited for the third job"
    Path(f"held-{slow}").unlink()

    status, said = ending(sweep)
    assert status == 2 and "1 of 3 jobs finished" in said, said
    assert "[3/3] seed=2 finished in" in said and "validation r" in said
    stopped = sorted(line for line in said.splitlines() if line.startswith("Stopped: "))
    assert "seed=0" in stopped[0] and "cancelled" in stopped[0]
    assert "seed=1" in stopped[1] and "time limit" in stopped[1]
    assert statuses() == ["running", "running", "finished"]

    assert ending(start(*SWEEP, "seed=0,1,2", *ON_SLURM))[0] == 0
    assert statuses() == ["finished"] * 3
    assert contents() == expected


def test_a_sweep_is_requeued_at_its_time_limit_even_with_nobody_waiting(start):
    hold(0, 2)
    sweep = start(*SWEEP, "seed=0,1", *ON_SLURM, "hydra.launcher.max_num_timeout=1")
    job = held(0)
    sweep.send_signal(signal.SIGTERM)
    status, said = ending(sweep)
    assert status == 143 and f"scancel {own_id(job).partition('_')[0]}" in said, said
    until_requeued(job)
    with undisturbed(*SWEEP, "seed=0,1"):
        expected = contents()
    wait_for(lambda: job_state(job) == "COMPLETED")
    assert statuses() == ["finished"] * 2
    assert contents() == expected


def test_a_study_outlasts_a_time_limit_with_and_without_a_requeue(start):
    early_pruning = ["tune/pruner=median", "+tune.pruner.n_startup_trials=1"]
    words = [*TUNE, *early_pruning, "-m", "hydra.sweep.dir=out"]
    hold(0, 6)  # in a trial that is then pruned
    hold(0, 22)
    study = start(*words, *ON_SLURM, "hydra.launcher.max_num_timeout=1")
    until_requeued(held(0))
    run_out_of_time(held(0))
    with undisturbed(*words):
        expected, trials = contents(), find_runs(Path("out"))[0].table("tuning")
    status, said = ending(study)
    assert status == 2 and "time limit" in said, said

    assert ending(start(*words, *ON_SLURM))[0] == 0
    assert contents() == expected
    found = find_runs(Path("out"))[0].table("tuning")
    assert found.trial.tolist() == list(range(10))
    assert "pruned" in set(trials.state)
    ended, same = found.query("state != 'fail'"), trials.columns.drop(["trial", "error"])
    pd.testing.assert_frame_equal(ended[same].reset_index(drop=True), trials[same])
    assert not ended.error.any()


def test_workers_share_a_study_although_one_is_killed_and_one_runs_out_of_time():
    hold(0, 1)
    hold(0, 2)
    command = shlex.join([*PREMOV, *TUNE, "tune.prune=false", "hydra.run.dir=out"])
    array = output("sbatch", "--parsable", "--array=1-3", f"--wrap={command}")
    killed, late = held(0), held(0)
    output("scancel", "--full", "--signal=KILL", own_id(killed))
    limit(late, 1)
    wait_for(lambda: not output("squeue", "--noheader", f"--jobs={array}"))
    ends = output("squeue", "--noheader", "--states=all", f"--jobs={array}", "--format=%T").split()
    assert job_state(late) == "TIMEOUT" and ends.count("COMPLETED") == 1

    assert statuses() == ["finished"]
    trials = RunFolder(Path("out")).table("tuning")
    assert trials.state.value_counts().to_dict() == {"complete": 8, "fail": 2}
    assert trials["trainer.lr"].nunique() == trials.query("state != 'fail'").value.nunique() == 8
    epochs = Path("epochs-0").read_text().splitlines()
    assert len(epochs) == len(set(epochs)) == 8 * 4
