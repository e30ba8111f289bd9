"""Qualisys Track Manager's TSV of markers, whose header is a list of keys and values."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.readers.tables.numbers import NUMERIC, TEXT, is_missing
from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import damaged, frame_rate, named_table, row_starting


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
    while start < len(cells) and not _is_data(cells[start, :1]):
        start += 1
    if start == len(cells):
        raise damaged(path, "Qualisys", "it has no rows below its header")

    # The row of column names and the columns of frame and time can each be switched off.
    names = [f"{marker} {axis}" for marker in markers for axis in "XYZ"]
    above = [name for name in cells[start - 1].tolist() if name]
    cells, lines = cells[start:], lines[start:]
    width = int(np.flatnonzero((cells != "").any(0))[-1]) + 1
    if above[0].lower() == "frame" or above[0] in names:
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
    return replace(named_table(path, "Qualisys", names, units, cells, lines), frame_hz=rate)


def _is_data(first_cell: np.ndarray) -> bool:
    return bool(NUMERIC.fullmatch(first_cell[0]) or is_missing(first_cell)[0])
