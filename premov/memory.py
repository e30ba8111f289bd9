"""Work that is within premov's limits, and still too large for this computer."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from premov.errors import PremovError

_REMEDY = (
    "Lower window.lag_ms, preprocess.sfreq or the model's sizes, choose fewer preprocess.channels, "
    "or give it more memory."
)


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Refuse beforehand what cannot fit, since the system may kill a process without a word."""
    if n_bytes > (usable := _usable_bytes()):
        raise PremovError(
            f"{work} needs at least {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{usable / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def memory_errors() -> Iterator[None]:
    """Memory that NumPy or torch is refused becomes premov's own error."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "DefaultCPUAllocator" not in str(error):
            raise
        raise PremovError(f"This run needs more memory than there is. {_REMEDY}") from error


def _usable_bytes() -> float:
    if sys.platform == "win32":  # which refuses memory that it does not have
        return float("inf")
    import resource

    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    return installed if allowed == resource.RLIM_INFINITY else min(installed, allowed)
