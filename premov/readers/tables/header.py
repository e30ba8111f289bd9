"""Telling a table's header from its data, and reading the names and units in it."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.column_names import UNITS, split_unit
from premov.readers.tables.numbers import NUMERIC, is_missing
from premov.readers.tables.table import Table


def parse_table(path: Path, cells: np.ndarray, lines: np.ndarray, grouped: bool = False) -> Table:
    """Title rows, and rows of groups and of units, may stand at the header.

    With ``grouped``, the row above the names is known to hold groups, such as markers.
    """
    start = _first_data_row(cells[:300])
    if not 0 < start < len(cells):
        lack = "rows of numbers below its header" if start else "header above its numbers"
        raise PremovError(f"{path} has no {lack}. Save it with a row of names, like time_s,x,y,z.")
    head = [[unicodedata.normalize("NFKC", c) for c in row] for row in cells[:start].tolist()]
    names, units = _header(head, grouped)
    cells, lines = cells[start:], lines[start:]
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if (surplus := (cells[:, width:] != "").any(1)).any():
        raise PremovError(
            f"{path}, line {lines[surplus.argmax()]} has more cells than the header has names "
            f"({width}). Name every column; with decimal commas, separate them by semicolons."
        )
    return Table(str(path), tuple(names[:width]), tuple(units[:width]), cells[:, :width], lines)


def _first_data_row(cells: np.ndarray) -> int:
    """The row after the last one with words in the columns that go on to hold numbers."""
    number = np.vectorize(lambda cell: bool(NUMERIC.fullmatch(cell)), [bool])(cells.astype(object))
    word = ~number & ~is_missing(cells)
    late = slice(len(cells) // 2, None)
    numeric = number[late].sum(0) >= word[late].sum(0)
    if not number[:, numeric].any():
        return 1
    numbers, words = number[:, numeric].sum(1), word[:, numeric].sum(1)
    solid = (numbers > 1) & (numbers > words)
    twice = np.flatnonzero(solid[:-1] & solid[1:])
    wordy = np.flatnonzero((words > numbers)[: twice[0] if len(twice) else None])
    return int(wordy[-1]) + 1 if len(wordy) else 0


def _header(rows: list[list[str]], grouped: bool) -> tuple[list[str], list[str]]:
    names = rows.pop()
    stated = [re.sub(r"^[(\[]|[)\]]$|^-$", "", cell) for cell in names]
    known = [unit.casefold() in UNITS for unit in stated if unit]
    is_units = 2 * sum(known) > len(known) or all(c[:1] in "([" for c in names)
    if rows and is_units and sum(map(bool, rows[-1])) >= len(known):
        names = rows.pop()
    else:
        stated = [""] * len(names)
    names[0] = names[0].lstrip("#% ")
    units = [
        UNITS.get(unit.casefold(), unit) or split_unit(name)[1]
        for name, unit in zip(names, stated, strict=True)
    ]
    # A marker's name stands once, above its X, Y and Z.
    while rows and (grouped or len(set(filter(None, names))) < sum(map(bool, names))):
        group, grouped = "", False
        for i, cell in enumerate(rows.pop()):
            group = cell or group
            if names[i] and not re.match(r"(?i)time|(sub ?)?frame", names[i]):
                names[i] = f"{group} {names[i]}".strip()
    return names, units
