"""A saved table as a grid of text, whatever its encoding, separator or program."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from premov.errors import PremovError

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
MAX_BYTES = 2 * 10**9
MAX_CELLS = 200_000_000
MAX_COLUMNS = 16_384
TEXT = np.dtypes.StringDType()
# Whatever could be a number or a time, in any country. Whether it is one is decided later.
NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d([\d.,:'\s/T-]*\d)?\.?([eE][-+]?\d+|Z|\+\d\d:?\d\d)?")

Rows = Iterator[tuple[int, Sequence[str]]]


def read_cells(
    path: Path, separator: str | None = None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Trimmed cells [rows, columns] of the rows that hold any, their line numbers, and notes."""
    notes: list[str] = []
    try:
        _limit(path, path.stat().st_size, MAX_BYTES, "bytes")
        is_workbook = path.suffix.lower() == ".xlsx"
        rows = _sheet_rows(path, notes) if is_workbook else _text_rows(path, separator, notes)
        return *_grid(path, rows), notes
    except OSError as error:
        raise PremovError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (csv.Error, UnicodeError) as error:
        raise PremovError(
            f"{path} is damaged, or is no text table ({error}). Export it again as CSV."
        ) from error


def _limit(path: Path, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise PremovError(f"{path} has more than {limit:,} {what}. Export a smaller table.")


def _grid(path: Path, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    blocks, lines, width = [], [], 0
    while chunk := list(islice(rows, 2000)):
        width = max(width, *(len(row) for _, row in chunk))
        lines += [line for line, _ in chunk]
        _limit(path, width, MAX_COLUMNS, "columns")
        _limit(path, width * len(lines), MAX_CELLS, "cells")
        block = np.array([[*row, *[""] * (width - len(row))] for _, row in chunk], TEXT)
        blocks.append(np.strings.strip(np.strings.strip(block), "\"'"))
    cells, start = np.zeros((len(lines), width), TEXT), 0
    while blocks:
        block = blocks.pop(0)
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    filled = (cells != "").any(1)
    if not filled.any():
        raise PremovError(f"{path} is empty. Export it again.")
    return cells if filled.all() else cells[filled], np.array(lines)[filled]


def _text_rows(path: Path, separator: str | None, notes: list[str]) -> Rows:
    with path.open(encoding=_encoding(path, notes), errors="replace") as file:
        separator = separator or _separator(file.read(2**18).split("\n")[:400])
        file.seek(0)
        reader = _reader((line.replace("\0", "") for line in file), separator)
        line = 1
        for row in reader:
            if reader.line_num > line + 1 and any(separator in cell for cell in row):
                raise csv.Error(f"a quotation mark in line {line} swallows the next lines")
            yield line, row
            line = reader.line_num + 1


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 and not head[low::2].count(0):
            return encoding
    if head.startswith((b"PK\3\4", b"\xd0\xcf")) or head.count(0) > len(head) / 20 + 4:
        raise csv.Error("it holds binary data")
    try:
        with path.open(encoding="utf-8") as text:
            while text.read(2**20):
                pass
    except UnicodeDecodeError:
        notes.append(f"{path.name} is not UTF-8, and its text was read as Windows-1252")
        return "cp1252"
    return "utf-8-sig"


def _separator(lines: list[str]) -> str:
    """The one that leaves the largest share of numbers, in more than one column."""
    lines = [line for line in lines if re.search(r"\w", line)]
    lines = lines[len(lines) // 2 :][-20:]

    def score(separator: str) -> float:
        rows = [row for row in _reader(lines, separator) if len(row) > 1]
        cells = [cell.strip() for row in rows for cell in row]
        numbers = sum(not cell or bool(NUMERIC.fullmatch(cell)) for cell in cells)
        return (numbers + 0.1) / len(cells) if 2 * len(rows) > len(lines) else 0

    # Commas and spaces also occur within numbers, so they must win clearly.
    weights = {"\t": 4, ";": 4, "|": 2, ",": 1, " ": 0.3}
    return max(weights, key=lambda separator: weights[separator] * score(separator))


def _sheet_rows(path: Path, notes: list[str]) -> Rows:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            _limit(path, sum(i.file_size for i in archive.infolist()), MAX_BYTES, "bytes unpacked")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state a wrong size
            heads = [list(islice(sheet.values, 200)) for sheet in sheets]
            sizes = [sum(any(cell is not None for cell in row) for row in head) for head in heads]
            sheet = sheets[sizes.index(max(sizes))]
            if sum(map(bool, sizes)) > 1:
                notes.append(f"{path.name} has several sheets, and {sheet.title} was read")
            for line, row in enumerate(sheet.values, 1):
                _limit(path, line, 2**20, "rows")
                yield line, ["" if cell is None else str(cell) for cell in row]
    except (PremovError, OSError):
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise PremovError(
            f"{path} is damaged, or is no xlsx workbook ({error}). Save it again, or as CSV."
        ) from error
