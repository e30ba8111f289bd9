"""The list of trackers' exports, and which of them a file is."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.readers.tables.cells import TABLE_SUFFIXES, read_cells
from premov.readers.tables.header import parse_table
from premov.readers.tables.table import Table
from premov.readers.tracking.c3d import read_c3d
from premov.readers.tracking.deeplabcut import parse_deeplabcut
from premov.readers.tracking.motive import parse_motive
from premov.readers.tracking.qualisys import parse_qualisys
from premov.readers.tracking.trc import parse_trc
from premov.readers.tracking.vectors import rejoin_vectors, with_vector_axes
from premov.readers.tracking.vicon import parse_vicon

TRACKER_SUFFIXES = (*TABLE_SUFFIXES, ".trc", ".c3d")
_MAX_TITLE_ROWS = 8  # that someone has typed above a tracker's header
# Each returns None if the first row of the cells that it is given does not start its header.
LAYOUTS = (parse_motive, parse_qualisys, parse_trc, parse_deeplabcut)


def read_tracker_tables(path: Path) -> list[Table]:
    """One table for each section of the file. C3D and Vicon's CSV have the points first."""
    if path.suffix.lower() == ".c3d":
        return read_c3d(path)
    cells, lines, notes = read_cells(path)
    first, *others = _own_export(path, cells, lines) or [
        with_vector_axes(parse_table(path, rejoin_vectors(cells), lines))
    ]
    return [replace(first, notes=(*notes, *first.notes)), *others]


def _own_export(path: Path, cells: np.ndarray, lines: np.ndarray) -> list[Table]:
    for start in range(min(_MAX_TITLE_ROWS + 1, len(cells))):
        for parse in LAYOUTS:
            if table := parse(path, cells[start:], lines[start:]):
                return [table]
    return parse_vicon(path, cells, lines)  # its sections may start anywhere
