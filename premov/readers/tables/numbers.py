"""Parsing numbers and timestamps in table cells, in the formats of any locale."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

TEXT = np.dtypes.StringDType()
# Anything that could be a number or a timestamp in some locale. Parsing decides whether it is one.
NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d([\d.,:'\s/T-]*\d)?\.?([eE][-+]?\d+|Z|\+\d\d:?\d\d)?")
VECTOR = re.compile(r"[(\[<]\s*[-+\u2212]?\d[-+\u2212\d.,;eE\s]*[)\]>]")  # (0.1, 2.0, 3.5)
_MISSING_CODES = [
    *("", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"),
]
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be about 1 or about 1000
_BELOW_THOUSAND = re.compile(r"[-+]?\d{1,3}")
_NO_GROUPING = "Save the table with no thousands separator, and with one decimal mark throughout."
# The pattern for each decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}

TICKS_PER_S = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
UNIX_S = (9e8, 4e9)  # the years 1998 to 2096


class CellError(Exception):
    """The cell at index ``row`` of a column cannot be parsed, because of ``cause``."""

    def __init__(self, row: int, cause: str, remedy: str = "Save plain numbers.") -> None:
        self.row, self.cause, self.remedy = row, cause, remedy


def is_missing(cells: np.ndarray) -> np.ndarray:
    """Return a mask of the cells that are empty or hold a missing-value code such as ``#N/A``."""
    lower = np.strings.lower(cells)
    return np.asarray(np.any([lower == word for word in _MISSING_CODES], axis=0))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells use unambiguously."""
    marks = set()
    for cell in cells:
        matching = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
        if len(matching) == 1 and not _AMBIGUOUS.fullmatch(cell):
            marks.add(matching[0])
    return marks


def sample_cells(cells: np.ndarray) -> list[str]:
    """Return about 5,000 of a table's cells, in whole rows from its start to its end."""
    return list(cells[:: 1 + cells.size // 5000].ravel().tolist())


def undecided_number(cells: np.ndarray) -> str | None:
    """Return a cell such as ``1.006``, if no other cell of the table shows the decimal mark."""
    sample = sample_cells(cells)
    undecided = next((cell for cell in sample if "." in cell and _AMBIGUOUS.fullmatch(cell)), None)
    return undecided if undecided and not decimal_marks(sample) else None


def parse_numbers(cells: np.ndarray, table_marks: set[str]) -> np.ndarray:
    """Parse a column as floats, with NaN for missing cells.

    ``table_marks`` are the decimal marks of the whole table. A mark is read as a thousands
    separator only if this column proves that it is one, or suggests so in a table that has the
    other decimal mark.
    """
    cells = np.where(is_missing(cells), np.array("nan", TEXT), cells)
    for mark, other_mark in (".,", ",."):
        if _looks_grouped(cells, mark, table_marks):
            if table_marks != {other_mark}:
                row = int((np.strings.find(cells, mark) >= 0).argmax())
                cause = f'is among whole numbers, so "{mark}" may mark decimals or thousands'
                raise CellError(row, cause, _NO_GROUPING)
            cells = np.strings.replace(cells, mark, "")
    values = None
    if "," not in table_marks:
        values = _parse_plain_floats(cells)
    if values is None:
        texts = [
            unicodedata.normalize("NFKC", cell).replace("\u2212", "-") for cell in cells.tolist()
        ]
        column_marks = decimal_marks(texts)
        values = np.array(
            [_parse_cell(i, text, column_marks, table_marks) for i, text in enumerate(texts)]
        )
    return np.where(np.isfinite(values), values, np.nan)


def is_unix_time(time_s: float) -> bool:
    """Tell whether a number of seconds is a plausible Unix timestamp."""
    return bool(UNIX_S[0] < time_s < UNIX_S[1])


def parse_times(texts: Iterable[str]) -> pd.Series:
    """Parse ISO timestamps as UTC, with NaT where invalid. A time of day is dated 1970-01-01."""
    import pandas as pd

    dated = [re.sub(r"^(?=\d+:)", "1970-01-01 ", text).replace(",", ".") for text in texts]
    return pd.to_datetime(pd.Series(dated), format="ISO8601", utc=True, errors="coerce")


def _looks_grouped(cells: np.ndarray, mark: str, table_marks: set[str]) -> bool:
    """Tell whether a column is like 992 and 1.006: whole below 1000, and otherwise ambiguous."""
    position = np.strings.find(cells, mark)
    has_mark = position >= 0
    if has_mark.all() or not has_mark.any():
        return False
    n_decimals = np.strings.str_len(cells) - position - 1
    if (n_decimals[has_mark] != 3).any():
        return False
    marked = set(cells[has_mark].tolist())
    unmarked = set(cells[~has_mark].tolist()) - {"nan", "0", "-0", "-1"}  # codes for a lost point
    if not unmarked or not all(map(_BELOW_THOUSAND.fullmatch, unmarked)):
        return False
    if not all(map(_AMBIGUOUS.fullmatch, marked)):
        return False
    largest_as_decimal = max(abs(int(cell[:-4])) for cell in marked) + 1
    is_out_of_scale = max(abs(int(cell)) for cell in unmarked) > 10 * largest_as_decimal
    if mark in table_marks:
        return is_out_of_scale and len(unmarked) > 1  # a single value may be a code, such as 999
    # A program that pads 1.01 to 1.010 would pad the whole numbers too.
    return is_out_of_scale or any(cell.endswith("0") for cell in marked)


def _parse_plain_floats(cells: np.ndarray) -> np.ndarray | None:
    """Take the fast path if every cell is in Python's float syntax. Otherwise return None."""
    if (np.strings.find(cells, "_") >= 0).any():  # Python would read the label 1_2 as 12
        return None
    try:
        return cells.astype(float)
    except ValueError:
        return None


def _parse_cell(row: int, text: str, column_marks: set[str], table_marks: set[str]) -> float:
    if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return np.nan
    if len(column_marks) > 1 and "," in text:
        raise CellError(row, "has a comma where other cells have a decimal point")
    mark = "," if column_marks == {","} else "."
    if not column_marks and _AMBIGUOUS.fullmatch(text):
        mark = text[-4]
        if (table_marks or {"."}) != {mark}:
            cause = f'is ambiguous: "{mark}" may mark decimals or thousands'
            raise CellError(row, cause, _NO_GROUPING)
    try:
        if _NUMBER_PATTERNS[mark].fullmatch(text):
            return float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))
    except ValueError:
        pass
    raise CellError(row, "is not a number")
