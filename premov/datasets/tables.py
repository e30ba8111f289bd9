"""A tracker's table: its header, its columns with their units, and its times."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from premov.datasets.numbers import CellError, decimal_marks, is_missing, parse_numbers
from premov.datasets.table_files import NUMERIC, TEXT, read_cells
from premov.errors import PremovError
from premov.notes import listing

_UNIT_WORDS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "μs usec micros microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "mm": "millimeters millimetres",
    "m": "meters metres",
    "deg": "° degrees",
    "px": "pix pixels",
    **dict.fromkeys(("cm", "rad", "N", "V", "mV", "m/s", "cm/s", "mm/s"), ""),
}
_UNITS = {w.casefold(): unit for unit, words in _UNIT_WORDS.items() for w in [unit, *words.split()]}
_VICON_SECTIONS = ("trajectories", "model outputs", "segments", "joints", "devices", "events")


def spelling(name: str) -> str:
    """The form in which names of columns, events and classes are compared."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(header: str) -> tuple[str, str]:
    """``x (mm)``, ``x_mm`` and ``X in mm`` are the name x and the unit mm."""
    if match := re.fullmatch(r"(.*?)[\s_]*[(\[]\s*(?:in )?(.*?)\s*[)\]]", header):
        return match[1], _UNITS.get(match[2].casefold(), match[2])
    for pattern in (
        r"(.+?)(?i:[\s_]in)?[\s_./-]+(\S+?)",
        r"(.+)[\s_](\S+)",
        r"(.*[a-z])([A-Z]\w+)",
    ):
        if (match := re.fullmatch(pattern, header)) and match[2].casefold() in _UNITS:
            return match[1], _UNITS[match[2].casefold()]
    return header, ""


@dataclass(frozen=True, eq=False)
class Table:
    """``cells`` [rows, columns] hold text or numbers, and ``lines`` place each row in the file."""

    source: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    frame_hz: float | None = None
    notes: tuple[str, ...] = ()

    def find(self, name: str) -> int | None:
        """The column called so, with or without its unit and a prefix like ``Subject:``."""
        if self.names.count(name) == 1:
            return self.names.index(name)
        bare = [split_unit(other)[0] for other in self.names]
        with_unit = [b + unit for b, unit in zip(bare, self.units, strict=True)]
        unprefixed = [[n.rpartition(":")[2] for n in names] for names in (self.names, bare)]
        for names in (self.names, bare, with_unit, *unprefixed):
            found = [i for i, other in enumerate(names) if spelling(other) == spelling(name)]
            if len(found) > 1:
                twins = " and ".join(f'"{self.names[i]}"' for i in found[:3])
                raise PremovError(
                    f"In {self.source}, {twins} could each be column {name}. "
                    "Give the full name, or rename one."
                )
            if found:
                return found[0]
        return None

    def index(self, name: str, key: str) -> int:
        if (column := self.find(name)) is None:
            raise PremovError(
                f"{self.source} has no column {name}. Set {key} from: {listing(self.names)}."
            )
        return column

    def numbers(self, column: int) -> np.ndarray:
        """Floats [rows], NaN where a cell is missing."""
        if self.cells.dtype != TEXT:
            return self.cells[:, column].astype(float)
        sample = self.cells[:: 1 + self.cells.size // 5000].ravel().tolist()
        try:
            return parse_numbers(self.cells[:, column], decimal_marks(sample))
        except CellError as error:
            raise self.fault(error.row, column, error.cause, "Save plain numbers.") from None

    def labels(self, column: int) -> np.ndarray:
        """Text [rows], empty where a cell is missing. ``1.0`` and ``1`` are one label."""
        try:
            texts = [f"{value:.15g}" for value in self.numbers(column)]
            return np.array(["" if text == "nan" else text for text in texts], TEXT)
        except PremovError:
            cells = self.cells[:, column]
            return np.where(is_missing(cells), np.array("", TEXT), cells)

    def fault(self, row: int, column: int, cause: str, remedy: str) -> PremovError:
        return PremovError(
            f"{self.source}, line {self.lines[row]}, column {self.names[column]}: "
            f'"{str(self.cells[row, column])[:40]}" {cause}. {remedy}'
        )


def read_table(path: Path) -> Table:
    """CSV, TSV, text or xlsx, with any title rows, and rows of groups and units at the header."""
    cells, lines, notes = read_cells(path)
    cells, lines, frame_hz = _vicon_section(cells, lines)
    start = _first_data_row(cells[:300])
    if not 0 < start < len(cells):
        lack = "rows of numbers below its header" if start else "header above its numbers"
        raise PremovError(f"{path} has no {lack}. Save it with a row of names, like time_s,x,y,z.")
    head = [[unicodedata.normalize("NFKC", c) for c in row] for row in cells[:start].tolist()]
    names, units = _header(head, grouped=frame_hz is not None)
    cells, lines = cells[start:], lines[start:]
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if (surplus := (cells[:, width:] != "").any(1)).any():
        raise PremovError(
            f"{path}, line {lines[surplus.argmax()]} has more cells than the header has names "
            f"({width}). Name every column; with decimal commas, separate them by semicolons."
        )
    return Table(
        str(path), tuple(names[:width]), tuple(units[:width]), cells[:, :width], lines, frame_hz,
        tuple(notes),
    )  # fmt: skip


def _vicon_section(
    cells: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Vicon stacks sections, each under its title and its rate. Trajectories are preferred."""
    first = np.strings.lower(cells[:, 0])
    titles = [int(row) for title in _VICON_SECTIONS for row in np.flatnonzero(first == title)]
    for row in titles:
        rate = "".join(cells[row + 1 : row + 2].ravel().tolist()).replace(",", ".")
        if re.fullmatch(r"[1-9]\d*(\.\d+)?", rate) and (cells[row, 1:] == "").all():
            rows = slice(row + 2, min((r for r in titles if r > row), default=None))
            return cells[rows], lines[rows], float(rate)
    return cells, lines, None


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
    known = [unit.casefold() in _UNITS for unit in stated if unit]
    is_units = 2 * sum(known) > len(known) or all(c[:1] in "([" for c in names)
    if rows and is_units and sum(map(bool, rows[-1])) >= len(known):
        names = rows.pop()
    else:
        stated = [""] * len(names)
    names[0] = names[0].lstrip("#% ")
    units = [
        _UNITS.get(unit.casefold(), unit) or split_unit(name)[1]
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
