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

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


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


def parse_numbers(cells: np.ndarray, table_marks: set[str]) -> np.ndarray:
    """Parse a column as floats, with NaN for missing cells.

    ``table_marks`` are the decimal marks of the whole table. A mark is read as a thousands
    separator only if this column itself proves that it is one.
    """
    cells = np.where(is_missing(cells), np.array("nan", TEXT), cells)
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
            raise CellError(row, f'is ambiguous: "{mark}" may mark decimals or thousands')
    try:
        if _NUMBER_PATTERNS[mark].fullmatch(text):
            return float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))
    except ValueError:
        pass
    raise CellError(row, "is not a number")
