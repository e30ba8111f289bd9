"""A table whose rows have times, and the stretches and triggers in its columns."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from premov.readers.tables.column_names import folded
from premov.readers.tables.table import Table

_OFF = ("", "0", "false", "no", "off")
_IDLE = 0.8  # a trigger that is high for this share of the time is active when low


@dataclass(frozen=True, eq=False)
class Track:
    """``times_s`` [rows] rise strictly.

    If rows were left out for repeating a time, ``with_repeats`` is the table that still has them,
    and for each of its rows the position of its time in ``times_s``. They may be another hand's.
    """

    table: Table
    times_s: np.ndarray
    with_repeats: tuple[Table, np.ndarray] | None = None

    @property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.times_s)))

    def rows(self, keep: np.ndarray) -> "Track":
        if keep.all():
            return self
        table, times_s = self.table.rows(keep), self.times_s[keep]
        on_time = np.isin(self.times_s, times_s)
        if on_time.sum() == len(times_s):
            return Track(table, times_s)
        positions = np.searchsorted(times_s, self.times_s[on_time])
        return Track(table, times_s, (self.table.rows(on_time), positions))

    def all_rows(self) -> tuple[Table, np.ndarray]:
        """The table and its times, with the rows that repeat a time."""
        if self.with_repeats is None:
            return self.table, self.times_s
        table, positions = self.with_repeats
        return table, self.times_s[positions]

    def stretches(self, column: int, keep: tuple[str, ...] = ()) -> list[tuple[float, float, str]]:
        """Start, duration and value of each run of equal cells, but for a flag's off."""
        labels = self.table.labels(column)
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        keys = np.array([folded(label) for label in labels[starts].tolist()])
        starts = starts[np.r_[True, keys[1:] != keys[:-1]]]
        lasts = np.r_[starts[1:], len(labels)] - 1
        values = labels[starts].tolist()
        off = _OFF if len(set(keys)) <= 2 else ("", *_pause_codes(values))
        durations_s = self.times_s[lasts] - self.times_s[starts] + self.step_s
        runs = zip(self.times_s[starts].tolist(), durations_s.tolist(), values, strict=True)
        return [run for run in runs if run[2].lower() not in off or run[2] in keep]

    def marks_s(self, column: int, notes: list[str]) -> np.ndarray:
        """When a trigger column turns on: a code, a word, or a voltage that crosses half way."""
        labels = self.table.labels(column)
        if (np.strings.find(labels, ".") > 0).mean() > 0.5:
            return self.times_s[
                trigger_edges(self.table.numbers(column), self.table.names[column], notes)
            ]
        on = np.array([label.lower() not in _OFF for label in labels.tolist()])
        if len(set(labels.tolist())) == 2 and on.mean() > _IDLE:
            return self.times_s[trigger_edges(on.astype(float), self.table.names[column], notes)]
        return self.times_s[on & np.r_[True, labels[1:] != labels[:-1]]]


def _pause_codes(values: list[str]) -> list[str]:
    """0 or -1 is a pause if it is every other run, or the one value that recurs. Else it counts."""
    counts = Counter(filter(None, values))
    recurring = [value for value, count in counts.items() if count > 1]
    return [
        code
        for code in ("0", "-1")
        if code in recurring and (len(recurring) == 1 or 2 * counts[code] >= len(values) - 3)
    ]


def trigger_edges(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Where a two-level signal rises, or falls if it idles high."""
    on = values > (np.nanmin(values) + np.nanmax(values)) / 2
    if on.mean() > _IDLE:
        notes.append(f"the trigger {name} is mostly high, so its falling edges are the marks")
        on = ~on
    return np.flatnonzero(on[1:] & ~on[:-1]) + 1
