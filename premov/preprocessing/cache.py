"""Arrays cached by the content and settings that they were computed from.

Entries are ``.npz`` files, whose checksums show damage. Jobs that need the same entry wait for
the first one to write it. A cache that cannot be written only costs time.
"""

import contextlib
import os
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xxhash
from filelock import FileLock

from premov.errors import PremovError
from premov.storage import atomic_path

Arrays = dict[str, np.ndarray]


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("PREMOV_CACHE") or home / "premov")


def cache_entries() -> list[Path]:
    return sorted(cache_folder().glob("premov-*.npz"))


def clear_cache() -> None:
    for entry in cache_entries():
        entry.unlink(missing_ok=True)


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
            digest.update(np.ascontiguousarray(part).data)
            part = (part.shape, part.dtype)
        digest.update(repr(part).encode())
    return digest.hexdigest()


def cached(kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays stored under ``key``, computed first if they are missing or damaged."""
    path = cache_folder() / f"premov-{kind}-{fingerprint(key, _code())}.npz"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        with contextlib.suppress(Exception), path.open("rb") as file:  # whatever the damage
            stored = dict(np.load(file, allow_pickle=False))
            if stored.pop("names").tolist() == [path.name, *stored]:
                return stored
        arrays = compute()
        with contextlib.suppress(PremovError), atomic_path(path) as new, new.open("wb") as out:
            np.savez(out, allow_pickle=False, names=[path.name, *arrays], **arrays)
        return arrays


@cache
def _code() -> str:
    """An entry also goes stale when the code that made it changes."""
    package = Path(__file__).parent.parent
    patterns = ("*.py", "datasets/*.py", "preprocessing/*.py")
    sources = [file for pattern in patterns for file in sorted(package.glob(pattern))]
    return fingerprint(*sources, *map(version, ("mne", "numpy", "scipy", "python-picard")))
