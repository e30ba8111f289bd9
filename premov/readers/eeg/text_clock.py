"""When each row of a table of EEG was sampled, by its columns of times and counts."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.eeg.doubled_rows import doubled_rows
from premov.readers.eeg.dropouts import find_timing
from premov.readers.eeg.rates import SAME_RATE, no_rate, nominal_rate
from premov.readers.tables.column_names import name_key, split_unit
from premov.readers.tables.table import Table
from premov.readers.tables.times import TICKS_PER_S, UNIX_S, is_unix_time, parse_times

_TIME = re.compile(r"t|secs?|seconds|ms|millis|zeit|temps|tiempo|elapsed|.*time.*")
_COUNTER = re.compile(
    r"|id|n|(eeg\.)?counter|index|unnamed:0|(sample|packet|frame|row)s?(index|num(ber)?|id|count(er)?)?"
)


@dataclass(frozen=True, eq=False)
class Clock:
    """``places`` count the ``kept`` rows from 0 and skip lost ones. ``start`` is in Unix time."""

    kept: np.ndarray
    places: np.ndarray
    sfreq: float
    measured_sfreq: float | None = None
    start: float | None = None


def is_clock_column(name: str) -> bool:
    return bool(_TIME.fullmatch(_bare(name)) or _COUNTER.fullmatch(_bare(name)))


def read_clock(
    path: Path, table: Table, eeg: np.ndarray, sfreq: float | None, notes: list[str]
) -> Clock:
    """``eeg`` is [channels, rows], and ``sfreq`` the rate that the header or the user states."""
    counters, stamps_s = _counters(table), _stamps_s(table, sfreq)
    clocks = counters if stamps_s is None else [*counters, stamps_s]
    n_due = np.ptp(stamps_s) * sfreq + 1 if sfreq and stamps_s is not None else None
    kept = ~doubled_rows(eeg, clocks, n_due)
    if not kept.all():  # a counter that numbers the doubled rows too would seem to skip
        counters = [own[kept] for own in counters if (np.diff(own)[~kept[1:]] != 1).any()]
    places = _counted_places(counters, int(kept.sum()))
    if stamps_s is not None:
        clock = _stamped(path, kept, places, stamps_s[kept], sfreq, notes)
        if counters:
            notes += _uncounted_gaps(clock, places)
        return clock
    if sfreq is None:
        raise no_rate(path)
    return Clock(kept, places, sfreq)


def _stamped(
    path: Path,
    kept: np.ndarray,
    places: np.ndarray,
    stamps_s: np.ndarray,
    sfreq: float | None,
    notes: list[str],
) -> Clock:
    timing = find_timing(path, stamps_s, sfreq, places)
    measured, first_s = timing.measured_sfreq, float(timing.times_s[0])
    notes += timing.notes
    if sfreq and abs(measured / sfreq - 1) > 0.05:
        raise PremovError(
            f"The times in {path} show {measured:.4g} Hz, and not {sfreq:g} Hz. "
            "Correct data.sfreq or the file's header."
        )
    sfreq = sfreq or nominal_rate(measured, SAME_RATE)
    if abs(measured / sfreq - 1) * len(places) / sfreq > 0.01:  # the drift by its end, in s
        notes.append(f"by its timestamps, the amplifier's {sfreq:g} Hz are {measured:.6g} Hz")
    is_unix = is_unix_time(first_s)
    if not is_unix and abs(first_s) > 2 / sfreq:
        notes.append(
            f"its first time, {first_s:.3f} s, counts as 0; a table on the same clock needs "
            f"data.offset_s={-first_s:.3f}"
        )
    return Clock(kept, timing.places, sfreq, measured, first_s if is_unix else None)


def _uncounted_gaps(clock: Clock, counted: np.ndarray) -> list[str]:
    """A lone gap that only the times show. The counter may just number the rows that arrived."""
    gaps_s = np.diff(clock.places - counted) / clock.sfreq
    rows = np.flatnonzero(gaps_s > 0.1)
    return [
        f"the EEG's times leap by {gaps_s[row]:.2f} s at {clock.places[row] / clock.sfreq:.1f} s, "
        "but its sample numbers do not; this is taken as a loss, but if its clock was set, the "
        "later EEG is that much late: correct the times, or use data.sync"
        for row in (rows if len(rows) <= 2 else [])
    ]


def _bare(name: str) -> str:
    return name_key(split_unit(name)[0])


def _counters(table: Table) -> list[np.ndarray]:
    found = []
    for column, name in enumerate(table.names):
        if _COUNTER.fullmatch(_bare(name)):
            with contextlib.suppress(PremovError):  # an id may be text
                found.append(table.numbers(column))
    return found


def _counted_places(counters: list[np.ndarray], n_rows: int) -> np.ndarray:
    """A counter that rises evenly, and perhaps starts again at its top, skips lost samples."""
    for counts in counters:
        steps = np.diff(counts)
        stride = np.median(steps)
        if not (stride >= 1 and (counts % 1 == 0).all() and np.ptp(counts) < 2**40):
            continue
        if (restarts := steps < 0).any():
            steps %= np.ptp(counts) + stride
            if np.median(steps[restarts]) != stride:  # it counts within trials of many lengths
                continue
        if (steps == stride).mean() > 0.8:
            return np.r_[0, np.cumsum(np.maximum(1, steps // stride))].astype(int)
    return np.arange(n_rows)


def _stamps_s(table: Table, sfreq: float | None) -> np.ndarray | None:
    """The first column of times, in seconds. Numbers come before times of day."""
    columns = [i for i, name in enumerate(table.names) if _TIME.fullmatch(_bare(name))]
    if not columns:
        return None
    columns.sort(key=lambda i: not _bare(table.names[i]).startswith("t"))  # before reaction_time
    numeric = [i for i in columns if ":" not in str(table.cells[0, i])]
    column = (numeric or columns)[0]
    ticks = table.numbers(column) if numeric else _times_of_day_s(table, column)
    if (is_unknown := ~np.isfinite(ticks)).any():
        raise table.fault(int(is_unknown.argmax()), column, "is not a time", "Delete the line.")
    if not numeric:
        return ticks
    unit = table.units[column] or split_unit(f"time {table.names[column]}")[1]
    if unit in TICKS_PER_S:
        return ticks / TICKS_PER_S[unit]
    steps = np.diff(ticks)
    step = np.median(steps) if (steps > 0).all() else np.ptp(ticks) / len(steps)
    if sfreq and step == 1 and ticks[0] < UNIX_S[0]:  # it counts samples
        return ticks / sfreq
    for ticks_per_s in TICKS_PER_S.values():
        step_s = step / ticks_per_s
        is_unix = is_unix_time(ticks[0] / ticks_per_s) and step_s < 0.1
        if is_unix or (sfreq and 0.1 < sfreq * step_s < 10):
            return ticks / ticks_per_s
    if step > 0.05 and not sfreq:  # hardly seconds, since no EEG is slower than 20 Hz
        return None
    return ticks


def _times_of_day_s(table: Table, column: int) -> np.ndarray:
    """Seconds from the first row, since the time zone is not known. NaN where unreadable."""
    stamps = parse_times(table.cells[:, column].tolist())
    return np.asarray((stamps - stamps[0]).dt.total_seconds())
