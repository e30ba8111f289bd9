"""Settings of the whole process. Only the command makes them, never an import of premov."""

import ctypes
import gc
import os
import platform

# glibc's variable, with its number for mallopt(3) and the size in bytes
_MALLOC = {
    "MALLOC_MMAP_THRESHOLD_": (-3, 32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": (-1, 256 * 2**20),
}


def tune_process() -> None:
    gc.set_threshold(50_000)  # or the collector walks torch's objects again and again
    tuned_by_user = "glibc.malloc." in os.environ.get("GLIBC_TUNABLES", "")
    if platform.libc_ver()[0] == "glibc" and not tuned_by_user:
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc hands a batch's tensors back to the system, which then zeroes them anew at every step.

    That can take a third of a convolutional network's time. The variables reach a sweep's workers.
    """
    for variable, (parameter, size) in _MALLOC.items():
        if variable not in os.environ:
            os.environ[variable] = str(size)
            ctypes.CDLL(None).mallopt(parameter, size)
