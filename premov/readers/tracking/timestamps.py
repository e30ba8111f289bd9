"""Timestamps for a table's rows, from a time column or from frame numbers.

`to_track` finds and parses them. `correct_clock_jumps` tells a clock that was set during the
recording from a real gap, by whether the movement is continuous across the jump.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.numbers import TEXT, TICKS_PER_S, is_unix_time, parse_times
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

_FRAME_COLUMN = re.compile(
    r"(.*:)?(frame|sample|packet)s?(#|no|nr|num|number|id|idx|index|count(er)?)?"
)
_MIN_JUMP_S = 0.05  # a smaller jump, or one of under three frames, counts as jitter
_MIN_SIDE_ROWS = 5  # rows needed on each side of a jump to judge the movement
_FEW_JUMPS = 3  # more jumps than this, if they are long, are a log's pauses between trials
_MAX_EXAMINED = 50  # jumps, and columns
_SYNC_REMEDY = "correct the times, or use data.sync"

# The usual names of a time column, and then looser ones.
_TIME_NAMES = (r"t|time(stamps?)?|secs?|seconds|ms|millis|zeit|temps|tiempo", r".*time.*|elapsed")


def to_track(
    table: Table,
    time_column: str | None = None,
    ticks_per_s: float | None = None,
    eeg_gaps_s: Sequence[float] = (),
    eeg_s: float = np.nan,
) -> Track:
    """Give each row a timestamp, in seconds on the table's clock.

    Rows with a missing or repeated timestamp are dropped, with a note. `correct_clock_jumps`
    explains ``eeg_gaps_s`` and ``eeg_s``.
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
        times_s, notes = correct_clock_jumps(table, times_s, eeg_gaps_s, eeg_s)
        table = replace(table, notes=(*table.notes, *notes))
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


def correct_clock_jumps(
    table: Table, times_s: np.ndarray, eeg_gaps_s: Sequence[float] = (), eeg_s: float | None = None
) -> tuple[np.ndarray, list[str]]:
    """Undo the jumps of a clock that was set. Return the timestamps [rows] and notes on them.

    A jump as long as one of ``eeg_gaps_s`` is kept, since the EEG was stamped by the same clock. A
    paused game, or a gap of whole cycles in a rhythmic movement, looks like a clock that was set
    forward. So if the EEG's duration ``eeg_s`` is given (NaN if unknown), a forward jump is
    corrected only if that duration or the frame numbers confirm it.
    """
    intervals_s = np.diff(times_s)
    if len(intervals_s) < 4 * _MIN_SIDE_ROWS or (intervals_s > 0).mean() < 0.9:
        return times_s, []
    period_s = float(np.nanmedian(intervals_s))
    min_jump_s = max(_MIN_JUMP_S, 2.5 * period_s)
    skipped_s = _skipped_frames(table) * period_s
    has_frame_numbers = np.isfinite(skipped_s)
    excess_s = intervals_s - period_s - np.nan_to_num(skipped_s)
    jump_rows = [
        row
        for row in np.flatnonzero(abs(excess_s) > min_jump_s)[:_MAX_EXAMINED].tolist()
        if _is_steady_around(intervals_s, row, period_s)
        and not np.isclose(eeg_gaps_s, excess_s[row], 0, min_jump_s).any()
    ]
    continuity = _is_continuous(table, jump_rows, period_s)
    # Among many real gaps, a few look continuous by coincidence.
    is_coincidence = continuity.count(False) > 3 * continuity.count(True)
    shifts_s, notes = np.zeros(len(times_s)), []
    forward_rows, doubtful_rows, skip_rows = [], [], []

    def where(row: int) -> str:
        return f"after line {table.lines[row]} of {table.source}"

    def describe_skip(row: int) -> str:
        n_frames = skipped_s[row] / period_s
        return f"the frame numbers skip {n_frames:.0f} {where(row)}, but the times do not"

    def correct_jump(row: int) -> None:
        shifts_s[row + 1] = period_s - intervals_s[row]
        notes.append(
            f"the tracker's clock was set {'forward' if excess_s[row] > 0 else 'back'} by "
            f"{abs(excess_s[row]):.3g} s {where(row)}, since the movement goes on unbroken; the "
            "later times are corrected"
        )

    for row, is_continuous in zip(jump_rows, continuity, strict=True):
        if skipped_s[row] > min_jump_s and abs(intervals_s[row] - period_s) < min_jump_s:
            if is_continuous is False:
                shifts_s[row + 1] = lost_s = -excess_s[row]
                notes.append(
                    f"{describe_skip(row)}: frames were lost, so later rows are moved on by "
                    f"{lost_s:.3g} s"
                )
            elif is_continuous is None:
                skip_rows.append(row)
        elif is_continuous and not is_coincidence and not skipped_s[row] > min_jump_s:
            if excess_s[row] > 0:
                forward_rows.append(row)
            else:
                correct_jump(row)
        elif is_continuous is None and has_frame_numbers[row] and excess_s[row] > 0:
            doubtful_rows.append(row)

    # Compare with the EEG: the table may end when the EEG does, or have the same duration.
    first_s, last_s = times_s[np.isfinite(times_s)][[0, -1]]
    surplus_s = np.array([last_s, last_s - first_s]) + shifts_s.sum() - (eeg_s or np.nan)
    total_jump_s = excess_s[forward_rows + doubtful_rows].sum()
    fits_uncorrected = abs(surplus_s).min() < min(total_jump_s / 2, 1)
    fits_corrected = abs(surplus_s - excess_s[forward_rows].sum()).min() < min_jump_s
    for row in forward_rows:
        if eeg_s is None or (not fits_uncorrected and (has_frame_numbers[row] or fits_corrected)):
            correct_jump(row)
        elif has_frame_numbers[row] or not abs(surplus_s).min() < min_jump_s:
            doubtful_rows.append(row)

    if skip_rows:
        notes.append(
            f"{describe_skip(skip_rows[0])}{_first_of(skip_rows)}; if frames were lost, later "
            f"rows are up to {-excess_s[skip_rows].sum():.3g} s early: {_SYNC_REMEDY}"
        )
    late_s = excess_s[doubtful_rows].sum()
    fit_pauses = fits_uncorrected or late_s > (last_s - first_s) / 10
    are_pauses_between_trials = len(doubtful_rows) > _FEW_JUMPS and fit_pauses
    if doubtful_rows and not are_pauses_between_trials:
        row = min(doubtful_rows)
        evidence = (
            "the frame numbers do not"
            if has_frame_numbers[row]
            else "the movement goes on unbroken"
        )
        notes.append(
            f"the times leap by {excess_s[row]:.3g} s {where(row)}, but {evidence}"
            f"{_first_of(doubtful_rows)}; this is taken as a pause, but if the clock was set, "
            f"later rows are up to {late_s:.3g} s late: {_SYNC_REMEDY}"
        )
    return times_s + np.cumsum(shifts_s), notes


