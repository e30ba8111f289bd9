"""Arrays backed by a temporary file, so that many subjects' signals need not fit in memory."""

import logging
import mmap
import tempfile

import numpy as np

log = logging.getLogger("premov")
_BLOCK_BYTES = 1 << 20


def empty_on_disk(size: int) -> np.ndarray:
    """Allocate float32 [size] in an unlinked file, so even a killed process leaves nothing."""
    try:
        with tempfile.TemporaryFile() as file:
            # Reserve the space now: writing to a sparse mapping on a full disk would crash.
            for _ in range(1 + 4 * size // _BLOCK_BYTES):
                file.write(bytes(_BLOCK_BYTES))
            file.flush()
            return np.ndarray(size, np.float32, mmap.mmap(file.fileno(), 0))
    except OSError as error:
        log.warning(
            "The signals stay in memory, because the temporary folder cannot take them (%s). If "
            "memory runs short, set the environment variable TMPDIR to a folder with room.",
            error,
        )
        return np.empty(size, np.float32)


def release_pages(array: np.ndarray) -> None:
    """Drop a memory-mapped array's pages from RAM. Its values are unchanged."""
    if (mapping := _mapping(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def is_on_disk(array: np.ndarray) -> bool:
    return _mapping(array) is not None


def _mapping(array: np.ndarray) -> mmap.mmap | None:
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None
