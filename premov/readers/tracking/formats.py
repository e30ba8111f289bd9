"""The list of trackers' exports, and which of them a table is."""

from dataclasses import replace
from pathlib import Path

from premov.readers.tables.cells import read_cells
from premov.readers.tables.header import parse_table
from premov.readers.tables.table import Table
from premov.readers.tracking.vicon import parse_vicon

# Each is given the file's cells, and returns None if they are not in its layout.
LAYOUTS = (parse_vicon,)


def read_tracker_table(path: Path) -> Table:
    """CSV, TSV, text or xlsx: a tracker's own export, or else plain columns under a header."""
    cells, lines, notes = read_cells(path)
    for parse in LAYOUTS:
        if table := parse(path, cells, lines):
            return replace(table, notes=(*notes, *table.notes))
    return replace(parse_table(path, cells, lines), notes=tuple(notes))
