"""Numbers as people and programs in different countries write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

TEXT = np.dtypes.StringDType()
# Whatever could be a number or a time, in any country. Whether it is one is decided later.
NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d([\d.,:'\s/T-]*\d)?\.?([eE][-+]?\d+|Z|\+\d\d:?\d\d)?")
VECTOR = re.compile(r"[(\[<]\s*[-+\u2212]?\d[-+\u2212\d.,;eE\s]*[)\]>]")  # (0.1, 2.0, 3.5)
_MISSING = [
    *("", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"),
]
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be about 1 or about 1000
# A number with each decimal mark. The other one, a space or an apostrophe may group thousands.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}


class CellError(Exception):
    """The cell at ``row`` cannot be read, for the reason ``cause``."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


def is_missing(cells: np.ndarray) -> np.ndarray:
    lower = np.strings.lower(cells)
    return np.asarray(np.any([lower == word for word in _MISSING], axis=0))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    marks = set()
    for cell in cells:
        fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
        if len(fits) == 1 and not _AMBIGUOUS.fullmatch(cell):
            marks.add(fits[0])
    return marks


def parse_numbers(cells: np.ndarray, table_marks: set[str]) -> np.ndarray:
    """Floats, NaN where missing. A mark groups thousands only if this column itself proves it."""
    cells = np.where(is_missing(cells), np.array("nan", TEXT), cells)
    values = None
    if "," not in table_marks:
        values = _plain_numbers(cells)
    if values is None:
        texts = [unicodedata.normalize("NFKC", c).replace("\u2212", "-") for c in cells.tolist()]
        marks = decimal_marks(texts)
        values = np.array([_number(i, text, marks, table_marks) for i, text in enumerate(texts)])
    return np.where(np.isfinite(values), values, np.nan)


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, or None unless every cell is written as Python writes a number."""
    if (np.strings.find(cells, "_") >= 0).any():  # Python would read the label 1_2 as 12
        return None
    try:
        return cells.astype(float)
    except ValueError:
        return None


def _number(row: int, text: str, marks: set[str], table_marks: set[str]) -> float:
    if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return np.nan
    if len(marks) > 1 and "," in text:
        raise CellError(row, "has a comma where other cells have a decimal point")
    mark = "," if marks == {","} else "."
    if not marks and _AMBIGUOUS.fullmatch(text):
        mark = text[-4]
        if (table_marks or {"."}) != {mark}:
            raise CellError(row, f'is ambiguous: "{mark}" may mark decimals or thousands')
    try:
        if _FORMS[mark].fullmatch(text):
            return float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))
    except ValueError:
        pass
    raise CellError(row, "is not a number")
