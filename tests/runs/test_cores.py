import builtins
import io
import os

import pytest
import torch

from premov.process import thread_limit, usable_cores

V1 = "/sys/fs/cgroup/cpu/cpu.cfs_"


@pytest.fixture
def cgroup(monkeypatch):
    """On a machine of 64 cores, the files below /sys/fs/cgroup and what they hold."""
    files, exists, opened = {}, os.path.exists, builtins.open

    def is_cgroup(path):
        return str(path).startswith("/sys/fs/cgroup")

    def open_file(path, *args, **kwargs):
        return io.StringIO(files[path]) if is_cgroup(path) else opened(path, *args, **kwargs)

    monkeypatch.setattr(os.path, "exists", lambda p: p in files if is_cgroup(p) else exists(p))
    monkeypatch.setattr(builtins, "open", open_file)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "LOKY_MAX_CPU_COUNT"):
        monkeypatch.delenv(name, raising=False)
    return files


@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({"/sys/fs/cgroup/cpu.max": "max 100000"}, {}, 64),
        ({"/sys/fs/cgroup/cpu.max": "400000 100000"}, {}, 4),
        ({f"{V1}quota_us": "150000", f"{V1}period_us": "100000"}, {}, 2),
        ({f"{V1}quota_us": "-1", f"{V1}period_us": "100000"}, {}, 64),
        ({}, {"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({}, {"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"}, 2),
        ({"/sys/fs/cgroup/cpu.max": "400000 100000"}, {"SLURM_CPUS_ON_NODE": "8"}, 4),
        ({}, {"SLURM_CPUS_PER_TASK": ""}, 64),
    ],
)
def test_cores_are_counted_by_quota_and_allocation(files, slurm, expected, cgroup, monkeypatch):
    cgroup.update(files)
    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    assert usable_cores() == expected


def test_a_run_takes_half_of_its_allocation(cgroup, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    with thread_limit(8), thread_limit(None):
        assert torch.get_num_threads() == 2
