"""Separating a table's header from its data, and parsing the column names and units in it."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.column_names import UNITS, header_units, known_unit
from premov.readers.tables.numbers import NUMERIC, is_missing
from premov.readers.tables.table import Table


def parse_table(path: Path, cells: np.ndarray, lines: np.ndarray, grouped: bool = False) -> Table:
    """Build a `Table` from a grid whose header may include rows of titles, groups and units.

    With ``grouped``, the row above the names is known to hold groups, such as marker names.
    """
    start = _first_data_row(cells[:300])
    if not 0 < start < len(cells):
        missing_part = "rows of numbers below its header" if start else "header above its numbers"
        raise PremovError(
            f"{path} has no {missing_part}. Save it with a row of names, like time_s,x,y,z."
        )
    header_rows = [
        [unicodedata.normalize("NFKC", cell) for cell in row] for row in cells[:start].tolist()
    ]
    names, units = _names_and_units(header_rows, grouped)
    cells, lines = cells[start:], lines[start:]
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if (surplus := (cells[:, width:] != "").any(1)).any():
        raise PremovError(
            f"{path}, line {lines[surplus.argmax()]} has more cells than the header has names "
            f"({width}). Name every column; with decimal commas, separate them by semicolons."
        )
    return Table(str(path), tuple(names[:width]), tuple(units[:width]), cells[:, :width], lines)


def _first_data_row(cells: np.ndarray) -> int:
    """Find the row after the last one that has text in the table's numeric columns."""
    is_numeric = np.vectorize(lambda cell: bool(NUMERIC.fullmatch(cell)), [bool])
    is_number = is_numeric(cells.astype(object))
    is_text = ~is_number & ~is_missing(cells)
    second_half = slice(len(cells) // 2, None)
    numeric_columns = is_number[second_half].sum(0) >= is_text[second_half].sum(0)
    if not is_number[:, numeric_columns].any():
        return 1
    n_numbers, n_texts = is_number[:, numeric_columns].sum(1), is_text[:, numeric_columns].sum(1)
    # Text below two consecutive numeric rows is bad data, and not part of the header.
    is_data = (n_numbers > 1) & (n_numbers > n_texts)
    data_pairs = np.flatnonzero(is_data[:-1] & is_data[1:])
    header_limit = data_pairs[0] if len(data_pairs) else len(cells)
    text_rows = np.flatnonzero((n_texts > n_numbers)[:header_limit])
    return int(text_rows[-1]) + 1 if len(text_rows) else 0


def _names_and_units(rows: list[list[str]], grouped: bool) -> tuple[list[str], list[str]]:
    """Parse the header from the bottom up: an optional row of units, the names, then any groups."""
    last = rows.pop()
    stated = [re.sub(r"^[(\[]|[)\]]$|^-$", "", cell) for cell in last]
    is_known = [unit.casefold() in UNITS for unit in stated if unit]
    mostly_units = 2 * sum(is_known) > len(is_known)
    all_bracketed = all(not cell or cell.startswith(("(", "[")) for cell in last)
    is_units = mostly_units or all_bracketed or (grouped and not last[0])
    if rows and is_units and len(_non_empty(rows[-1])) >= len(is_known):
        names = rows.pop()
    else:
        names, stated = last, [""] * len(last)
    names[0] = names[0].lstrip("#% ")
    units = [
        known_unit(unit) or in_name
        for unit, in_name in zip(stated, header_units(names), strict=True)
    ]
    if grouped and rows:
        names = _with_groups(names, rows.pop())
    while rows and len(set(_non_empty(names))) < len(
        _non_empty(names)
    ):  # until no name is repeated
        names = _with_groups(names, rows.pop())
    return names, units


def _with_groups(names: list[str], row_above: list[str]) -> list[str]:
    """Prefix each name with its group: a marker's name appears once, above its X, Y and Z."""
    full_names, group = [], ""
    for name, cell in zip(names, row_above, strict=True):
        group = cell or group
        if name and not re.match(r"(?i)time|(sub ?)?frame", name):
            name = f"{group} {name}".strip()
        full_names.append(name)
    return full_names


def _non_empty(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]