def untimed_rows_note(n_rows: int) -> str:
    return f"{n_rows} rows of the table have no time or a repeated one, and are left out"


def _first_of(rows: Sequence[int]) -> str:
    return f" (the first of {len(rows)} such steps)" if len(rows) > 1 else ""


def _skipped_frames(table: Table) -> np.ndarray:
    """Count the frames missing after each row [rows - 1]. NaN if there are no frame numbers."""
    n_steps = len(table.cells) - 1
    for column, name in enumerate(table.names):
        if _FRAME_COLUMN.fullmatch(name_key(name)):
            first, second, last = _numbers_or_nan(table.rows(np.array([0, 1, -1])), column)
            if last - first == n_steps * (second - first) > 0:  # no need to parse them all
                return np.zeros(n_steps)
            steps = np.diff(_numbers_or_nan(table, column))
            if (steps > 0).mean() > 0.9:
                return np.where(steps > 0, steps / np.nanmedian(steps) - 1, np.nan)
    return np.full(n_steps, np.nan)


def _is_steady_around(intervals_s: np.ndarray, row: int, period_s: float) -> bool:
    """Tell whether the rate is steady on both sides. Delayed rows are followed by a burst."""
    n_rows = max(_MIN_SIDE_ROWS, round(1 / period_s))
    sides = intervals_s[max(row - n_rows, 0) : row], intervals_s[row + 1 : row + 1 + n_rows]
    return all(
        len(side) >= _MIN_SIDE_ROWS and abs(side.mean() / period_s - 1) < 0.15 for side in sides
    )


def _is_continuous(table: Table, rows: Sequence[int], period_s: float) -> list[bool | None]:
    """Tell whether the movement is continuous after each row, as if no time had passed.

    Fit a cubic plus a step to each column around the row, and let the columns vote on whether the
    step is real. None means undecided, as when the movement is too slow to tell.
    """
    if not rows:
        return []
    n_side = max(_MIN_SIDE_ROWS + 1, round(0.1 / period_s))
    offsets = np.arange(-n_side, n_side) + 0.5
    design = np.c_[offsets > 0, offsets, offsets**2, offsets**3, np.ones(2 * n_side)]
    pseudoinverse = np.linalg.pinv(design.astype(float))
    last_row = len(table.cells) - 1
    window_rows = np.add.outer(rows, np.arange(1 - n_side, n_side + 1)).clip(0, last_row)
    windows = table.rows(window_rows.ravel())
    subsample = table.rows(np.linspace(0, last_row, 200).astype(int))

    n_continuous, n_broken = np.zeros((2, len(rows)))
    for column, name in enumerate(table.names[:_MAX_EXAMINED]):
        changes = np.diff(_numbers_or_nan(subsample, column))
        if min((changes > 0).sum(), (changes < 0).sum()) < 15 or "time" in name.lower():
            continue  # a counter, a clock or a label
        paths = _numbers_or_nan(windows, column).reshape(len(rows), -1).T  # [2 * n_side, jumps]
        paths = paths - paths[0]
        weights = pseudoinverse @ paths
        jump, slope = abs(weights[:2])
        residual_variance = ((paths - design @ weights) ** 2).sum(0) / (2 * n_side - 5)
        jump_error = np.linalg.norm(pseudoinverse[0]) * np.sqrt(residual_variance)
        is_above_noise = slope * n_side > 15 * jump_error
        is_mostly_linear = slope * 2 * n_side > 0.7 * np.ptp(paths, axis=0)
        n_continuous += is_above_noise & is_mostly_linear & (jump < 0.3 * slope + 3 * jump_error)
        n_broken += jump > slope + 4 * jump_error

    verdicts: list[bool | None] = []
    for continuous, broken in zip(n_continuous, n_broken, strict=True):
        if continuous > 2 * broken:
            verdicts.append(True)
        elif broken > continuous:
            verdicts.append(False)
        else:
            verdicts.append(None)
    return verdicts


def _numbers_or_nan(table: Table, column: int) -> np.ndarray:
    with contextlib.suppress(PremovError):
        return table.numbers(column)
    return np.full(len(table.cells), np.nan)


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
