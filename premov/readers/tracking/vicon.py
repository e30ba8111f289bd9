"""Vicon's CSV export, which stacks sections, each under its title and its frame rate."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.readers.tables.header import parse_table
from premov.readers.tables.table import Table

_SECTIONS = ("trajectories", "model outputs", "segments", "joints", "devices", "events")


def parse_vicon(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table | None:
    """The section that comes first in ``_SECTIONS``, or None if this is not Vicon's export."""
    first_column = np.strings.lower(cells[:, 0])
    title_rows = [int(row) for title in _SECTIONS for row in np.flatnonzero(first_column == title)]
    for row in title_rows:
        rate = "".join(cells[row + 1 : row + 2].ravel().tolist()).replace(",", ".")
        if re.fullmatch(r"[1-9]\d*(\.\d+)?", rate) and (cells[row, 1:] == "").all():
            next_title = min((other for other in title_rows if other > row), default=None)
            section = slice(row + 2, next_title)
            table = parse_table(path, cells[section], lines[section], grouped=True)
            return replace(table, frame_hz=float(rate))
    return None
