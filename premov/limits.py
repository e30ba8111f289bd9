"""Size limits, as listed in docs/reference.md, and checks against this computer's memory.

A limit is checked where its value is used, so a key that has no effect is never refused.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from premov.errors import PremovError

# Files
MAX_CHANNELS = 4096
MAX_VALUES = 4 * 10**9  # of one recording's EEG, before and after it is resampled
MIN_RECORDED_HZ, MAX_RECORDED_HZ = 0.1, 1_000_000
MAX_BYTES = 2 * 10**9  # of a table, as are the next two
MAX_CELLS = 200_000_000
MAX_COLUMNS = 16_384

# Filters and windows
MAX_SFREQ = 200_000  # of preprocess.sfreq
MAX_DOWNSAMPLING = 4000
MAX_FILTER_ORDER = 500
MAX_FILTER_TAPS = 10_000_000
MAX_WINDOW = 1_000_000  # input samples for one prediction
MAX_SAMPLES = 2**31 - 1  # in a step, a crop or an epoch; the recording's length caps these

# Models and fits
MAX_SOLVED_WEIGHTS = 30_000  # for each target
MAX_REGRESSOR_VALUES = 50_000_000  # of the windows that scikit-learn is given: 400 MB
MAX_NETWORK_WEIGHTS = 10**9  # of all an ensemble's members together
MAX_ENSEMBLE = 10_000
MAX_FOLDS = 100_000  # in all the repeats together
MAX_DRAWS = 1_000_000  # permutations, directions, a search's trials or a sweep's jobs
MAX_MIXED = 10_000  # examples in one mixture
MAX_THREADS = 4096  # or devices

# Settings, YAML and JSON
MAX_NESTING = 100
MAX_ENTRIES = 1_000_000  # of a YAML file, with each alias written out

# Failed allocations, as a traceback's last line names them
_GPU_FULL = re.compile(r"out of memory|CU(BLAS|DNN)_STATUS_\w*ALLOC")
_RAM_FULL = re.compile(r"^[\w.]*(?<!OutOf)MemoryError|DefaultCPUAllocator|std::bad_alloc")
_TRAINING_REMEDY = "Lower trainer.batch_size."
SCORING_REMEDY = (
    "It was scoring, which takes no batch size. Choose a GPU with more free memory in "
    "trainer.devices, or set trainer.accelerator=cpu."
)


def require_within(size: float, limit: float, cause: str, unit: str, remedy: str) -> None:
    """Refuse a size above its limit. ``cause`` leads up to the size: ``model.hidden=[9] makes``."""
    if size > limit:
        shown = f"{size:,.0f}" if size < 10**15 else "more than 10^15"
        raise PremovError(f"{cause} {shown} {unit}, and the limit is {limit:,}. {remedy}")


def require_span(key: str, value: float, n_samples: float, limit: int = MAX_WINDOW) -> None:
    """Refuse a key whose duration spans too many samples. Call it before rounding them."""
    require_within(abs(n_samples), limit, f"{key}={value:g} spans", "samples", "Shorten it.")


def require_solvable(n_lags: int, n_chans: int) -> None:
    """Refuse a lagged window that has too many inputs for a least-squares solve."""
    cause = f"With window.lag_ms, {n_lags:,} lags of {n_chans} channels need"
    remedy = "Shorten the window, lower preprocess.sfreq, or choose model=long_ridge."
    require_within(n_lags * n_chans, MAX_SOLVED_WEIGHTS, cause, "weights", remedy)


def check_rate(recording: object, sfreq: float) -> None:
    """Refuse a sampling rate that no recording can have."""
    if not MIN_RECORDED_HZ <= sfreq <= MAX_RECORDED_HZ:
        raise PremovError(
            f"{recording} has a rate of {sfreq:g} Hz, and the limits are {MIN_RECORDED_HZ} and "
            f"{MAX_RECORDED_HZ:,} Hz. Correct the rate in its header, which an EDF file states as "
            "the duration of a record, or export it again."
        )


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Refuse work that cannot fit in memory, since the OS may otherwise kill it silently."""
    if n_bytes > (usable := _usable_bytes()):
        raise PremovError(
            f"{work} needs at least {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{usable / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def memory_errors(gpu_remedy: str = _TRAINING_REMEDY) -> Iterator[None]:
    """Turn a failed allocation in NumPy or torch, here or in a DDP worker, into a `PremovError`."""
    try:
        yield
    except Exception as error:
        if message := _explain_memory_error(error, gpu_remedy):
            raise PremovError(message) from error
        raise


def _explain_memory_error(error: Exception, gpu_remedy: str) -> str:
    """Return the cause and the remedy, or "". torch's classes go by name, to spare its import."""
    kind = type(error).__name__
    worker_remedy = "Each of the trainer.devices holds the data: use fewer, or give it more memory."
    if kind == "ProcessExitedException" and getattr(error, "signal_name", "") == "SIGKILL":
        return f"A training process was killed, most likely for lack of memory. {worker_remedy}"
    if kind == "ProcessRaisedException":  # its message is the worker's traceback
        last_traceback = str(error).rpartition("Traceback (most recent call last):")[2]
        cause = next((line for line in last_traceback.splitlines() if line[:1].strip()), "")
    elif isinstance(error, MemoryError | RuntimeError):
        cause = "MemoryError" if isinstance(error, MemoryError) else str(error)
    else:
        return ""
    if _RAM_FULL.search(cause):
        if kind == "ProcessRaisedException":
            return f"A training process ran out of memory. {worker_remedy}"
        return (
            "This run needs more memory than there is. Lower window.lag_ms, preprocess.sfreq or "
            "the model's sizes, choose fewer preprocess.channels, or give it more memory."
        )
    return f"The GPU ran out of memory. {gpu_remedy}" if _GPU_FULL.search(cause) else ""


def _usable_bytes() -> float:
    if sys.platform == "win32":  # Windows does not overcommit, so allocations fail cleanly
        return float("inf")
    import resource

    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    return installed if allowed == resource.RLIM_INFINITY else min(installed, allowed)
