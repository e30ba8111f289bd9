"""Telling a table's header from its data, and reading the names and units in it."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.column_names import UNITS, known_unit, split_unit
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
    names, units = _names_and_units(head, grouped)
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
    matches = np.vectorize(lambda cell: bool(NUMERIC.fullmatch(cell)), [bool])
    is_number = matches(cells.astype(object))
    is_word = ~is_number & ~is_missing(cells)
    second_half = slice(len(cells) // 2, None)
    numeric_columns = is_number[second_half].sum(0) >= is_word[second_half].sum(0)
    if not is_number[:, numeric_columns].any():
        return 1
    n_numbers, n_words = is_number[:, numeric_columns].sum(1), is_word[:, numeric_columns].sum(1)
    # Words below two rows of numbers in a row are faults in the data, and no part of the header.
    is_data = (n_numbers > 1) & (n_numbers > n_words)
    data_pairs = np.flatnonzero(is_data[:-1] & is_data[1:])
    header_limit = data_pairs[0] if len(data_pairs) else len(cells)
    wordy_rows = np.flatnonzero((n_words > n_numbers)[:header_limit])
    return int(wordy_rows[-1]) + 1 if len(wordy_rows) else 0


def _names_and_units(rows: list[list[str]], grouped: bool) -> tuple[list[str], list[str]]:
    """The header is read upwards: perhaps a row of units, then the names, then any groups."""
    last = rows.pop()
    stated = [re.sub(r"^[(\[]|[)\]]$|^-$", "", cell) for cell in last]
    is_known = [unit.casefold() in UNITS for unit in stated if unit]
    mostly_units = 2 * sum(is_known) > len(is_known)
    all_bracketed = all(not cell or cell.startswith(("(", "[")) for cell in last)
    is_units = mostly_units or all_bracketed or (grouped and not last[0])
    if rows and is_units and len(_filled(rows[-1])) >= len(is_known):
        names = rows.pop()
    else:
        names, stated = last, [""] * len(last)
    names[0] = names[0].lstrip("#% ")
    units = [
        known_unit(unit) or split_unit(name)[1] for name, unit in zip(names, stated, strict=True)
    ]
    if grouped and rows:
        names = _with_groups(names, rows.pop())
    while rows and len(set(_filled(names))) < len(_filled(names)):  # until no name is repeated
        names = _with_groups(names, rows.pop())
    return names, units


def _with_groups(names: list[str], row_above: list[str]) -> list[str]:
    """A marker's name stands once, above its X, Y and Z. Put it before each of them."""
    full_names, group = [], ""
    for name, cell in zip(names, row_above, strict=True):
        group = cell or group
        if name and not re.match(r"(?i)time|(sub ?)?frame", name):
            name = f"{group} {name}".strip()
        full_names.append(name)
    return full_names


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]
