"""What content is known by. Stored runs and checkpoints hold these hashes, so they must stay."""

from pathlib import Path

import numpy as np
import xxhash

from premov.storage.on_disk import let_go


def fingerprint(*parts: object) -> str:
    """A hash of arrays' and files' content, and of the ``repr`` of anything else."""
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
                let_go(values)
            part = (part.shape, part.dtype)
        digest.update(repr(part).encode())
    return digest.hexdigest()
