"""The list of trackers' exports, and which of them a file is."""

from dataclasses import replace
from pathlib import Path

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
# Each is given the file's cells, and returns None if they are not in its layout.
LAYOUTS = (parse_motive, parse_qualisys, parse_trc, parse_deeplabcut, parse_vicon)


def read_tracker_tables(path: Path) -> list[Table]:
    """One table for each rate in the file. Only C3D has two: points, then analog channels."""
    if path.suffix.lower() == ".c3d":
        return read_c3d(path)
    cells, lines, notes = read_cells(path)
    for parse in LAYOUTS:
        if table := parse(path, cells, lines):
            return [replace(table, notes=(*notes, *table.notes))]
    table = with_vector_axes(parse_table(path, rejoin_vectors(cells), lines))
    return [replace(table, notes=tuple(notes))]


def read_tracker_table(path: Path) -> Table:
    """A tracker's own export, or else plain columns under a header in CSV, TSV, text or xlsx."""
    return read_tracker_tables(path)[0]
