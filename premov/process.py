"""State of the whole process: threads, seeds, log levels, ``sys.path`` and the allocator.

A library call restores all that it changes. Only the command tunes the process for good.
"""

import ctypes
import gc
import logging
import os
import platform
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from premov.limits import memory_errors

# glibc's variable, with its number for mallopt(3) and the size in bytes
_MALLOC = {
    "MALLOC_MMAP_THRESHOLD_": (-3, 32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": (-1, 256 * 2**20),
}

found_finished: set[Path] = set()
"""The run folders whose work this process found done. Another may finish one at any moment, so a
sweep cannot tell by looking beforehand."""


@contextmanager
def restoring_global_state() -> Iterator[None]:
    """Wrap a run: modules in the working folder are importable, and the caller's seeds survive."""
    with memory_errors(), importable(Path.cwd()), preserving_seeds(), _preserving_determinism():
        yield


@contextmanager
def _preserving_determinism() -> Iterator[None]:
    """Undo ``Trainer(deterministic=True)``, which Lightning leaves set for the whole process."""
    import torch

    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark


def seed_everything(seed: int) -> None:
    """Seed torch, NumPy and ``random``. Lightning's function is slow to import, and logs."""
    import numpy as np  # the command that only launches a sweep does without these two
    import torch

    torch.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


@contextmanager
def preserving_seeds() -> Iterator[None]:
    import numpy as np
    import torch

    numpy_state, python_state = np.random.get_state(), random.getstate()
    has_cuda_state = torch.cuda.is_initialized()  # reading the state would initialise CUDA
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count()) if has_cuda_state else []):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if not has_cuda_state:
            torch.cuda.manual_seed_all(torch.initial_seed())


@contextmanager
def importable(folder: Path | str) -> Iterator[None]:
    """Put ``folder`` last on ``sys.path``, so that it shadows no installed package."""
    if (entry := str(folder)) in sys.path:
        yield
        return
    sys.path.append(entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # a user's module may have replaced sys.path
            sys.path.remove(entry)


@contextmanager
def log_level(level: int, *names: str) -> Iterator[None]:
    """Set the level of other libraries' loggers."""
    before = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in before:
        logger.setLevel(level)
    try:
        yield
    finally:
        for logger, previous in before.items():
            logger.setLevel(previous)


def usable_cores() -> int:
    """Count the cores that the machine, the affinity mask, a container and Slurm all allow.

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
    """Limit torch and BLAS, by default to half of the cores: oversubscription stalls them all."""
    import torch
    from threadpoolctl import threadpool_limits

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


def tune_process() -> None:
    """Make garbage collection rarer, and let glibc keep freed memory.

    By default glibc returns a batch's tensors to the system, which zeroes them again at every step.
    That can take a third of a convolutional network's time. The variables reach a sweep's workers.
    """
    gc.set_threshold(50_000)  # or the collector walks torch's objects again and again
    if platform.libc_ver()[0] != "glibc" or "glibc.malloc." in os.environ.get("GLIBC_TUNABLES", ""):
        return
    for variable, (parameter, size) in _MALLOC.items():
        if variable not in os.environ:
            os.environ[variable] = str(size)
            ctypes.CDLL(None).mallopt(parameter, size)


def release_memory() -> None:
    """Return a finished job's memory to the system, or a sweep's peak would grow with each job."""
    gc.collect()  # a Trainer's reference cycles hold its windows
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
