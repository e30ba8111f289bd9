"""Cells that hold a whole vector, like Unity's ``(0.12, 1.05, 0.30)``."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.numbers import NUMERIC, TEXT, VECTOR
from premov.readers.tables.table import Table

_OPENING, _CLOSING = ("(", "[", "<"), (")", "]", ">")


def rejoin_vectors(cells: np.ndarray) -> np.ndarray:
    """Mend a CSV whose vectors have no quotation marks, and so were split at their commas."""
    opens = [
        any(cell.startswith(_OPENING) and NUMERIC.fullmatch(cell[1:]) for cell in row)
        for row in cells[:: 1 + len(cells) // 200].tolist()
    ]
    if not any(opens):
        return cells
    rows = cells.tolist()
    joined = [_rejoin(row) for row in rows]
    first = next((i for i, row in enumerate(rows) if joined[i] != row), 0)
    if not first:
        return cells
    n_names = max(sum(map(bool, row)) for row in rows[:first])
    if n_names >= sum(map(bool, rows[first])):  # the header names each axis
        return np.array([[cell.strip("([<>])") for cell in row] for row in rows], TEXT)
    return np.array(joined, TEXT)


def _rejoin(row: list[str]) -> list[str]:
    """The row with each vector in one cell, filled up to its old length."""
    joined: list[str] = []
    is_open = False
    for cell in row:
        if is_open and cell:
            joined[-1] += ", " + cell
        else:
            joined.append(cell)
        is_open = joined[-1].startswith(_OPENING) and not joined[-1].endswith(_CLOSING)
    return joined + [""] * (len(row) - len(joined))


def with_vector_axes(table: Table) -> Table:
    """A column ``Hand`` of vectors also gives the columns ``Hand X``, ``Hand Y`` and ``Hand Z``."""
    names, units, blocks = list(table.names), list(table.units), [table.cells]
    taken = {name_key(split_unit(name)[0]) for name in names}
    for column, name in enumerate(table.names):
        sample = [cell for cell in table.cells[:: 1 + len(table.cells) // 200, column] if cell]
        sizes = Counter(len(_split(cell)) for cell in sample if VECTOR.fullmatch(cell))
        if 2 * sizes.total() <= len(sample):
            continue
        size = sizes.most_common(1)[0][0]
        axis_names = [f"{split_unit(name)[0]} {axis}" for axis in "XYZW"[:size]]
        if not 2 <= size <= 4 or taken & set(map(name_key, axis_names)):
            continue
        rows = []
        for cell in table.cells[:, column].tolist():
            parts = _split(cell)
            is_whole = len(parts) == size and cell.startswith(_OPENING) and cell.endswith(_CLOSING)
            rows.append(parts if is_whole else [cell] * size)  # to be read as missing, or refused
        names += axis_names
        units += [table.units[column]] * size
        blocks.append(np.array(rows, TEXT))
    if len(blocks) == 1:
        return table
    return replace(table, names=tuple(names), units=tuple(units), cells=np.hstack(blocks))


def _split(vector: str) -> list[str]:
    """With decimal commas, as in ``(0,12, 1,05)``, only a comma before a space separates."""
    inner = vector[1:-1].strip()
    if re.search(r"[\s;]", inner):
        return re.split(r"[,;]?\s+|;", inner)
    return inner.split(",")
