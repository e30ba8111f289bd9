"""How many cores this process may use, and how many threads a run takes of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


def usable_cores() -> int:
    """The fewest that the machine, the process's affinity, a container's quota and Slurm allow.

    joblib knows all but the last. Not every cluster binds a job to the cores that it was given.
    """
    import joblib

    cores = int(joblib.cpu_count())
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if (given := os.environ.get(name, "")).isdecimal() and int(given):
            cores = min(cores, int(given))
    return cores


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """By default half of the cores. A thread that shares its core makes all the others wait."""
    import torch  # the command that only launches a sweep does without it

    before = torch.get_num_threads()
    if not threads:
        is_chosen = os.environ.get("OMP_NUM_THREADS")
        threads = before if is_chosen else min(before, max(usable_cores() // 2, 1))
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads)
            yield
    finally:
        torch.set_num_threads(before)
