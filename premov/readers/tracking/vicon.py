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
    """A table for each section, in the order of ``_SECTIONS``. Empty for any other file."""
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
        rows = slice(row + 1, min((other for other in starts if other > row), default=None))
        rate = "".join(cells[rows][:1].ravel().tolist()).replace(",", ".")
        if titles[row] == "events":  # subject, context, name, time
            events += cells[rows, 2:4].tolist()
        elif re.fullmatch(r"[1-9]\d*(\.\d+)?", rate):
            try:
                table = _section(path, titles[row], cells[rows][1:], lines[rows][1:])
            except PremovError as error:
                if not tables:
                    raise
                notes.append(f"the section {cells[row, 0]} is left out: {error}")
                continue
            names = _distinct(table.names, cells[row, 0], tables)
            tables.append(replace(table, names=names, frame_hz=float(rate)))
    if tables:
        tables[0] = replace(tables[0], events=stated_events(events), notes=tuple(notes))
    return tables


def _section(path: Path, title: str, cells: np.ndarray, lines: np.ndarray) -> Table:
    """A device's channel, or a lone object's axis, may be named without its group."""
    table = parse_table(path, cells, lines, grouped=True)
    headers = cells[:3][np.strings.lower(cells[:3, 0]) == "frame", : len(table.names)].tolist()
    if title not in ("objects", "devices") or not headers:
        return table
    by_object = tuple(name.removeprefix("Global Angle ") for name in table.names)
    return replace(table, aliases=(by_object, tuple(headers[0])))


def _distinct(names: tuple[str, ...], title: str, earlier: list[Table]) -> tuple[str, ...]:
    """A model's output may be called as a marker is. It then ends in its section's title."""

    def key(name: str) -> str:
        return name_key(name.rpartition(":")[2])

    taken = {key(name) for table in earlier for name in table.names} - {"frame", "subframe"}
    return tuple(f"{name} {title}" if key(name) in taken else name for name in names)
