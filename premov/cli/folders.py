"""The output folders of runs, of sweeps, and of a sweep's jobs."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, Node

from premov.config.settings import NO_EFFECT, keys_marked
from premov.errors import PremovError
from premov.storage.files import LONGEST_NAME, new_folder, shortened

TIMESTAMP = "${now:%Y-%m-%d_%H-%M-%S}"
# These may change when a sweep is run again, and its jobs must still find their folders.
_NOT_IN_JOB_NAME = re.compile(rf"[+~]*({'|'.join(map(re.escape, keys_marked(NO_EFFECT)))})\b")
_LONGEST_JOB_NAME = 72  # Windows allows 260 characters for a whole path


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


def job_name(
    overrides: Sequence[str], *, _parent_: DictConfig | None = None, _node_: Node | None = None
) -> str:
    """Name a job's folder after its overrides, so that a sweep can be resumed and extended.

    This is the resolver of ``hydra.sweep.subdir``. OmegaConf passes that node and ``hydra.sweep``.
    A folder that already exists under the uncut name is kept.
    """
    words = sorted(word for word in overrides if not _NOT_IN_JOB_NAME.match(word))
    shown = [word for word in words if re.fullmatch(r"[\w.]+=[\w.-]{1,24}", word)]
    shown.sort(key=lambda word: not word.startswith(("model", "window", "seed", "data.subjects")))
    digest = sha256(" ".join(words).encode()).hexdigest()
    uncut = f"{','.join(shown)[:120]}_{digest[:6]}"
    if len(uncut) <= _LONGEST_JOB_NAME:
        return uncut
    sweep = _parent_ if _node_ is not None and _node_._key() == "subdir" else None
    if sweep and os.path.lexists(Path(str(sweep.dir), uncut)):
        return uncut
    # Jobs may now differ in the digest alone, so it is longer.
    while len(name := f"{','.join(shown)}_{digest[:10]}") > _LONGEST_JOB_NAME:
        shown.pop()
    return name
