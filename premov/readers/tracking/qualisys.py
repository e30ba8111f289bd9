"""Qualisys Track Manager's TSV of markers or rigid bodies, under a header of keys and values."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.readers.tables.numbers import TEXT
from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import (
    damaged,
    frame_rate,
    named_table,
    row_starting,
    stated_events,
)
from premov.recording import true_spans

_HEADER_KEY = re.compile(r"EVENT|[A-Z]+(_[A-Z]+)+")  # starts a header row below the marker names
_BODY_UNITS = (  # a rigid body's columns, and their units
    dict.fromkeys("XYZ", "mm")
    | dict.fromkeys(("Roll", "Pitch", "Yaw"), "deg")
    | {"Residual": "mm"}
    | {f"Rot[{i}]": "" for i in range(9)}
)


def parse_qualisys(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table | None:
    """Parse a 3D or 6D export into columns such as ``Wrist X``. Return None for another format."""
    if cells.shape[1] < 2 or cells[0, 0].upper() not in ("NO_OF_FRAMES", "FILE_VERSION"):
        return None
    keys = np.strings.upper(cells[:, 0])
    is_event = keys == "EVENT"  # its name, frame and time follow
    metadata = {key.upper(): value for key, value in cells[~is_event, :2][:100].tolist()}
    data_type = metadata.get("DATA_INCLUDED", "3D").upper()
    if data_type not in ("3D", "6D"):
        return None
    events = stated_events(cells[is_event, 1:4:2].tolist())
    row = row_starting(
        path, cells, "MARKER_NAMES" if data_type == "3D" else "BODY_NAMES", "Qualisys"
    )
    point_names = [name for name in cells[row, 1:].tolist() if name]
    start = row + 1
    while start < len(cells) and _HEADER_KEY.fullmatch(cells[start, 0]):
        start += 1
    # The row of column names and the columns of frame and time can each be switched off.
    header = []
    if start < len(cells) and cells[start, 0].lower().endswith(("frame", " x")):
        header, start = [name for name in cells[start].tolist() if name], start + 1
    if start == len(cells):
        raise damaged(path, "Qualisys", "it has no rows below its header")

    cells, lines = np.strings.replace(cells[start:], ",", "."), lines[start:]  # decimal commas
    parse = _marker_table if data_type == "3D" else _rigid_body_table
    table = parse(path, point_names, header, cells, lines)
    if "Time" not in table.names:
        table = _with_rate(path, table, metadata.get("FREQUENCY", ""))
    if table.find("frame") is None and metadata.get("NO_OF_FRAMES") == str(len(cells)):
        # All frames are present, so blank lines between them are not dropped frames.
        table = replace(
            table,
            names=(*table.names, "Frame"),
            units=(*table.units, ""),
            cells=np.column_stack([table.cells, np.arange(1, len(cells) + 1).astype(TEXT)]),
        )
    return replace(table, events=events)


def _with_rate(path: Path, table: Table, frequency: str) -> Table:
    """Add the header's frame rate. It is ``EXT`` if an external signal triggered each frame."""
    if frequency.upper() != "EXT":
        return replace(table, frame_hz=frame_rate(path, "Qualisys", frequency))
    note = (
        f"{path.name} states no frame rate (FREQUENCY EXT), since an external signal triggered its "
        "frames; data.ticks_per_s must give that signal's rate, which is taken to be steady"
    )
    return replace(table, notes=(*table.notes, note))


def _marker_table(
    path: Path, markers: list[str], header: list[str], cells: np.ndarray, lines: np.ndarray
) -> Table:
    """Parse a 3D export: X, Y and Z for each marker."""
    names = header or [f"{marker} {axis}" for marker in markers for axis in "XYZ"]
    width = int(np.flatnonzero((cells != "").any(0))[-1]) + 1
    if not header and width % 3 == 2:
        names = ["Frame", "Time", *names]
    elif not header and width % 3:
        raise damaged(path, "Qualisys", f"its {width} columns do not fit {len(markers)} markers")
    units = ["mm" if name.endswith((" X", " Y", " Z")) else "" for name in names]
    return named_table(path, "Qualisys", names, units, _blank_occluded(cells, names, 3), lines)


def _rigid_body_table(
    path: Path, bodies: list[str], header: list[str], cells: np.ndarray, lines: np.ndarray
) -> Table:
    """Parse a 6D export. Only a body's first column names it, and an empty one may follow it."""
    keep = (cells != "").any(0)
    for start, stop in true_spans(~keep):  # a body that was never tracked may be left empty
        keep[start : stop - (stop - start) % len(_BODY_UNITS)] = True
    cells = cells[:, keep]
    n_leading = cells.shape[1] - len(_BODY_UNITS) * len(bodies)
    if n_leading not in (0, 2) or len(header) not in (0, cells.shape[1]):
        cause = f"its {cells.shape[1]} columns do not fit {len(bodies)} rigid bodies"
        raise damaged(path, "Qualisys", cause)
    leading = ["Frame", "Time"][:n_leading]
    body_columns = (
        ["X", *header[n_leading + 1 : n_leading + len(_BODY_UNITS)]]
        if header
        else list(_BODY_UNITS)
    )
    names = leading + [f"{body} {column}" for body in bodies for column in body_columns]
    units = [""] * n_leading + list(_BODY_UNITS.values()) * len(bodies)
    cells = _blank_occluded(cells, names, len(_BODY_UNITS))
    table = named_table(path, "Qualisys", names, units, cells, lines)
    return replace(table, aliases=((*leading, *body_columns * len(bodies)),))


def _blank_occluded(cells: np.ndarray, names: list[str], width: int) -> np.ndarray:
    """Blank out occluded points. Qualisys writes them as 0, 0, 0, even for a whole recording."""
    for column, name in enumerate(names):
        if name.endswith(" X"):
            point = cells[:, column : column + width]
            point[(np.strings.strip(point[:, :6], "-0.") == "").all(1)] = ""
    return cells
