"""What a sweep says of jobs that leave no result. tests/slurm has the real Slurm."""

import os
import re
import time
from pathlib import Path

import pytest

from premov.cli.main import main

SWEEP = ["train", "-m", "seed=0,1,2", "hydra/launcher=submitit_slurm", "hydra.sweep.dir=out"]


@pytest.fixture
def squeue(monkeypatch):
    """Stand-ins for Slurm's commands, which run nothing. squeue gives these answers in turn."""
    Path("bin").mkdir()
    scripts = {
        "sbatch": "echo Submitted batch job 7",
        "srun": "",
        "squeue": "set -- answer-*; cat $1; [ $# = 1 ] || rm $1",
    }
    for name, script in scripts.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(time, "sleep", lambda seconds: None)

    def answer(*answers):
        for number, text in enumerate(answers):
            Path(f"answer-{number}").write_text(text)

    return answer


def test_a_killed_job_does_not_end_the_wait_and_each_has_its_own_cause(squeue, capsys):
    squeue(
        "7_0 CANCELLED\n7_1 RUNNING\n7_2 RUNNING\n8 TIMEOUT\n",
        *["7_1 SUSPENDED\n7_2 RUNNING\n"] * 3,
        "7_1 OUT_OF_MEMORY\n",
    )
    assert main(SWEEP) == 2
    said = capsys.readouterr().err
    assert re.findall(r"Stopped: (seed=\d): (.+?)\.", said) == [
        ("seed=0", "It was cancelled"),
        ("seed=1", "It ran out of memory"),
        ("seed=2", "It was killed, or could not start"),
    ]
    assert "3 of the jobs stopped early" in said and "scancel" not in said
    assert said.count("Waiting for Slurm's job 7.") == 1
    assert sorted(path.name for path in Path("out").iterdir()) == [".submitit", "multirun.yaml"]


def test_the_keys_of_hydras_own_launcher_reach_sbatch(squeue, capsys):
    squeue("7_0 TIMEOUT\n7_1 TIMEOUT\n7_2 COMPLETED\n")
    keys = ["partition=long", "mem_gb=4", "timeout_min=90", "max_num_timeout=3"]
    assert main([*SWEEP, *(f"hydra.launcher.{key}" for key in keys)]) == 2
    assert "time limit" in capsys.readouterr().err
    (script,) = Path("out/.submitit").rglob("*_submission.sh")
    for option in ("partition=long", "mem=4GB", "time=90", "job-name=premov", "array=0-2"):
        assert f"#SBATCH --{option}" in script.read_text()


def test_ctrl_c_says_how_to_cancel_the_jobs_that_go_on(squeue, monkeypatch, capsys):
    def interrupted(seconds):
        raise KeyboardInterrupt

    squeue("7_0 RUNNING\n7_1 PENDING\n7_2 PENDING\n")
    monkeypatch.setattr(time, "sleep", interrupted)
    assert main(SWEEP) == 130
    assert "scancel 7\n" in capsys.readouterr().err
