"""A disk cache of arrays, keyed by the content and settings that they were computed from.

Entries are ``.npz`` files, whose checksums reveal corruption. Jobs that need the same entry wait
for the first one to write it. If the cache is not writable, the arrays are recomputed.
"""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.storage.files import atomic_path
from premov.storage.hashes import fingerprint
from premov.storage.locks import locked

Arrays = dict[str, np.ndarray]
_LIBRARIES = (  # those that read or filter the signals
    *("mne", "numpy", "scipy", "python-picard", "torch"),
    *("mne-bids", "pandas", "pymatreader", "pyxdf", "openpyxl"),
)
_DOWNSTREAM_PACKAGES = (  # cannot affect an entry. Every other package is hashed.
    *("solvers", "models", "device", "deploy", "training"),
    *("evaluation", "reporting", "inspection", "runs", "cli"),
)
_TICK_NS = 20_000_000  # Linux stamps files from a clock that moves every 10 ms or sooner
_COARSE_TICK_NS = 2_000_000_000  # FAT's timestamp resolution, which is the coarsest


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("PREMOV_CACHE") or home / "premov")


def cache_entries() -> list[Path]:
    return sorted(cache_folder().glob("premov-*.npz"))


def clear_cache() -> None:
    try:
        for file in [*cache_entries(), *cache_folder().glob("premov-*.lock*")]:
            file.unlink(missing_ok=True)
    except OSError as error:
        raise PremovError(
            f"Cannot delete {error.filename}: {error.strerror}. Ask its owner to clear the cache, "
            "or set PREMOV_CACHE to a folder of your own."
        ) from error


def file_hash(files: Sequence[Path], remember: bool) -> str:
    """Return the `fingerprint` of files. With ``remember``, rehash only those that were touched.

    The check uses the change time (ctime), which a program cannot set back as it can the
    modification time.
    """

    def read() -> Arrays:
        digest = fingerprint(*files)
        for file, stamp in zip(files, stamps, strict=True):
            if _stamp(file) != stamp:
                raise changed_while_reading(file)
        return {"hash": np.array(digest)}

    try:
        stamps = [_stamp(file) for file in files]
        if remember and all(map(_is_ctime_reliable, files)):
            return str(cached("hash", fingerprint(stamps), read)["hash"])
        return str(read()["hash"])
    except OSError as error:
        raise PremovError(
            f"Cannot read {error.filename or files[0]}: {error.strerror}. "
            "Check that it is there, and that you may read it."
        ) from error


def changed_while_reading(source: object) -> PremovError:
    return PremovError(
        f"{source} changed while premov read it. Wait until it is written, and run this again."
    )


def cached(kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
    """Return the arrays stored under ``key``, computing them if they are missing or corrupt."""
    path = cache_folder() / f"premov-{kind}-{fingerprint(key, _code_hash())}.npz"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # the lock only saves work, as entries are atomic
            stack.enter_context(locked(path.with_suffix(".lock"), stop_if_lost=False))
        with contextlib.suppress(Exception), path.open("rb") as file:  # any kind of corruption
            stored = dict(np.load(file, allow_pickle=False))
            if stored.pop("names").tolist() == [path.name, *stored]:
                return stored
        arrays = compute()
        with contextlib.suppress(PremovError), atomic_path(path) as new, new.open("wb") as out:
            np.savez(out, allow_pickle=False, names=[path.name, *arrays], **arrays)
        return arrays


def _stamp(file: Path) -> tuple[object, ...]:
    stat = file.stat()
    return (str(file.absolute()), stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


def _is_ctime_reliable(file: Path) -> bool:
    """Return whether any later write is certain to change the file's ctime."""
    if os.name == "nt":  # on Windows, ctime is the creation time
        return False
    stat = file.stat()
    age_ns = time.time_ns() - stat.st_ctime_ns
    if stat.st_ctime_ns % 10_000_000 == 0:  # a coarse clock
        # FAT, exFAT and some network drives only repeat the modification time.
        return stat.st_ctime_ns > stat.st_mtime_ns and age_ns > _COARSE_TICK_NS
    if 0 <= age_ns < _TICK_NS:  # two writes within one tick get the same time
        time.sleep(_TICK_NS / 1e9)
    return age_ns >= 0


@cache
def _code_hash() -> str:
    """Hash the source code and library versions, so that a change invalidates the entries."""
    package = Path(__file__).parent.parent
    files = sorted(package.rglob("*.py"))
    sources = [
        file for file in files if file.relative_to(package).parts[0] not in _DOWNSTREAM_PACKAGES
    ]
    return fingerprint(*sources, *map(version, _LIBRARIES))
