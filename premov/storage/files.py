"""Writing output files: atomic writes, safe file names, and CSV tables that preserve text."""

from __future__ import annotations

import errno
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from premov.errors import PremovError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts with one of these as a formula. The apostrophe escapes it,
# and so must be escaped too.
_FORMULA = re.compile(r"^(?=[=+\-@\t\r'])")
LONGEST_NAME = 230  # of the 255 bytes that file systems allow
_SHORT_NAME = 48  # for a file deep in a sweep, since Windows limits a path to 260 characters
# A name of up to this many letters is kept whole in any script, although percent-encoding may turn
# one letter into nine characters.
_ALWAYS_KEPT_LETTERS = 12
_TEXT_COLUMNS = (
    *("dataset", "subject", "model", "run", "recording", "fold", "target", "channel"),
    *("label", "label_pred", "problem", "item", "reason", "code", "feature", "cautions", "name"),
)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which atomically replaces ``path`` if the block succeeds."""
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        remedy = "Free some space or choose" if is_disk_full(error) else "Choose"
        raise PremovError(
            f"Cannot write {path}: {error.strerror or error}. "
            f"{remedy} another folder; earlier files are unchanged."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    write_bytes(path, text.encode())


def refuse_to_overwrite(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise PremovError(f"{path} already exists. Choose another name, or add --force.")


def file_name(text: str, longest: int = _SHORT_NAME) -> str:
    """Encode a user's name as one safe path component. Distinct names stay distinct."""
    longest = LONGEST_NAME if len(text) <= _ALWAYS_KEPT_LETTERS else longest
    return shortened(quote(text, safe="").replace(".", "%2E"), longest)


def shortened(name: str, longest: int = _SHORT_NAME) -> str:
    """Truncate a name to ``longest`` characters, with a hash that keeps it unique."""
    if len(name) <= longest:
        return name
    prefix = re.sub("%.?$", "", name[: min(60, longest - 13)])
    return f"{prefix}~{sha256(name.encode()).hexdigest()[:12]}"


def checkpoint_stems(subject: str, classes: Sequence[str] = ()) -> tuple[str, str]:
    """Return the stem of a subject's checkpoint, and the longer one that earlier releases used."""
    subject_name, *class_names = (file_name(word, LONGEST_NAME) for word in (subject, *classes))
    suffix = "".join(f"_{name}" for name in class_names)
    return file_name(subject) + shortened(suffix), shortened(subject_name + suffix, LONGEST_NAME)


def require_writable(folder: Path, remedy: str) -> None:
    """Check that ``folder`` can be written before a long fit, without creating anything."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with tempfile.TemporaryFile(dir=missing[-1].parent if missing else folder):
            if any(len(os.fsencode(path.name)) > 255 for path in missing):
                raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
    except OSError as error:
        raise PremovError(f"Cannot write in {folder}: {error.strerror}. {remedy}") from error


def new_folder(wanted: Path) -> Path:
    """Create ``wanted``, or a numbered sibling if another command has just created it."""
    for number in count(1):
        folder = wanted.with_name(f"{wanted.name}_{number}") if number > 1 else wanted
        try:
            wanted.parent.mkdir(parents=True, exist_ok=True)
            folder.mkdir()
        except OSError as error:
            if not os.path.lexists(folder):
                raise PremovError(
                    f"Cannot create {folder}: {error.strerror}. Choose another folder."
                ) from error
        else:
            break
    return folder


def table_text(table: pd.DataFrame) -> str:
    """Format a table as CSV, escaping text that a spreadsheet would run as a formula."""

    def escape(cell: object) -> object:
        return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell

    escaped = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        cells = table[column]
        if cells.dtype == object:  # a list, such as a tuned model.hidden, is written as its text
            cells = cells.map(lambda cell: str(cell) if isinstance(cell, list | dict) else cell)
        escaped[column] = cells.map({cell: escape(cell) for cell in cells.unique()})
    return str(escaped.rename(columns=escape).to_csv(index=False, lineterminator="\n"))


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a table atomically, as `table_text` formats it."""
    write_text(path, table_text(table))


def read_table(path: Path, numeric: Sequence[str] = ()) -> pd.DataFrame:
    """Read what `write_table` wrote. A subject called ``007`` or ``NA`` keeps that name."""
    import pandas as pd

    as_text = {column: str for column in _TEXT_COLUMNS if column not in numeric}
    try:
        table = pd.read_csv(path, dtype=as_text, keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise PremovError(
            f"Cannot read {path}: {error}. Restore it, or train again with premov rerun."
        ) from error
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].fillna("").astype(str).str.removeprefix("'")
    return table.rename(columns=lambda name: name.removeprefix("'"))
