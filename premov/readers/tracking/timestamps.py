"""Finding each row's time in a table: from a column, or from its frames."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.numbers import TEXT
from premov.readers.tables.table import Table
from premov.readers.tables.times import TICKS_PER_S, is_unix_time, parse_times
from premov.readers.tracking.clock_steps import steady_times
from premov.readers.tracking.track import Track

UNTIMED_ROWS = "rows of the table have no time or a repeated one, and are left out"
_TIME_NAMES = (r"t|time(stamps?)?|secs?|seconds|ms|millis|zeit|temps|tiempo", r".*time.*|elapsed")


def to_track(
    table: Table,
    time_column: str | None = None,
    ticks_per_s: float | None = None,
    eeg_gaps_s: Sequence[float] = (),
    eeg_s: float = np.nan,
) -> Track:
    """The table on its own clock. Rows with no time, or a repeated one, are left out and noted."""
    column = table.index(time_column, "data.time_column") if time_column else _time_column(table)
    if column is None:
        column, times_s = 0, _frame_times(table, ticks_per_s)
    else:
        times_s = _seconds(table, column, ticks_per_s)
        times_s, notes = steady_times(table, times_s, eeg_gaps_s, eeg_s)
        table = replace(table, notes=(*table.notes, *notes))
    known = np.flatnonzero(np.isfinite(times_s))
    steps = np.diff(times_s[known], prepend=-np.inf)
    if (steps < 0).any():
        remedy = (
            "If the clock was set back or restarted, correct the times or set data.time_column. "
            "If the rows are of two hands, choose one with +data.where.COLUMN=VALUE."
        )
        raise table.fault(int(known[(steps < 0).argmax()]), column, "goes back in time", remedy)
    keep = np.isin(np.arange(len(times_s)), known[steps > 0])
    if keep.sum() < max(2, len(keep) / 4):
        raise PremovError(
            f"{table.source} has only {keep.sum()} different times in {len(keep)} rows. If the "
            "times were rounded, save them with all their digits. If another column holds the "
            "time, name it in data.time_column. If each tracked point has its own rows, choose "
            "one point with +data.where.COLUMN=VALUE."
        )
    if not keep.all():
        note = f"{(~keep).sum()} {UNTIMED_ROWS}"
        table = replace(table, notes=(*table.notes, note))
    return Track(table, times_s).rows(keep)


def _time_column(table: Table) -> int | None:
    bare = [name_key(split_unit(name)[0]) for name in table.names]
    for pattern in _TIME_NAMES:
        found = [i for i, name in enumerate(bare) if re.fullmatch(pattern, name)]
        if len(found) > 1:
            raise PremovError(
                f"{table.source} has several time columns. Set data.time_column to one of: "
                f"{listing([table.names[i] for i in found])}."
            )
        if found:
            return found[0]
    return None


def _frame_times(table: Table, ticks_per_s: float | None) -> np.ndarray:
    rate, frame, sub = ticks_per_s or table.frame_hz, table.find("frame"), table.find("sub frame")
    if rate is None or (frame is None and (np.diff(table.lines) > 1).any()):
        raise PremovError(
            f"{table.source} has no time column among {listing(table.names)}. If one of these "
            "holds the time, name it in data.time_column. If the table numbers its frames, or "
            "has a row for every frame, set data.ticks_per_s to the frames a second."
        )
    if frame is None:
        return np.arange(len(table.cells)) / rate
    frames = table.numbers(frame)
    if frames[0] > 0:  # counted from 1, unless there is a frame 0
        frames = frames - 1
    if sub is not None:
        frames = frames * (np.nanmax(table.numbers(sub), initial=0) + 1) + table.numbers(sub)
    return frames / rate


def _seconds(table: Table, column: int, ticks_per_s: float | None) -> np.ndarray:
    cells, name = table.cells[:, column], table.names[column]
    if cells.dtype == TEXT and (np.strings.find(cells, ":") > 0).mean() > 0.5:
        return _clock_times(table, column)
    ticks = table.numbers(column)
    unit = table.units[column] or split_unit(f"time {name}")[1]
    if rate := ticks_per_s or TICKS_PER_S.get(unit):
        return ticks / rate
    steps = np.diff(np.unique(ticks[np.isfinite(ticks)]))
    if not unit and len(steps):
        for rate in TICKS_PER_S.values():  # the size of a Unix time shows its unit
            is_unix = is_unix_time(np.nanmedian(ticks) / rate)
            if is_unix and np.median(steps) / rate <= 0.25:
                return ticks / rate
    # No tracker is slower than 4 Hz, so larger steps are hardly seconds.
    if unit or (len(steps) and np.median(steps) > 0.25):
        raise PremovError(
            f"The unit of {name} in {table.source} is unclear: it may not be seconds. Call the "
            "column time_s or time_ms, or set data.ticks_per_s (1000 for milliseconds)."
        )
    return ticks


def _clock_times(table: Table, column: int) -> np.ndarray:
    """``12:30:05.25`` as seconds since midnight, and an ISO date and time as Unix time."""
    import pandas as pd

    labels = table.labels(column).tolist()
    stamps = parse_times(labels)
    for row, (label, unread) in enumerate(zip(labels, stamps.isna(), strict=True)):
        if label and (unread or label.count(":") < 2):
            remedy = "Save seconds, or times like 2024-05-31 14:30:05.250."
            raise table.fault(row, column, "is not a time", remedy)
    return np.asarray((stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds())
