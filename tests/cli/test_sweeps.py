"""Sweeps as users launch them: in processes of their own."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import pytest

import premov
from premov.cli.main import main
from premov.storage.run_folder import find_runs

GRID = [
    *("train", "-m", "model=ridge,premovnet_mlp", "data.n_subjects=1", "data.n_runs=1"),
    *("data.n_trials=10", "preprocess=causal", "trainer.max_epochs=3", "trainer.patience=12"),
    *("report=false", "checkpoint_dir=null"),
]


def contents(sweep):
    """Every table of every job, once each checkpoint has been seen to load."""
    for file in Path(sweep).glob("*/checkpoints/*"):
        premov.load_decoder(file)
    return {file.relative_to(sweep): file.read_bytes() for file in Path(sweep).glob("*/*.csv")}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert main([*GRID, f"hydra.sweep.dir={folder}"]) == 0
    assert len(find_runs(folder)) == 2
    return contents(folder)


@pytest.fixture(scope="module")
def python():
    """Gives the exit status of ``python -m ...`` or ``python -c ...``, with the imports done."""
    command = [sys.executable, Path(__file__).with_name("warm_python.py")]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as warm:

        def status(*arguments, **variables):
            request = [arguments, str(Path.cwd()), os.environ | variables]
            print(json.dumps(request), file=warm.stdin, flush=True)
            return int(warm.stdout.readline())

        yield status


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_every_launcher_gives_the_same_numbers(serial, launcher):
    words = [*GRID, f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep"]
    subprocess.run([sys.executable, "-m", "premov", *words], check=True)
    assert contents("sweep") == serial


# Each attempt is a fork of a process that has done the imports, so the kills land in real work.
KILLER = """
import os, random, signal, sys, time
from pathlib import Path
from premov.cli.main import main

def writes():
    return {(str(p), p.stat().st_ino) for p in Path().glob("**/*.[pcnj]*") if p.name[0] != "."}

rng, killed = random.Random(0), 0
while killed < 10:
    before = writes()
    if not (child := os.fork()):
        os._exit(main(sys.argv[1:]))
    count = rng.randint(1, 3)
    while count and not os.waitpid(child, os.WNOHANG)[0]:
        time.sleep(0.005)
        if (now := writes()) != before:
            before, count = now, count - 1
    if count:
        sys.exit(f"the sweep ended after only {killed} kills")
    time.sleep(rng.uniform(0, 0.05))
    os.kill(child, signal.SIGKILL)
    killed += os.waitpid(child, 0)[1] == signal.SIGKILL
sys.exit(main(sys.argv[1:]))
"""


def test_a_sweep_that_is_killed_ten_times_ends_with_the_same_results(python, tmp_path):
    words, cache = [*GRID, "trainer.max_epochs=12"], str(tmp_path / "cache")
    assert python("-c", KILLER, *words, "hydra.sweep.dir=sweep", PREMOV_CACHE=cache) == 0
    assert main([*words, "hydra.sweep.dir=unbroken"]) == 0
    assert len(find_runs(Path("sweep"))) == 2
    assert contents("sweep") == contents("unbroken")
    assert not [*Path("sweep").rglob("*.partial"), *Path("sweep").rglob(".progress")]


def test_a_failed_job_is_listed_and_finished_ones_are_skipped(capsys):
    words = [*GRID, "model=mlr", "window.lag_ms=9e6,100", "hydra.sweep.dir=sweep"]
    words.remove("model=ridge,premovnet_mlp")
    assert main(words) == 2
    assert "longer than every recording" in capsys.readouterr().err.partition("Failed:")[2]
    assert sorted(run.manifest.status for run in find_runs(Path("sweep"))) == ["failed", "finished"]
    assert main(words) == 2
    assert capsys.readouterr().err.count("has already finished") == 1


def test_a_full_disk_is_a_clear_error_and_earlier_results_stay_whole(serial, monkeypatch, capsys):
    assert main([*GRID[:2], "model=choice(ridge)", *GRID[3:], "hydra.sweep.dir=sweep"]) == 0
    before, write = contents("sweep"), Path.write_bytes

    def write_half(path, content):
        write(path, content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_half)
        assert main([*GRID, "hydra.sweep.dir=sweep"]) == 2
    assert "No space left on device" in capsys.readouterr().err
    assert contents("sweep") == before
    assert main([*GRID, "hydra.sweep.dir=sweep"]) == 0
    assert contents("sweep") == serial


def test_two_process_ddp_reports_each_test_sample_once(python):
    # With no batch norm and no dropout, two half batches give the gradient of the whole one.
    Path("plain_net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Sequential):\n"
        "    def __init__(self, n_chans, n_times):\n"
        "        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, 3))"
    )
    model = ["model=custom", "model.module=plain_net.Net"]
    pool = ["data.subjects=[1,2]", "pool=true", "split.val_subjects=true", "refit=false"]
    words = ["train", *model, *GRID[4:], *pool]
    assert main([*words, "hydra.run.dir=one"]) == 0
    ddp = ["trainer.devices=2", "trainer.strategy=ddp", "trainer.accelerator=cpu"]
    assert python("-m", "premov", *words, *ddp, "hydra.run.dir=two") == 0
    one, two = (premov.RunFolder(Path(name)).table("predictions") for name in ("one", "two"))
    assert len(find_runs(Path())) == 2
    assert two[["trial", "time_s"]].equals(one[["trial", "time_s"]])
    assert not two.duplicated(["subject", "trial", "time_s"]).any()
    assert (two.y_pred - one.y_pred).abs().max() < 0.01
