"""Arrays that lie in a temporary file, so that many people's signals need not fit in memory."""

import logging
import mmap
import tempfile

import numpy as np

log = logging.getLogger("premov")
_BLOCK = 1 << 20  # bytes


def empty_on_disk(size: int) -> np.ndarray:
    """Float32 [size]. Its file has no name, so it goes with the array, even after a kill."""
    try:
        with tempfile.TemporaryFile() as file:
            for _ in range(1 + 4 * size // _BLOCK):  # a full disk under a mapping would crash
                file.write(bytes(_BLOCK))
            file.flush()
            return np.ndarray(size, np.float32, mmap.mmap(file.fileno(), 0))
    except OSError as error:
        log.warning(
            "The signals stay in memory, because the temporary folder cannot take them (%s). If "
            "memory runs short, set the environment variable TMPDIR to a folder with room.",
            error,
        )
        return np.empty(size, np.float32)


def let_go(array: np.ndarray) -> None:
    """If it lies on disk, give back the memory that was used to read it. Its values stay."""
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    if isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        base.madvise(mmap.MADV_DONTNEED)
