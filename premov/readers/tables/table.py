"""A table of named columns with units, which can be read as numbers or as labels."""

from dataclasses import dataclass, replace

import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.numbers import (
    TEXT,
    CellError,
    decimal_marks,
    is_missing,
    parse_numbers,
    sample_cells,
)


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns from a file or a stream.

    Attributes:
        cells: Strings or numbers [rows, columns].
        lines: Each row's line number in the file, for messages.
        frame_hz: The frame rate that the header states.
        aliases: Alternative names, each tuple with one name per column.
        events: The time, in seconds on the table's clock, and the name of each event.
        untimed_notes: Those of ``notes`` that count rows dropped for a missing or repeated time.
    """

    source: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    frame_hz: float | None = None
    notes: tuple[str, ...] = ()
    aliases: tuple[tuple[str, ...], ...] = ()
    events: tuple[tuple[float, str], ...] = ()
    untimed_notes: tuple[str, ...] = ()

    def find(self, name: str) -> int | None:
        """Find a column's index, with or without its unit and a prefix like ``Subject:``."""
        if self.names.count(name) == 1:
            return self.names.index(name)
        bare = [split_unit(other)[0] for other in self.names]
        with_unit = [bare_name + unit for bare_name, unit in zip(bare, self.units, strict=True)]
        unprefixed = [[other.rpartition(":")[2] for other in names] for names in (self.names, bare)]
        uncounted = [other.removesuffix("_n") for other in self.names]  # frame_n is the frame
        for names in (self.names, bare, with_unit, *unprefixed, *self.aliases, uncounted):
            matches = [i for i, other in enumerate(names) if name_key(other) == name_key(name)]
            if len(matches) > 1:
                candidates = " and ".join(f'"{self.names[i]}"' for i in matches[:3])
                raise PremovError(
                    f"In {self.source}, {candidates} could each be column {name}. "
                    "Give the full name, or rename one."
                )
            if matches:
                return matches[0]
        return None

    def index(self, name: str, key: str) -> int:
        """Find a column's index, or raise an error that tells the user to correct ``key``."""
        if (column := self.find(name)) is None:
            raise PremovError(
                f"{self.source} has no column {name}. Set {key} from: {listing(self.names)}."
            )
        return column

    def rows(self, keep: np.ndarray | slice) -> "Table":
        """Select rows by mask, indices or slice."""
        return replace(self, cells=self.cells[keep], lines=self.lines[keep])

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as floats [rows], with NaN for missing cells."""
        if self.cells.dtype != TEXT:
            return self.cells[:, column].astype(float)
        try:
            return parse_numbers(self.cells[:, column], decimal_marks(sample_cells(self.cells)))
        except CellError as error:
            raise self.cell_error(error.row, column, error.cause, error.remedy) from None

    def labels(self, column: int) -> np.ndarray:
        """Return a column as strings [rows], empty where missing. ``1.0`` and ``1`` are equal."""
        try:
            texts = [f"{value:.15g}" for value in self.numbers(column)]
            return np.array(["" if text == "nan" else text for text in texts], TEXT)
        except PremovError:
            cells = self.cells[:, column]
            return np.where(is_missing(cells), np.array("", TEXT), cells)

    def cell_error(self, row: int, column: int, cause: str, remedy: str) -> PremovError:
        """Build an error that names a cell's file, line and column."""
        return PremovError(
            f"{self.source}, line {self.lines[row]}, column {self.names[column]}: "
            f'"{str(self.cells[row, column])[:40]}" {cause}. {remedy}'
        )
