"""The output folders of runs, of sweeps, and of a sweep's jobs."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig

from premov.config.settings import NO_EFFECT, keys_marked
from premov.errors import PremovError
from premov.storage.files import LONGEST_NAME, new_folder, shortened

TIMESTAMP = "${now:%Y-%m-%d_%H-%M-%S}"
# These may change when a sweep is run again, and its jobs must still find their folders.
_NOT_IN_JOB_NAME = re.compile(rf"[+~]*({'|'.join(map(re.escape, keys_marked(NO_EFFECT)))})\b")
LONGEST_JOB_NAME = 72  # Windows allows 260 characters for a whole path


@contextmanager
def output_folder(path: Path, *, unique: bool) -> Iterator[Path]:
    """Create a folder before Hydra does, and remove it again if it stays empty.

    With ``unique`` the folder is a new one, so that commands which start in the same second do not
    collide on their timestamp.
    """
    created = [parent for parent in path.parents if not os.path.lexists(parent)]
    try:
        if unique:
            path = new_folder(path.with_name(shortened(path.name, LONGEST_NAME)))
            created.insert(0, path)
        elif not os.path.isdir(path):  # noqa: PTH112  Path.is_dir raises if the name is too long
            _create(path)
            created.insert(0, path)
        yield path
    finally:
        for folder in created:
            with suppress(OSError):
                folder.rmdir()


def _create(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PremovError(
            f"Cannot write {folder}: {error.strerror}. Choose another folder."
        ) from error


def dir_template(node: DictConfig) -> str:
    """Return the ``dir`` of ``hydra.run`` or ``hydra.sweep``, with its interpolations."""
    return str(dict(node.items_ex(resolve=False))["dir"])


def dir_override(key: str, folder: Path) -> str:
    """Make the override that pins ``key`` to this folder, whatever characters its name has."""
    literal = folder.as_posix().replace("${", r"\${")
    return f"{key}={QuotedString(literal, Quote.single).with_quotes()}"


def effective_overrides(overrides: Sequence[str]) -> list[str]:
    """Sort a job's overrides, and leave out those that cannot change its results."""
    return sorted(word for word in overrides if not _NOT_IN_JOB_NAME.match(word))


def job_name(overrides: Sequence[str], cut: bool = True) -> str:
    """Return the name that earlier releases gave a job's folder. The first did not ``cut`` it."""
    words = effective_overrides(overrides)
    shown = [word for word in words if re.fullmatch(r"[\w.]+=[\w.-]{1,24}", word)]
    shown.sort(key=lambda word: not word.startswith(("model", "window", "seed", "data.subjects")))
    digest = sha256(" ".join(words).encode()).hexdigest()
    uncut = f"{','.join(shown)[:120]}_{digest[:6]}"
    if not cut or len(uncut) <= LONGEST_JOB_NAME:
        return uncut
    # Jobs may now differ in the digest alone, so it is longer.
    while len(name := f"{','.join(shown)}_{digest[:10]}") > LONGEST_JOB_NAME:
        shown.pop()
    return name
