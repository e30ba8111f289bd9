"""A table with a timestamp for each row, and the label spans and triggers in its columns."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from premov.readers.tables.column_names import casefolded
from premov.readers.tables.table import Table

_OFF_VALUES = ("", "0", "false", "no", "off")
_ACTIVE_LOW_SHARE = 0.8  # a trigger that is high for more than this share is active-low


@dataclass(frozen=True, eq=False)
class Track:
    """A table and its strictly increasing timestamps, ``times_s`` [rows].

    Rows that repeat a timestamp are dropped, but may belong to another hand. If there were any,
    ``with_repeats`` holds the table that still has them, and each row's index in ``times_s``.
    """

    table: Table
    times_s: np.ndarray
    with_repeats: tuple[Table, np.ndarray] | None = None

    @property
    def step_s(self) -> float:
        """The median interval between rows."""
        return float(np.median(np.diff(self.times_s)))

    def rows(self, keep: np.ndarray) -> "Track":
        """Select rows by mask. Dropped rows that share a kept timestamp go to ``with_repeats``."""
        if keep.all():
            return self
        table, times_s = self.table.rows(keep), self.times_s[keep]
        has_kept_time = np.isin(self.times_s, times_s)
        if has_kept_time.sum() == len(times_s):
            return Track(table, times_s)
        indices = np.searchsorted(times_s, self.times_s[has_kept_time])
        return Track(table, times_s, (self.table.rows(has_kept_time), indices))

    def all_rows(self) -> tuple[Table, np.ndarray]:
        """Return the table and its timestamps, including the rows that repeat a timestamp."""
        if self.with_repeats is None:
            return self.table, self.times_s
        table, indices = self.with_repeats
        return table, self.times_s[indices]

    def spans(self, column: int, keep: tuple[str, ...] = ()) -> list[tuple[float, float, str]]:
        """Return the start, duration and value of each span of equal cells.

        Spans of an idle value (a flag's "off", or a pause code) are skipped, unless the value is in
        ``keep``.
        """
        labels = self.table.labels(column)
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        keys = np.array([casefolded(label) for label in labels[starts].tolist()])
        starts = starts[np.r_[True, keys[1:] != keys[:-1]]]
        last_rows = np.r_[starts[1:], len(labels)] - 1
        values = labels[starts].tolist()
        idle_values = _OFF_VALUES if len(set(keys)) <= 2 else ("", *_pause_codes(values))
        durations_s = self.times_s[last_rows] - self.times_s[starts] + self.step_s
        spans = zip(self.times_s[starts].tolist(), durations_s.tolist(), values, strict=True)
        return [
            (start_s, duration_s, value)
            for start_s, duration_s, value in spans
            if value.lower() not in idle_values or value in keep
        ]

    def trigger_times_s(self, column: int, notes: list[str]) -> np.ndarray:
        """Return a trigger column's onset times. It may hold codes, words or an analog voltage."""
        labels, name = self.table.labels(column), self.table.names[column]
        is_analog = (np.strings.find(labels, ".") > 0).mean() > 0.5
        if is_analog:
            return self.times_s[trigger_edges(self.table.numbers(column), name, notes)]
        is_on = np.array([label.lower() not in _OFF_VALUES for label in labels.tolist()])
        if len(set(labels.tolist())) == 2 and is_on.mean() > _ACTIVE_LOW_SHARE:
            return self.times_s[trigger_edges(is_on.astype(float), name, notes)]
        return self.times_s[is_on & np.r_[True, labels[1:] != labels[:-1]]]


def trigger_edges(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Return the indices of a two-level signal's rising edges, or falling ones if it idles high."""
    is_active = values > (np.nanmin(values) + np.nanmax(values)) / 2
    if is_active.mean() > _ACTIVE_LOW_SHARE:
        notes.append(f"the trigger {name} is mostly high, so its falling edges are the marks")
        is_active = ~is_active
    return np.flatnonzero(is_active[1:] & ~is_active[:-1]) + 1


def _pause_codes(values: list[str]) -> list[str]:
    """Return which of 0 and -1 mark a pause, as opposed to a class or a trial number.

    A code marks a pause if it fills every other span, or is the only value that recurs.
    """
    counts = Counter(filter(None, values))
    recurring = [value for value, count in counts.items() if count > 1]
    return [
        code
        for code in ("0", "-1")
        if code in recurring and (len(recurring) == 1 or 2 * counts[code] >= len(values) - 3)
    ]
