"""A saved table as a grid of text, whatever its encoding, separator or program."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS
from premov.readers.tables.delimited import text_rows
from premov.readers.tables.limits import check_limit
from premov.readers.tables.numbers import TEXT
from premov.readers.tables.xlsx import sheet_rows

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def read_cells(
    path: Path, separator: str | None = None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Trimmed cells [rows, columns] of the rows that hold any, their line numbers, and notes."""
    notes: list[str] = []
    try:
        check_limit(path, path.stat().st_size, MAX_BYTES, "bytes")
        if path.suffix.lower() == ".xlsx":
            rows = sheet_rows(path, notes)
        else:
            rows = text_rows(path, separator, notes)
        cells, lines = _grid(path, rows)
        return cells, lines, notes
    except OSError as error:
        raise PremovError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (csv.Error, UnicodeError) as error:
        raise PremovError(
            f"{path} is damaged, or is no text table ({error}). Export it again as CSV."
        ) from error


def _grid(path: Path, rows: Iterator[tuple[int, Sequence[str]]]) -> tuple[np.ndarray, np.ndarray]:
    """Rows are packed a block at a time, since Python's strings take far more memory."""
    blocks, lines, width = [], [], 0
    while chunk := list(islice(rows, 2000)):
        width = max(width, *(len(row) for _, row in chunk))
        lines += [line for line, _ in chunk]
        check_limit(path, width, MAX_COLUMNS, "columns")
        check_limit(path, width * len(lines), MAX_CELLS, "cells")
        block = np.array([[*row, *[""] * (width - len(row))] for _, row in chunk], TEXT)
        blocks.append(_unquoted(np.strings.strip(block)))
    cells, start = np.zeros((len(lines), width), TEXT), 0
    while blocks:
        block = blocks.pop(0)
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    filled = (cells != "").any(1)
    if not filled.any():
        raise PremovError(f"{path} is empty. Export it again.")
    if not filled.all():
        cells = cells[filled]
    return cells, np.array(lines)[filled]


def _unquoted(cells: np.ndarray) -> np.ndarray:
    """``'x'`` is x, but ``X'`` is the derivative of X."""
    bare = np.strings.strip(cells, "\"'")
    for cell in map(tuple, np.argwhere(np.strings.endswith(cells, "'"))):
        if re.fullmatch(r"[^'\"]*[A-Za-z]'+", cells[cell]):
            bare[cell] = cells[cell]
    return bare
