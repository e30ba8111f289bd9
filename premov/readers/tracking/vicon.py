"""Vicon's CSV export, which stacks sections, each under its title and its frame rate."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.column_names import name_key
from premov.readers.tables.header import parse_table
from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import stated_events

_SECTIONS = ("trajectories", "objects", "model outputs", "segments", "joints", "devices")


def parse_vicon(path: Path, cells: np.ndarray, lines: np.ndarray) -> list[Table]:
    """Parse one table per section, in the order of ``_SECTIONS``, or none for another format."""
    titles = np.strings.lower(cells[:, 0])
    starts = [
        int(row)
        for title in (*_SECTIONS, "events")
        for row in np.flatnonzero(titles == title)
        if (cells[row, 1:] == "").all()
    ]
    tables: list[Table] = []
    events, notes = [], []
    for row in starts:
        next_start = min((start for start in starts if start > row), default=None)
        rows = slice(row + 1, next_start)
        rate = "".join(cells[rows][:1].ravel().tolist()).replace(",", ".")
        if titles[row] == "events":  # subject, context, name, time
            events += cells[rows, 2:4].tolist()
        elif re.fullmatch(r"[1-9]\d*(\.\d+)?", rate):
            try:
                table = _parse_section(path, titles[row], cells[rows][1:], lines[rows][1:])
            except PremovError as error:
                if not tables:
                    raise
                notes.append(f"the section {cells[row, 0]} is left out: {error}")
                continue
            names = _unique_names(table.names, cells[row, 0], tables)
            tables.append(replace(table, names=names, frame_hz=float(rate)))
    if tables:
        tables[0] = replace(tables[0], events=stated_events(events), notes=tuple(notes))
    return tables


def _parse_section(path: Path, title: str, cells: np.ndarray, lines: np.ndarray) -> Table:
    """Parse a section. A device's channel or a single object's axis gets an ungrouped alias."""
    table = parse_table(path, cells, lines, grouped=True)
    headers = cells[:3][np.strings.lower(cells[:3, 0]) == "frame", : len(table.names)].tolist()
    if title not in ("objects", "devices") or not headers:
        return table
    by_object = tuple(name.removeprefix("Global Angle ") for name in table.names)
    return replace(table, aliases=(by_object, tuple(headers[0])))


def _unique_names(names: tuple[str, ...], title: str, earlier: list[Table]) -> tuple[str, ...]:
    """Append the section's title to names already in use: a model output may share a marker's."""

    def key(name: str) -> str:
        return name_key(name.rpartition(":")[2])

    taken = {key(name) for table in earlier for name in table.names} - {"frame", "subframe"}
    return tuple(f"{name} {title}" if key(name) in taken else name for name in names)
