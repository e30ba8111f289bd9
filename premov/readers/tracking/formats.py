"""Reading any tracker's file: the known export formats, and generic tables as the fallback.

A generic table may hold a whole vector such as ``(0.1, 2.0, 3.5)`` in one cell. Such a column is
expanded into one column per axis.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.readers.tables.cells import TABLE_SUFFIXES, read_cells
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.header import parse_table
from premov.readers.tables.numbers import NUMERIC, TEXT, VECTOR
from premov.readers.tables.table import Table
from premov.readers.tracking.c3d import read_c3d
from premov.readers.tracking.deeplabcut import parse_deeplabcut
from premov.readers.tracking.motive import parse_motive
from premov.readers.tracking.qualisys import parse_qualisys
from premov.readers.tracking.trc import parse_trc
from premov.readers.tracking.vicon import parse_vicon

_OPENING, _CLOSING = ("(", "[", "<"), (")", "]", ">")

TRACKER_SUFFIXES = (*TABLE_SUFFIXES, ".trc", ".c3d")
_MAX_TITLE_ROWS = 8  # which a user may have typed above the tracker's header
# Each parser returns None unless its format's header starts in the first row that it is given.
PARSERS = (parse_motive, parse_qualisys, parse_trc, parse_deeplabcut)


def read_tracker_tables(path: Path) -> list[Table]:
    """Read one table per section of the file. For C3D and Vicon's CSV, the points come first."""
    if path.suffix.lower() == ".c3d":
        return read_c3d(path)
    cells, lines, notes = read_cells(path)
    tables = _parse_known_export(path, cells, lines)
    if not tables:
        tables = [_with_vector_axes(parse_table(path, _rejoin_vectors(cells), lines))]
    first, *later_tables = tables
    return [replace(first, notes=(*notes, *first.notes)), *later_tables]


def _parse_known_export(path: Path, cells: np.ndarray, lines: np.ndarray) -> list[Table]:
    """Parse a known tracker's export. Return no tables for any other file."""
    for start in range(min(_MAX_TITLE_ROWS + 1, len(cells))):
        for parse in PARSERS:
            if table := parse(path, cells[start:], lines[start:]):
                return [table]
    return parse_vicon(path, cells, lines)  # its sections may start anywhere


def _rejoin_vectors(cells: np.ndarray) -> np.ndarray:
    """Repair a CSV whose vectors were not quoted, and so were split at their commas."""
    has_vector = [
        any(cell.startswith(_OPENING) and NUMERIC.fullmatch(cell[1:]) for cell in row)
        for row in cells[:: 1 + len(cells) // 200].tolist()
    ]
    if not any(has_vector):
        return cells
    rows = cells.tolist()
    joined = [_rejoin_row(row) for row in rows]
    first_vector_row = next((i for i, row in enumerate(rows) if joined[i] != row), 0)
    if not first_vector_row:
        return cells
    n_names = max(sum(map(bool, row)) for row in rows[:first_vector_row])
    if n_names >= sum(map(bool, rows[first_vector_row])):  # the header names each axis
        return np.array([[cell.strip("([<>])") for cell in row] for row in rows], TEXT)
    return np.array(joined, TEXT)


def _rejoin_row(row: list[str]) -> list[str]:
    """Put each vector of a row into one cell, and pad the row to its original length."""
    joined: list[str] = []
    is_open = False
    for cell in row:
        if is_open and cell:
            joined[-1] += ", " + cell
        else:
            joined.append(cell)
        is_open = joined[-1].startswith(_OPENING) and not joined[-1].endswith(_CLOSING)
    return joined + [""] * (len(row) - len(joined))


def _with_vector_axes(table: Table) -> Table:
    """Add the columns ``Hand X``, ``Hand Y`` and ``Hand Z`` for a vector column ``Hand``."""
    names, units, blocks = list(table.names), list(table.units), [table.cells]
    existing_keys = {name_key(split_unit(name)[0]) for name in names}
    for column, name in enumerate(table.names):
        sample = [cell for cell in table.cells[:: 1 + len(table.cells) // 200, column] if cell]
        sizes = Counter(len(_split_vector(cell)) for cell in sample if VECTOR.fullmatch(cell))
        if 2 * sizes.total() <= len(sample):
            continue
        size = sizes.most_common(1)[0][0]
        axis_names = [f"{split_unit(name)[0]} {axis}" for axis in "XYZW"[:size]]
        if not 2 <= size <= 4 or existing_keys & set(map(name_key, axis_names)):
            continue
        rows = []
        for cell in table.cells[:, column].tolist():
            parts = _split_vector(cell)
            is_complete = (
                len(parts) == size and cell.startswith(_OPENING) and cell.endswith(_CLOSING)
            )
            # A malformed cell is copied to each axis, where it is read as missing or refused.
            rows.append(parts if is_complete else [cell] * size)
        names += axis_names
        units += [table.units[column]] * size
        blocks.append(np.array(rows, TEXT))
    if len(blocks) == 1:
        return table
    return replace(table, names=tuple(names), units=tuple(units), cells=np.hstack(blocks))


def _split_vector(vector: str) -> list[str]:
    """Split a vector. With decimal commas, as in ``(0,12, 1,05)``, only ``", "`` separates."""
    inner = vector[1:-1].strip()
    if re.search(r"[\s;]", inner):
        return re.split(r"[,;]?\s+|;", inner)
    return inner.split(",")
