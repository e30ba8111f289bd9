"""TRC, the marker file of Motion Analysis and OpenSim."""

from pathlib import Path

import numpy as np

from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import damaged, named_table, row_starting


def parse_trc(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table | None:
    """Parse columns such as ``Wrist X``. Return None for another format."""
    if cells[0, 0].lower() != "pathfiletype":
        return None
    row = row_starting(path, cells, "Frame", "TRC")
    keys_row = row_starting(path, cells[:row], "DataRate", "TRC")
    metadata = dict(
        zip(np.strings.lower(cells[keys_row]).tolist(), cells[keys_row + 1].tolist(), strict=True)
    )
    markers = [name for name in cells[row, 2:].tolist() if name]
    if metadata.get("nummarkers") != str(len(markers)):
        raise damaged(path, "TRC", f"its NumMarkers is not the {len(markers)} that it names")
    names = ["Frame", "Time", *(f"{marker} {axis}" for marker in markers for axis in "XYZ")]
    units = ["", "s", *[metadata.get("units", "")] * (3 * len(markers))]
    start = row + 2  # skip the row of X1, Y1, Z1 below the names
    return named_table(path, "TRC", names, units, cells[start:], lines[start:])
