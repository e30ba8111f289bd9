"""CSV, TSV and other text tables, whatever their encoding and separator."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from premov.readers.tables.numbers import NUMERIC


def text_rows(
    path: Path, separator: str | None, notes: list[str]
) -> Iterator[tuple[int, Sequence[str]]]:
    """Each row with its line number. With no ``separator``, it is worked out."""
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
