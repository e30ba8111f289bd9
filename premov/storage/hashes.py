"""Content hashes. Stored runs and checkpoints hold them, so the algorithm must not change."""

from pathlib import Path

import numpy as np
import xxhash

from premov.storage.memmap import release_pages


def fingerprint(*parts: object) -> str:
    """Hash the content of arrays and files, and the ``repr`` of anything else."""
    digest = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, Path):
            with part.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
            part = (part.name, part.stat().st_size)
        elif isinstance(part, np.ndarray):
            values = np.ascontiguousarray(part).reshape(-1)
            for start in range(0, len(values), 1 << 20):
                digest.update(values[start : start + (1 << 20)].data)
                release_pages(values)
            part = (part.shape, part.dtype)
        digest.update(repr(part).encode())
    return digest.hexdigest()
