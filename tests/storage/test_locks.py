"""Locks on file systems whose flock is missing, or does not reach other machines."""

import errno
import fcntl
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import premov
from premov import PremovError
from premov.preprocessing.cache import cached
from premov.storage import locks
from premov.storage.locks import is_locked, locked, outwait_dead_holder

LOCK = Path("run/.lock")
SEARCH = {"model": {"alpha": {"low": 1e-4, "high": 1e3, "log": True}}}
KILLED_HOLDER = """
import os, pathlib, signal, socket, sys
from premov.storage import locks
socket.gethostname = lambda: sys.argv[1]
locks.LEASE_S = float(sys.argv[2])
with locks.locked(pathlib.Path(sys.argv[3])):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def break_flock(monkeypatch, fault):
    def flock(file, operation):
        if fault != "local":  # a lock that other machines do not see is always granted
            raise OSError(getattr(errno, fault), fault)

    monkeypatch.setattr(fcntl, "flock", flock)


def leave_lock(path, machine):
    ended = subprocess.run([sys.executable, "-c", KILLED_HOLDER, machine, str(locks.LEASE_S), path])
    assert ended.returncode == -signal.SIGKILL
    assert Path(f"{path}.lease").exists()


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(locks, "LEASE_S", 0.6)


@pytest.mark.parametrize("fault", ["ENOSYS", "ENOLCK", "EOPNOTSUPP", "local"])
def test_one_holder_at_a_time(fault, monkeypatch):
    break_flock(monkeypatch, fault)
    with locked(LOCK):
        assert is_locked(LOCK)
    assert not is_locked(LOCK)


def test_another_fault_of_the_drive_is_not_taken_for_a_missing_flock(monkeypatch):
    break_flock(monkeypatch, "EIO")
    with pytest.raises(OSError, match="EIO"), locked(LOCK):
        pass


def test_a_live_job_keeps_its_folder_beyond_one_lease(planted, quick, monkeypatch, short_lease):
    break_flock(monkeypatch, "ENOLCK")
    dataset, settings = planted(n_runs=1), quick()
    with locked(LOCK), pytest.raises(PremovError, match="Another run is writing run"):
        premov.train(dataset, settings, "run")
    assert not Path("run/run.json").exists()


def test_a_job_killed_on_this_machine_frees_its_lock_at_once(monkeypatch):
    break_flock(monkeypatch, "ENOSYS")
    leave_lock(LOCK, socket.gethostname())
    assert not is_locked(LOCK)


def test_the_lock_of_a_job_killed_on_another_machine_is_taken_over(monkeypatch, short_lease):
    break_flock(monkeypatch, "ENOSYS")
    leave_lock(LOCK, "another-node")
    assert is_locked(LOCK)
    with locked(LOCK, wait=False):
        assert is_locked(LOCK)
    assert not is_locked(LOCK)


@pytest.mark.parametrize("ctrl_c", [signal.default_int_handler, signal.SIG_IGN], ids=["on", "off"])
def test_a_job_that_loses_its_lock_is_stopped(short_lease, ctrl_c, request):
    before = signal.signal(signal.SIGINT, ctrl_c)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    went_on = False
    with pytest.raises(PremovError, match="lost its lock on run"), locked(LOCK):
        Path("run/.lock.lease").unlink()
        for _ in range(1000):
            time.sleep(0.01)
        went_on = True
    assert not went_on


def test_the_cache_computes_an_entry_once_without_flock(monkeypatch):
    break_flock(monkeypatch, "ENOLCK")
    calls = []

    def compute():
        calls.append(1)
        time.sleep(0.1)
        return {"x": np.arange(3)}

    with ThreadPoolExecutor(2) as pool:
        entries = list(pool.map(lambda _: cached("test", "no flock", compute), range(2)))
    assert [entry["x"].tolist() for entry in entries] == [[0, 1, 2]] * 2
    assert len(calls) == 1


def test_workers_share_a_study_without_flock(planted, quick, monkeypatch):
    break_flock(monkeypatch, "EOPNOTSUPP")

    def work(_):
        return premov.tune(planted(n_runs=1), quick(model="ridge"), "run", SEARCH, n_trials=4)

    with ThreadPoolExecutor(2) as pool:
        run, _ = pool.map(work, range(2))
    assert run.table("tuning").state.tolist() == ["complete"] * 4
    assert run.manifest.status == "finished"
    assert not list(Path("run").rglob("*.lease"))


def test_the_trial_of_a_worker_killed_on_another_machine_is_run_again(monkeypatch, short_lease):
    from premov.config.search_space import Space
    from premov.config.tuning import Tuning
    from premov.search.study import SharedStudy
    from premov.search.study_storage import journal

    break_flock(monkeypatch, "ENOLCK")
    keys = {"n_trials": 2, "prune": False, "scope": "subject", "sampler": "tpe"}
    tuning = Tuning.from_plain(dict.fromkeys(["metric", "timeout_min", "pruner"]) | keys)
    Path("run/.locks").mkdir(parents=True, exist_ok=True)
    shared = SharedStudy(journal(Path("run")), "S1", Space(SEARCH), tuning, {"seed": 0})
    abandoned = shared.study.ask(shared.space.distributions)
    leave_lock(shared._trial_lock(abandoned.number), "another-node")
    shared.work(lambda trial: 1.0, wait=True)
    assert [trial.state.name for trial in shared.study.trials] == ["FAIL", "COMPLETE", "COMPLETE"]
    assert shared.study.trials[1].params == abandoned.params  # before anything new is drawn


def test_a_live_holder_on_another_machine_is_not_outwaited(monkeypatch, short_lease):
    break_flock(monkeypatch, "local")
    with locked(LOCK):
        outwait_dead_holder(LOCK)
        assert is_locked(LOCK)
