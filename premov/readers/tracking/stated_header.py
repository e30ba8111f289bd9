"""Helpers shared by the parsers of exports whose header has a fixed layout."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.column_names import known_unit
from premov.readers.tables.table import Table


def row_starting(path: Path, cells: np.ndarray, word: str, program: str) -> int:
    """Find the first row whose first cell starts with ``word``, ignoring case."""
    matches = np.strings.startswith(np.strings.lower(cells[:, 0]), word.lower())
    if not matches.any():
        raise damaged(path, program, f"it has no row that starts with {word}")
    return int(matches.argmax())


def damaged(path: Path, program: str, cause: str) -> PremovError:
    """Build the error for a file that starts like ``program``'s export but is malformed."""
    return PremovError(f"{path} starts like a {program} file, but {cause}. Export it again.")


def named_table(
    path: Path,
    program: str,
    names: Sequence[str],
    units: Sequence[str],
    cells: np.ndarray,
    lines: np.ndarray,
) -> Table:
    """Build a `Table` from the rows below the header, dropping empty trailing columns."""
    if not len(cells):
        raise damaged(path, program, "it has no rows below its header")
    if (surplus := (cells[:, len(names) :] != "").any(1)).any():
        cause = f"line {lines[surplus.argmax()]} has more cells than the header has columns"
        raise damaged(path, program, cause)
    if cells.shape[1] < len(names):
        raise damaged(path, program, "its rows have fewer cells than the header has columns")
    known_units = tuple(known_unit(unit) for unit in units)
    return Table(str(path), tuple(names), known_units, cells[:, : len(names)], lines)


def stated_events(rows: Sequence[Sequence[str]]) -> tuple[tuple[float, str], ...]:
    """Parse rows of a name and a time in seconds. Skip any other row, such as a header."""
    return tuple(
        (float(row[1].replace(",", ".")), row[0])
        for row in rows
        if len(row) == 2 and re.fullmatch(r"-?\d+([.,]\d*)?([eE][-+]?\d\d?)?", row[1])
    )


def frame_rate(path: Path, program: str, text: str) -> float:
    """Parse the header's frame rate in Hz, which must be positive."""
    try:
        rate = float(text.replace(",", "."))
    except ValueError:
        rate = np.nan
    if not 0 < rate < np.inf:
        raise damaged(path, program, f'its frame rate is "{text[:40]}"')
    return rate
