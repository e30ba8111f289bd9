"""Reading a text table or a workbook as a grid of strings, in any encoding and separator."""

import csv
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from premov.errors import PremovError
from premov.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS
from premov.readers.guards import check_limit
from premov.readers.tables.numbers import NUMERIC, TEXT, VECTOR

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def read_cells(
    path: Path, separator: str | None = None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Read a table's non-empty rows.

    Returns the stripped cells [rows, columns], the line number of each row, and notes.
    """
    notes: list[str] = []
    try:
        check_limit(path, path.stat().st_size, MAX_BYTES, "bytes")
        if path.suffix.lower() == ".xlsx":
            rows = _sheet_rows(path, notes)
        else:
            rows = _text_rows(path, separator, notes)
        cells, lines = _to_grid(path, rows)
        return cells, lines, notes
    except OSError as error:
        raise PremovError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (csv.Error, UnicodeError) as error:
        raise PremovError(
            f"{path} is damaged, or is no text table ({error}). Export it again as CSV."
        ) from error


def _text_rows(
    path: Path, separator: str | None, notes: list[str]
) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield each row with its line number. Detect the ``separator`` if it is None."""
    with path.open(encoding=_detect_encoding(path, notes), errors="replace") as file:
        separator = separator or _detect_separator(file.read(2**18).split("\n")[:400])
        file.seek(0)
        reader = _csv_reader(_complete_lines(file, separator, path, notes), separator)
        line = 1
        for row in reader:
            if reader.line_num > line + 1 and any(separator in cell for cell in row):
                raise csv.Error(f"a quotation mark in line {line} swallows the next lines")
            yield line, row
            line = reader.line_num + 1


def _complete_lines(
    lines: Iterable[str], separator: str, path: Path, notes: list[str]
) -> Iterator[str]:
    """Yield all lines but a truncated last one, whose 12 could be the start of 125.5."""
    previous: deque[str] = deque(maxlen=100)
    for line in lines:
        line = line.replace("\0", "")
        if line.endswith("\n") or not _is_truncated(line, previous, separator):
            yield line
        else:
            notes.append(f"{path.name} ends within its last line, which is left out")
        if line.strip():
            previous.append(line)


def _is_truncated(line: str, previous: Iterable[str], separator: str) -> bool:
    """Tell whether ``line`` has fewer cells than the previous lines, or a shorter last number."""
    *above, last = _csv_reader([*previous, line], separator)
    rows = list(takewhile(lambda row: _is_data_row(row, len(above[-1])), reversed(above)))
    if not rows or not any(last):
        return False
    if len(last) != len(rows[0]):
        return len(last) < len(rows[0])
    last_cells = [row[-1].strip() for row in rows]
    if all(cell.endswith(")") for cell in last_cells):  # vectors
        return not last[-1].strip().endswith(")")
    if not all(NUMERIC.fullmatch(cell) for cell in last_cells):
        return False
    if all(re.search(r"[.,]", cell) for cell in last_cells):
        return _count_decimals(last[-1]) < min(map(_count_decimals, last_cells))
    return len(last[-1].strip()) < min(map(len, last_cells))


def _is_data_row(row: list[str], width: int) -> bool:
    return len(row) == width and any(NUMERIC.fullmatch(cell.strip()) for cell in row)


def _count_decimals(number: str) -> int:
    match = re.search(r"[.,](\S*)", number)
    return len(match[1]) if match else 0


def _csv_reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _detect_encoding(path: Path, notes: list[str]) -> str:
    """Detect the encoding from a byte order mark, the pattern of zero bytes, or trial decoding."""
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


def _detect_separator(lines: list[str]) -> str:
    """Choose the separator that gives the largest share of numeric cells, in several columns."""
    lines = [line for line in lines if re.search(r"\w", line)]
    lines = lines[len(lines) // 2 :][-20:]

    def score(separator: str) -> float:
        rows = [row for row in _csv_reader(lines, separator) if len(row) > 1]
        cells = [cell.strip() for row in rows for cell in row]
        n_numeric = sum(
            bool(not cell or NUMERIC.fullmatch(cell) or VECTOR.fullmatch(cell)) for cell in cells
        )
        return (n_numeric + 0.1) / len(cells) if 2 * len(rows) > len(lines) else 0

    # Commas and spaces also occur within numbers, so they must win by a wide margin.
    weights = {"\t": 4, ";": 4, "|": 2, ",": 1, " ": 0.3}
    return max(weights, key=lambda separator: weights[separator] * score(separator))


def _sheet_rows(path: Path, notes: list[str]) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield each row of the workbook's fullest sheet as strings, with its line number."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            n_bytes = sum(member.file_size for member in archive.infolist())
            check_limit(path, n_bytes, MAX_BYTES, "bytes unpacked")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns about cell styles
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state a wrong size
            heads = [list(islice(sheet.values, 200)) for sheet in sheets]
            row_counts = [
                sum(any(cell is not None for cell in row) for row in head) for head in heads
            ]
            sheet = sheets[row_counts.index(max(row_counts))]
            if sum(map(bool, row_counts)) > 1:
                notes.append(f"{path.name} has several sheets, and {sheet.title} was read")
            for line, row in enumerate(sheet.values, 1):
                check_limit(path, line, 2**20, "rows")
                yield line, ["" if cell is None else str(cell) for cell in row]
    except (PremovError, OSError):
        raise
    except Exception as error:  # openpyxl raises many exception types
        raise PremovError(
            f"{path} is damaged, or is no xlsx workbook ({error}). Save it again, or as CSV."
        ) from error


def _to_grid(
    path: Path, rows: Iterator[tuple[int, Sequence[str]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Pack the rows into an array block by block, since Python strings take far more memory."""
    blocks, lines, width = [], [], 0
    while chunk := list(islice(rows, 2000)):
        width = max(width, *(len(row) for _, row in chunk))
        lines += [line for line, _ in chunk]
        check_limit(path, width, MAX_COLUMNS, "columns")
        check_limit(path, width * len(lines), MAX_CELLS, "cells")
        block = np.array([[*row, *[""] * (width - len(row))] for _, row in chunk], TEXT)
        blocks.append(_strip_quotes(np.strings.strip(block)))
    cells, start = np.zeros((len(lines), width), TEXT), 0
    while blocks:
        block = blocks.pop(0)
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    has_content = (cells != "").any(1)
    if not has_content.any():
        raise PremovError(f"{path} is empty. Export it again.")
    if not has_content.all():
        cells = cells[has_content]
    return cells, np.array(lines)[has_content]


def _strip_quotes(cells: np.ndarray) -> np.ndarray:
    """Strip quotation marks, but keep a prime: ``'x'`` is x, and ``X'`` is the derivative of X."""
    bare = np.strings.strip(cells, "\"'")
    for cell in map(tuple, np.argwhere(np.strings.endswith(cells, "'"))):
        if re.fullmatch(r"[^'\"]*[A-Za-z]'+", cells[cell]):
            bare[cell] = cells[cell]
    return bare
