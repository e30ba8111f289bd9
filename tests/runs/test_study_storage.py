"""Searches in a real PostgreSQL, which these tests start on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import optuna
import pandas as pd
import pytest

from premov.cli.main import main

PASSWORD = "hunter2x9"
SMALL = "model=ridge data.n_subjects=1 data.n_runs=1 data.n_trials=8 preprocess=causal audit=false"
SMALL = [*SMALL.split(), "preprocess.ica=none", "checkpoint_dir=null", "report=false"]


@pytest.fixture(scope="module")
def url():
    pytest.importorskip("psycopg")
    if not (found := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))):
        pytest.skip("Debian's package postgresql is not installed")
    user = "nobody" if os.geteuid() == 0 else None  # the server refuses to run as root

    def call(program, *arguments):
        command = [found[-1].with_name(program), "-D", "data", *arguments]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        Path(folder, "password").write_text(PASSWORD)
        for path in (folder, Path(folder, "password")) if user else ():
            shutil.chown(path, user)
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        call(
            "initdb",
            "-U",
            "lab",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--no-sync",
            "-E",
            "UTF8",
            "--no-locale",
        )
        call("pg_ctl", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F", "start")
        try:
            yield f"postgresql://lab:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


def assert_no_password(*printed):
    assert not [text for text in printed if PASSWORD in text]
    for path in Path().rglob("*"):
        assert PASSWORD not in str(path)
        assert path.is_dir() or PASSWORD.encode() not in path.read_bytes(), path


def test_two_workers_share_a_study_and_another_run_gets_its_own(url):
    words = ["tune", *SMALL, f"tune.storage={url}"]
    command = [sys.executable, "-m", "premov", *words, "tune.n_trials=30", "hydra.run.dir=a/run"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    workers = [subprocess.Popen(command, **pipes) for _ in range(2)]
    printed = [worker.communicate()[0] for worker in workers]
    assert [worker.returncode for worker in workers] == [0, 0], printed
    assert sum(text.count(": validation r") for text in printed) == 30
    table = pd.read_csv("a/run/tuning.csv")
    assert table["model.alpha"].nunique() == len(table) == 30
    assert not Path("a/run/study.log").exists()

    assert main([*words, "tune.n_trials=2", "hydra.run.dir=b/run"]) == 0
    storage = optuna.storages.RDBStorage(url.replace("postgresql", "postgresql+psycopg"))
    counts = {study.study_name: study.n_trials for study in optuna.get_all_study_summaries(storage)}
    storage.engine.dispose()
    assert [counts[Path(f"{name}/run/study.id").read_text() + "S1/0"] for name in "ab"] == [30, 2]
    assert_no_password(*printed)


def test_a_sweep_stores_no_password_even_where_a_job_fails(url, capsys):
    words = ["tune", "-m", *SMALL, "tune.n_trials=1", "tune.metric=r,wrong", f"tune.storage={url}"]
    assert main([*words, "hydra.sweep.dir=sweep"]) == 2
    assert len(list(Path("sweep").glob("*/results.csv"))) == 1
    assert_no_password(*capsys.readouterr())


def test_a_password_in_a_users_preset_is_not_copied(url, tmp_path_factory, capsys):
    conf = tmp_path_factory.mktemp("conf")
    (conf / "mine.yaml").write_text(f"defaults: [tune, _self_]\ntune:\n  storage: {url}\n")
    words = [f"--config-dir={conf}", "--config-name=mine", "-m", *SMALL, "tune.n_trials=1"]
    assert main(["tune", *words, "hydra.sweep.dir=sweep"]) == 0
    assert list(Path("sweep").glob("*/study.id"))
    assert_no_password(*capsys.readouterr())


def test_a_password_may_be_a_parameter_of_the_url(url, capsys):
    url = f"postgresql://{url.partition('@')[2]}?user=lab&password={PASSWORD}"
    assert main(["tune", *SMALL, f"tune.storage='{url}'", "tune.n_trials=1"]) == 0
    assert_no_password(*capsys.readouterr())


def test_a_refused_login_and_a_forgotten_url_are_explained(url, capsys):
    words = ["tune", *SMALL, "hydra.run.dir=run"]
    assert main([*words, f"tune.storage={url.replace('lab', 'other')}"]) == 2
    assert main([*words, f"tune.storage={url}", "tune.n_trials=1"]) == 0
    assert main([*words, "tune.n_trials=2"]) == 2
    printed = capsys.readouterr()
    assert "authentication failed" in printed.err and "studies in a database" in printed.err
    assert Path("run/results.csv").exists()
    assert_no_password(*printed)
