"""C3D, the binary motion capture format: 3D points, and analog channels at a higher rate."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from premov.errors import PremovError
from premov.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS
from premov.readers.guards import check_limit, reading_errors
from premov.readers.tables.column_names import known_unit
from premov.readers.tables.table import Table

# A biomechanical model's outputs are stored as points. They are listed under these parameter
# names, and have these units by default.
_MODEL_OUTPUT_UNITS = {"ANGLE": "deg", "FORCE": "N", "MOMENT": "Nmm", "POWER": "W", "SCALAR": ""}
_BLOCK_BYTES = 512


def read_c3d(path: Path) -> list[Table]:
    """Read a table of points and a table of analog channels, or whichever the file has."""
    from c3d import Reader  # pure Python: unlike ezc3d, it cannot segfault on a damaged file

    with reading_errors(path), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about descriptions and groups that are not needed
        size = path.stat().st_size
        check_limit(path, size, MAX_BYTES, "bytes")
        reader = Reader(file)
        notes = _check_header(path, reader, size)
        frames = list(reader.read_frames())
        start_s = max(int(reader.first_frame) - 1, 0) / float(reader.point_rate)
        tables = []
        if reader.point_used:
            points = np.array([points for _, points, _ in frames], float)  # [frames, points, 5]
            points[points[..., 3] < 0] = np.nan  # a negative residual marks an occluded point
            values = points[..., :3].reshape(len(frames), -1)
            names, units = _point_columns(reader)
            tables.append(_table(path, names, units, values, start_s, reader.point_rate, notes))
        if reader.analog_used and reader.analog_per_frame:
            values = np.hstack([analog for *_, analog in frames]).T
            count = int(reader.analog_used)
            names = _labels(reader, "ANALOG", count)
            units = [*_string_parameter(reader, "ANALOG:UNITS"), *[""] * count][:count]
            tables.append(_table(path, names, units, values, start_s, reader.analog_rate, notes))
        if tables:
            tables[0] = replace(tables[0], events=_events(reader))
        return tables


def _events(reader: Any) -> tuple[tuple[float, str], ...]:
    """Read the events' times and labels. C3D stores each time as minutes and seconds."""
    times, labels = reader.get("EVENT:TIMES"), _string_parameter(reader, "EVENT:LABELS")
    if times is None or len(times.bytes) != 8 * len(labels) or not labels:
        return ()
    times_s = np.reshape(times.float_array, (-1, 2)) @ [60.0, 1.0]
    return tuple(zip(times_s.tolist(), labels, strict=True))


def _check_header(path: Path, reader: Any, size: int) -> tuple[str, ...]:
    """Refuse a file that cannot be loaded. Note one with fewer or more frames than it states."""
    n_points, n_analogs = int(reader.point_used), int(reader.analog_used)
    values_per_frame = 4 * n_points + n_analogs * int(reader.analog_per_frame)
    n_stated = int(reader.last_frame) - int(reader.first_frame) + 1
    frame_bytes = values_per_frame * (4 if reader.point_scale < 0 else 2)
    data_bytes = size - _BLOCK_BYTES * (int(reader.header.data_block) - 1)
    n_present = data_bytes // frame_bytes if frame_bytes > 0 else 0
    if min(n_stated, n_present) < 1 or not 0 < reader.point_rate < np.inf:
        raise PremovError(f"{path} holds no frames, or states no rate. Export it again.")
    check_limit(path, max(3 * n_points, n_analogs), MAX_COLUMNS, "columns")
    check_limit(path, values_per_frame * min(n_stated, n_present), MAX_CELLS, "cells")
    if n_present < n_stated:
        return (
            f"{path.name} is cut short: {n_present} of its {n_stated} frames are whole, and read",
        )
    if (n_present - n_stated) * frame_bytes > _BLOCK_BYTES:
        return (
            f"{path.name} has data after the {n_stated} frames that it states, which is unread",
        )
    return ()


def _point_columns(reader: Any) -> tuple[list[str], list[str]]:
    labels = _labels(reader, "POINT", int(reader.point_used))
    unit_of = dict.fromkeys(labels, "".join(_string_parameter(reader, "POINT:UNITS")[:1]))
    for quantity, default_unit in _MODEL_OUTPUT_UNITS.items():
        unit = "".join(_string_parameter(reader, f"POINT:{quantity}_UNITS")) or default_unit
        unit_of |= dict.fromkeys(_string_parameter(reader, f"POINT:{quantity}S"), unit)
    names = [f"{label} {axis}" for label in labels for axis in "XYZ"]
    return names, [unit_of[label] for label in labels for _ in "XYZ"]


def _labels(reader: Any, group: str, count: int) -> list[str]:
    """Read ``count`` labels, numbering any blank ones. After 255, they continue in LABELS2."""
    labels = _string_parameter(reader, f"{group}:LABELS")
    for number in range(2, count // 255 + 2):
        labels += _string_parameter(reader, f"{group}:LABELS{number}")
    labels += [""] * count
    return [label or f"{group.lower()}{i + 1}" for i, label in enumerate(labels[:count])]


def _string_parameter(reader: Any, key: str) -> list[str]:
    parameter = reader.get(key)
    if parameter is None or not parameter.num_elements:
        return []
    return [str(text).strip(" \0") for text in np.ravel(parameter.string_array)]


def _table(
    path: Path,
    names: list[str],
    units: list[str],
    values: np.ndarray,
    start_s: float,
    rate: float,
    notes: tuple[str, ...],
) -> Table:
    rows = np.arange(len(values))
    cells = np.c_[start_s + rows / float(rate), np.where(np.isfinite(values), values, np.nan)]
    units = [known_unit(unit) for unit in units]
    return Table(str(path), ("Time", *names), ("s", *units), cells, rows + 1, notes=notes)
