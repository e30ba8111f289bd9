"""CSV, TSV and other text tables, whatever their encoding and separator."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from premov.readers.tables.numbers import NUMERIC, VECTOR


def text_rows(
    path: Path, separator: str | None, notes: list[str]
) -> Iterator[tuple[int, Sequence[str]]]:
    """Each row with its line number. With no ``separator``, it is worked out."""
    with path.open(encoding=_encoding(path, notes), errors="replace") as file:
        separator = separator or _separator(file.read(2**18).split("\n")[:400])
        file.seek(0)
        reader = _reader(_whole_lines(file, separator, path, notes), separator)
        line = 1
        for row in reader:
            if reader.line_num > line + 1 and any(separator in cell for cell in row):
                raise csv.Error(f"a quotation mark in line {line} swallows the next lines")
            yield line, row
            line = reader.line_num + 1


def _whole_lines(
    lines: Iterable[str], separator: str, path: Path, notes: list[str]
) -> Iterator[str]:
    """All but a last line in which the file breaks off: its 12 could be the start of 125.5."""
    before: deque[str] = deque(maxlen=100)
    for line in lines:
        line = line.replace("\0", "")
        if line.endswith("\n") or not _is_cut(line, before, separator):
            yield line
        else:
            notes.append(f"{path.name} ends within its last line, which is left out")
        if line.strip():
            before.append(line)


def _is_cut(line: str, before: Iterable[str], separator: str) -> bool:
    """Whether it has fewer cells than the lines before it, or fewer digits in its last."""
    *above, last = _reader([*before, line], separator)
    rows = list(takewhile(lambda row: _is_data(row, len(above[-1])), reversed(above)))
    if not rows or not any(last):
        return False
    if len(last) != len(rows[0]):
        return len(last) < len(rows[0])
    endings = [row[-1].strip() for row in rows]
    if all(cell.endswith(")") for cell in endings):  # vectors
        return not last[-1].strip().endswith(")")
    if not all(NUMERIC.fullmatch(cell) for cell in endings):
        return False
    if all(re.search(r"[.,]", cell) for cell in endings):
        return _decimals(last[-1]) < min(map(_decimals, endings))
    return len(last[-1].strip()) < min(map(len, endings))


def _is_data(row: list[str], width: int) -> bool:
    return len(row) == width and any(NUMERIC.fullmatch(cell.strip()) for cell in row)


def _decimals(number: str) -> int:
    match = re.search(r"[.,](\S*)", number)
    return len(match[1]) if match else 0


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
        numbers = sum(bool(not c or NUMERIC.fullmatch(c) or VECTOR.fullmatch(c)) for c in cells)
        return (numbers + 0.1) / len(cells) if 2 * len(rows) > len(lines) else 0

    # Commas and spaces also occur within numbers, so they must win clearly.
    weights = {"\t": 4, ";": 4, "|": 2, ",": 1, " ": 0.3}
    return max(weights, key=lambda separator: weights[separator] * score(separator))
