"""Columns with names and units, read as numbers or as labels."""

from dataclasses import dataclass, replace

import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.numbers import TEXT, CellError, decimal_marks, is_missing, parse_numbers


@dataclass(frozen=True, eq=False)
class Table:
    """``cells`` [rows, columns] hold text or numbers, and ``lines`` place each row in the file.

    Each of ``aliases`` is a further row of names. ``events`` are a time, in seconds on the table's
    own clock, and a name.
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

    def find(self, name: str) -> int | None:
        """The column called so, with or without its unit and a prefix like ``Subject:``."""
        if self.names.count(name) == 1:
            return self.names.index(name)
        bare = [split_unit(other)[0] for other in self.names]
        with_unit = [b + unit for b, unit in zip(bare, self.units, strict=True)]
        unprefixed = [[n.rpartition(":")[2] for n in names] for names in (self.names, bare)]
        for names in (self.names, bare, with_unit, *unprefixed, *self.aliases):
            found = [i for i, other in enumerate(names) if name_key(other) == name_key(name)]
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

    def rows(self, keep: np.ndarray | slice) -> "Table":
        return replace(self, cells=self.cells[keep], lines=self.lines[keep])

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
