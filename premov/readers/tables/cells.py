"""Reading a text table or a workbook as a grid of strings, in any encoding and separator."""

import csv
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from premov.errors import PremovError
from premov.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS
from premov.readers.guards import check_limit
from premov.readers.tables.last_line import is_cut, may_be_cut
from premov.readers.tables.numbers import NUMERIC, TEXT, VECTOR, undecided_number

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
# Among all code pages, a table has too few words to tell Windows-1252 from its neighbours.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_MAX_MESS = 1.0  # the library's default suits prose, and rejects rows that are mostly punctuation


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
            encoding = _encoding(path, notes)
            separator = separator or _detect_separator(path, encoding)
            rows = _text_rows(path, encoding, separator, notes)
        cells, lines = _to_grid(path, rows)
        # Locales that separate cells by semicolons also group thousands by points.
        if separator == ";" and (number := undecided_number(cells)):
            notes.append(
                f"the point in {path.name}'s {number} is read as a decimal point; if it marks "
                "thousands, save the table with no thousands separator"
            )
        return cells, lines, notes
    except OSError as error:
        raise PremovError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (csv.Error, UnicodeError) as error:
        raise PremovError(
            f"{path} is damaged, or is no text table ({error}). Export it again as CSV."
        ) from error


def _encoding(path: Path, notes: list[str]) -> str:
    """Return the name of the file's encoding."""
    match = charset_normalizer.from_bytes(
        path.read_bytes(), cp_isolation=_ENCODINGS, threshold=_MAX_MESS
    ).best()
    if match is None:
        raise PremovError(
            f"{path} is damaged, or is no text in UTF-8, UTF-16 or Windows-1252. Export it again "
            "as CSV in UTF-8."
        )
    if match.encoding == "cp1252":
        notes.append(f"{path.name} is not UTF-8, and its text was read as Windows-1252")
    return match.encoding


def _text_rows(
    path: Path, encoding: str, separator: str, notes: list[str]
) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield each row with its line number."""
    with path.open(encoding=encoding) as file:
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
    previous: deque[str] = deque(maxlen=200)
    for line in lines:
        line = line.replace("\0", "").removeprefix("\ufeff")
        if not line.endswith("\n"):
            *above, last = _csv_reader([*previous, line], separator)
            if is_cut(last, above):
                notes.append(f"{path.name} ends within its last line, which is left out")
                return
            if may_be_cut(last, above):
                notes.append(
                    f"{path.name} ends in {last[-1].strip()} with no line break, and the numbers "
                    "above it are longer; if the file was cut off, delete its last line"
                )
        yield line
        if line.strip():
            previous.append(line)


def _csv_reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _detect_separator(path: Path, encoding: str) -> str:
    """Choose the separator that gives the largest share of numeric cells, in several columns."""
    with path.open(encoding=encoding) as file:
        lines = file.read(2**18).split("\n")[:400]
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
