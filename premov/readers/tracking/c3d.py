"""C3D, the binary format of motion capture: points, and analog channels at a higher rate."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from premov.errors import PremovError
from premov.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS
from premov.readers.guards import reading_errors
from premov.readers.tables.column_names import known_unit
from premov.readers.tables.limits import check_limit
from premov.readers.tables.table import Table

# A model's outputs are stored as points, and listed under these names with units of their own.
_NOT_LENGTHS = {"ANGLE": "deg", "FORCE": "N", "MOMENT": "Nmm", "POWER": "W", "SCALAR": ""}
_BLOCK = 512


def read_c3d(path: Path) -> list[Table]:
    """A table of the points and one of the analog channels, as far as the file has each."""
    from c3d import Reader  # pure Python: a damaged file cannot crash it, as it can ezc3d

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
            points[points[..., 3] < 0] = np.nan  # a negative residual marks a hidden point
            values = points[..., :3].reshape(len(frames), -1)
            names, units = _point_columns(reader)
            tables.append(_table(path, names, units, values, start_s, reader.point_rate, notes))
        if reader.analog_used and reader.analog_per_frame:
            values = np.hstack([analog for *_, analog in frames]).T
            count = int(reader.analog_used)
            names = _labels(reader, "ANALOG", count)
            units = [*_texts(reader, "ANALOG:UNITS"), *[""] * count][:count]
            tables.append(_table(path, names, units, values, start_s, reader.analog_rate, notes))
        return [replace(table, events=_events(reader)) for table in tables[:1]] + tables[1:]


def _events(reader: Any) -> tuple[tuple[float, str], ...]:
    """Each time is stored as minutes and seconds."""
    times, labels = reader.get("EVENT:TIMES"), _texts(reader, "EVENT:LABELS")
    if times is None or len(times.bytes) != 8 * len(labels) or not labels:
        return ()
    times_s = np.reshape(times.float_array, (-1, 2)) @ [60.0, 1.0]
    return tuple(zip(times_s.tolist(), labels, strict=True))


def _check_header(path: Path, reader: Any, size: int) -> tuple[str, ...]:
    """Refuse what cannot be loaded. Note a file with fewer or more frames than it states."""
    n_points, n_analogs = int(reader.point_used), int(reader.analog_used)
    per_frame = 4 * n_points + n_analogs * int(reader.analog_per_frame)
    n_stated = int(reader.last_frame) - int(reader.first_frame) + 1
    frame_bytes = per_frame * (4 if reader.point_scale < 0 else 2)
    data_bytes = size - _BLOCK * (int(reader.header.data_block) - 1)
    n_held = data_bytes // frame_bytes if frame_bytes > 0 else 0
    if min(n_stated, n_held) < 1 or not 0 < reader.point_rate < np.inf:
        raise PremovError(f"{path} holds no frames, or states no rate. Export it again.")
    check_limit(path, max(3 * n_points, n_analogs), MAX_COLUMNS, "columns")
    check_limit(path, per_frame * min(n_stated, n_held), MAX_CELLS, "cells")
    if n_held < n_stated:
        return (f"{path.name} is cut short: {n_held} of its {n_stated} frames are whole, and read",)
    if (n_held - n_stated) * frame_bytes > _BLOCK:
        return (
            f"{path.name} has data after the {n_stated} frames that it states, which is unread",
        )
    return ()


def _point_columns(reader: Any) -> tuple[list[str], list[str]]:
    labels = _labels(reader, "POINT", int(reader.point_used))
    unit_of = dict.fromkeys(labels, "".join(_texts(reader, "POINT:UNITS")[:1]))
    for kind, usual in _NOT_LENGTHS.items():
        unit = "".join(_texts(reader, f"POINT:{kind}_UNITS")) or usual
        unit_of |= dict.fromkeys(_texts(reader, f"POINT:{kind}S"), unit)
    names = [f"{label} {axis}" for label in labels for axis in "XYZ"]
    return names, [unit_of[label] for label in labels for _ in "XYZ"]


def _labels(reader: Any, group: str, count: int) -> list[str]:
    """A list holds 255 names, and goes on in LABELS2. What has no name goes by its number."""
    labels = _texts(reader, f"{group}:LABELS")
    for number in range(2, count // 255 + 2):
        labels += _texts(reader, f"{group}:LABELS{number}")
    labels += [""] * count
    return [label or f"{group.lower()}{i + 1}" for i, label in enumerate(labels[:count])]


def _texts(reader: Any, key: str) -> list[str]:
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
