"""Qualisys Track Manager's TSV of markers, whose header is a list of keys and values."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.readers.tables.numbers import TEXT
from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import damaged, frame_rate, named_table, row_starting

_KEY = re.compile(r"EVENT|[A-Z]+(_[A-Z]+)+")  # of the header's rows below the markers' names


def parse_qualisys(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table | None:
    """Columns are called like ``Wrist X``. None if this is not Qualisys's export of markers."""
    if cells.shape[1] < 2 or cells[0, 0].upper() not in ("NO_OF_FRAMES", "FILE_VERSION"):
        return None
    stated = {key.upper(): value for key, value in cells[:100, :2].tolist()}
    if stated.get("DATA_INCLUDED", "3D").upper() != "3D":
        return None
    row = row_starting(path, cells, "MARKER_NAMES", "Qualisys")
    rate = frame_rate(path, "Qualisys", stated.get("FREQUENCY", ""))
    markers = [name for name in cells[row, 1:].tolist() if name]
    start = row + 1
    while start < len(cells) and _KEY.fullmatch(cells[start, 0]):
        start += 1
    has_names = start < len(cells) and cells[start, 0].lower().endswith(("frame", " x"))
    if has_names:
        start += 1
    if start == len(cells):
        raise damaged(path, "Qualisys", "it has no rows below its header")

    # The row of column names and the columns of frame and time can each be switched off.
    names = [f"{marker} {axis}" for marker in markers for axis in "XYZ"]
    above = [name for name in cells[start - 1].tolist() if name]
    cells, lines = np.strings.replace(cells[start:], ",", "."), lines[start:]  # never thousands
    width = int(np.flatnonzero((cells != "").any(0))[-1]) + 1
    if has_names:
        names = above
    elif width % 3 == 2:
        names = ["Frame", "Time", *names]
    elif width % 3:
        raise damaged(path, "Qualisys", f"its {width} columns do not fit {len(markers)} markers")
    if names[0].lower() != "frame" and stated.get("NO_OF_FRAMES") == str(len(cells)):
        # Every frame is there, so empty lines between them stand for nothing.
        frames = np.arange(1, len(cells) + 1).astype(TEXT)
        names, cells = ["Frame", *names], np.column_stack([frames, cells])
    units = ["mm" if name.endswith((" X", " Y", " Z")) else "" for name in names]
    table = named_table(path, "Qualisys", names, units, _without_hidden(cells, names), lines)
    return replace(table, frame_hz=rate)


def _without_hidden(cells: np.ndarray, names: list[str]) -> np.ndarray:
    """Qualisys writes 0, 0, 0 for a marker that it did not see, even for a whole recording."""
    for column, name in enumerate(names):
        if name.endswith(" X"):
            marker = cells[:, column : column + 3]
            marker[(np.strings.strip(marker, "-0.") == "").all(1)] = ""
    return cells
