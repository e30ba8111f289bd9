"""Timestamps for a table's rows, from a time column or from frame numbers."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.numbers import TEXT, TICKS_PER_S, is_unix_time, parse_times
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

Retime = Callable[[Table, np.ndarray], np.ndarray]  # corrects a table's timestamps [rows]

# The usual names of a time column, and then looser ones.
_TIME_NAMES = (r"t|time(stamps?)?|secs?|seconds|ms|millis|zeit|temps|tiempo", r".*time.*|elapsed")


def to_track(
    table: Table,
    time_column: str | None = None,
    ticks_per_s: float | None = None,
    retime: Retime | None = None,
) -> Track:
    """Give each row a timestamp, in seconds on the table's clock.

    Rows with a missing or repeated timestamp are dropped, with a note. ``retime`` sees a time
    column first, so it can correct a clock that was set back before that is refused.
    """
    column: int | None
    if time_column:
        column = table.index(time_column, "data.time_column")
    else:
        column = _find_time_column(table)
    if column is None:
        column, times_s = 0, _frame_times(table, ticks_per_s)
    else:
        times_s = _parse_seconds(table, column, ticks_per_s)
        if retime:
            times_s = retime(table, times_s)
    timed_rows = np.flatnonzero(np.isfinite(times_s))
    intervals_s = np.diff(times_s[timed_rows], prepend=-np.inf)
    if (intervals_s < 0).any():
        remedy = (
            "If the clock was set back or restarted, correct the times or set data.time_column. "
            "If the rows are of two hands, choose one with +data.where.COLUMN=VALUE."
        )
        row = int(timed_rows[(intervals_s < 0).argmax()])
        raise table.cell_error(row, column, "goes back in time", remedy)
    keep = np.isin(np.arange(len(times_s)), timed_rows[intervals_s > 0])
    if keep.sum() < max(2, len(keep) / 4):
        raise PremovError(
            f"{table.source} has only {keep.sum()} different times in {len(keep)} rows. If the "
            "times were rounded, save them with all their digits. If another column holds the "
            "time, name it in data.time_column. If each tracked point has its own rows, choose "
            "one point with +data.where.COLUMN=VALUE."
        )
    if not keep.all():
        note = untimed_rows_note(int((~keep).sum()))
        table = replace(
            table, notes=(*table.notes, note), untimed_notes=(*table.untimed_notes, note)
        )
    return Track(table, times_s).rows(keep)


def untimed_rows_note(n_rows: int) -> str:
    return f"{n_rows} rows of the table have no time or a repeated one, and are left out"


def _find_time_column(table: Table) -> int | None:
    bare = [name_key(split_unit(name)[0]) for name in table.names]
    for pattern in _TIME_NAMES:
        matches = [i for i, name in enumerate(bare) if re.fullmatch(pattern, name)]
        if len(matches) > 1:
            raise PremovError(
                f"{table.source} has several time columns. Set data.time_column to one of: "
                f"{listing([table.names[i] for i in matches])}."
            )
        if matches:
            return matches[0]
    return None


def _frame_times(table: Table, ticks_per_s: float | None) -> np.ndarray:
    """Compute timestamps from the frame numbers, or from the row index if there are none."""
    rate = ticks_per_s or table.frame_hz
    frame, subframe = table.find("frame"), table.find("sub frame")
    if rate is None or (frame is None and (np.diff(table.lines) > 1).any()):
        raise PremovError(
            f"{table.source} has no time column among {listing(table.names)}. If one of these "
            "holds the time, name it in data.time_column. If the table numbers its frames, or "
            "has a row for every frame, set data.ticks_per_s to the frames a second."
            + "".join(f" Note: {note}." for note in table.notes)
        )
    if frame is None:
        return np.arange(len(table.cells)) / rate
    frames = table.numbers(frame)
    if frames[0] > 0:  # counted from 1, unless there is a frame 0
        frames = frames - 1
    if subframe is not None:
        frames = frames * (np.nanmax(table.numbers(subframe), initial=0) + 1) + table.numbers(
            subframe
        )
    return frames / rate


def _parse_seconds(table: Table, column: int, ticks_per_s: float | None) -> np.ndarray:
    """Parse a time column as seconds, inferring its unit if none is stated."""
    cells, name = table.cells[:, column], table.names[column]
    if cells.dtype == TEXT and (np.strings.find(cells, ":") > 0).mean() > 0.5:
        return _parse_clock_times(table, column)
    ticks = table.numbers(column)
    unit = table.units[column] or split_unit(f"time {name}")[1]
    if rate := ticks_per_s or TICKS_PER_S.get(unit):
        return ticks / rate
    steps = np.diff(np.unique(ticks[np.isfinite(ticks)]))
    if not unit and len(steps):
        for rate in TICKS_PER_S.values():  # a Unix timestamp's magnitude reveals its unit
            is_unix = is_unix_time(np.nanmedian(ticks) / rate)
            if is_unix and np.median(steps) / rate <= 0.25:
                return ticks / rate
    # No tracker is slower than 4 Hz, so larger steps are unlikely to be in seconds.
    if unit or (len(steps) and np.median(steps) > 0.25):
        raise PremovError(
            f"The unit of {name} in {table.source} is unclear: it may not be seconds. Call the "
            "column time_s or time_ms, or set data.ticks_per_s (1000 for milliseconds)."
        )
    return ticks


def _parse_clock_times(table: Table, column: int) -> np.ndarray:
    """Parse ``12:30:05.25`` as seconds since midnight, and an ISO date and time as Unix time."""
    import pandas as pd

    labels = table.labels(column).tolist()
    timestamps = parse_times(labels)
    for row, (label, is_invalid) in enumerate(zip(labels, timestamps.isna(), strict=True)):
        if label and (is_invalid or label.count(":") < 2):
            remedy = "Save seconds, or times like 2024-05-31 14:30:05.250."
            raise table.cell_error(row, column, "is not a time", remedy)
    return np.asarray((timestamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds())
