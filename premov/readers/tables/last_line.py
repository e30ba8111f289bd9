"""Telling whether a table's last line, which has no line break, was cut off.

Many programs write no final line break, and a whole number may be shorter than those above it. So
a line counts as cut only if it breaks a format that the rows above it prove.
"""

import re
from itertools import takewhile

from premov.readers.tables.numbers import NUMERIC

_NUMBER_START = re.compile(r"[-+]?(\d[\d.,:\s/T-]*([eE][-+]?\d*)?)?")
_PADDED = re.compile(r".*[.,]\d*0([eE][-+]?\d+)?")  # 0.250, which a free format writes as 0.25
_TIMESTAMP = re.compile(r"\d{10,}")

Row = list[str]


def is_cut(last: Row, above: list[Row]) -> bool:
    """Tell whether ``last`` lacks cells, a closing bracket, or digits of a fixed format."""
    rows = _data_rows(above)
    if not rows or not any(last):
        return False
    if len(last) < min(map(len, rows)):
        return True
    cell, column = _last_column(last, rows)
    is_lost_point = not "".join(last[-2:]).strip()  # a cut leaves only one empty cell
    if not column or is_lost_point:
        return False
    if all(other.endswith(")") for other in column):
        return not cell.endswith(")") and not cell.isalpha()
    if not _NUMBER_START.fullmatch(cell) or not all(map(NUMERIC.fullmatch, column)):
        return False
    if cell and not NUMERIC.fullmatch(cell):
        return True
    if all(map(_TIMESTAMP.fullmatch, column)):
        return len(cell) < min(map(len, column))
    return _count_decimals(cell) < _fixed_decimals(column, rows)


def may_be_cut(last: Row, above: list[Row]) -> bool:
    """Tell whether ``last`` ends in a number that is shorter than all those above it."""
    cell, column = _last_column(last, _data_rows(above))
    if not column or not all(map(NUMERIC.fullmatch, [cell, *column])):
        return False
    return len(cell.lstrip("-")) < min(len(other.lstrip("-")) for other in column)


def _data_rows(rows: list[Row]) -> list[Row]:
    """Return the rows below the header, last first, with their cells stripped."""
    stripped = ([cell.strip() for cell in row] for row in reversed(rows))
    return list(takewhile(lambda row: any(map(NUMERIC.fullmatch, row)), stripped))


def _last_column(last: Row, rows: list[Row]) -> tuple[str, list[str]]:
    """Return the line's last cell, and the cells above it. Compare a number with numbers only."""
    if not last:
        return "", []
    cell = last[-1].strip()
    column = [row[len(last) - 1] for row in rows if len(row) >= len(last)]
    if any(map(str.isdecimal, cell)):
        column = [other for other in column if any(map(str.isdecimal, other))]
    return cell, column


def _fixed_decimals(column: list[str], rows: list[Row]) -> int:
    """Return the number of decimals to which ``column`` is padded, or 0 if its format is free."""
    n_decimals, *others = set(map(_count_decimals, column))
    is_padded = any(
        _count_decimals(cell) == n_decimals and _PADDED.fullmatch(cell)
        for row in rows
        for cell in row
    )
    return n_decimals if is_padded and not others else 0


def _count_decimals(number: str) -> int:
    match = re.search(r"[.,](\S*)", number)
    return len(match[1]) if match else 0
