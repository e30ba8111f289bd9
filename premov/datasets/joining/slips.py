"""Clocks that slip between two triggers, because one of the devices lost frames or samples."""

from bisect import bisect_left
from itertools import product

import numpy as np

_AHEAD = 8  # marks of each device among which a new pairing is sought
_FEWEST = 3  # marks in a row that prove one


def follow_marks(
    eeg_s: np.ndarray, table_s: np.ndarray, lag_s: float, anchor_s: float, tolerance_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The table's marks that have a partner, and how much later each comes in the EEG.

    That is ``lag_s`` at the mark ``anchor_s``, and is followed from there in both directions.
    """
    later = _follow(eeg_s.tolist(), table_s[table_s >= anchor_s].tolist(), lag_s, tolerance_s)
    reversed_s = (-eeg_s[::-1]).tolist(), (-table_s[table_s <= anchor_s][::-1]).tolist()
    earlier = [(-mark_s, -own_s) for mark_s, own_s in _follow(*reversed_s, -lag_s, tolerance_s)]
    marks_s, lags_s = np.reshape(sorted(dict(earlier + later).items()), (-1, 2)).T
    return marks_s, lags_s


def _follow(
    eeg_s: list[float], table_s: list[float], lag_s: float, tolerance_s: float
) -> list[tuple[float, float]]:
    def partner(marks_s: list[float], time_s: float) -> int | None:
        i = bisect_left(marks_s, time_s - tolerance_s)
        return i if i < len(marks_s) and marks_s[i] <= time_s + tolerance_s else None

    def n_in_step(t: int, e: int) -> int:
        """How many marks from these two on come at the same intervals, as far as both have any."""
        lags_s = np.array(
            [b - a for a, b in zip(table_s[t : t + 6], eeg_s[e : e + 6], strict=False)]
        )
        n = int(np.r_[abs(np.diff(lags_s)) <= tolerance_s, False].argmin()) + 1
        return max(n, _FEWEST) if n == len(table_s) - t == len(eeg_s) - e == 2 else n

    pairs: list[tuple[float, float]] = []
    t = e = n_failures = 0
    while t < len(table_s) and e < len(eeg_s) and n_failures < _AHEAD:
        if (found := partner(eeg_s, table_s[t] + lag_s)) is not None and found >= e:
            lag_s = eeg_s[found] - table_s[t]
            pairs.append((table_s[t], lag_s))
            t, e, n_failures = t + 1, found + 1, 0
            continue
        # If one device only missed some marks, the other's next ones still have partners.
        own = [partner(eeg_s, mark_s + lag_s) is not None for mark_s in table_s[t : t + 4]]
        other = [partner(table_s, mark_s - lag_s) is not None for mark_s in eeg_s[e : e + 4]]
        if 2 * sum(own) >= len(own) or 2 * sum(other) >= len(other):
            t += 1
            continue
        choices = product(range(len(table_s))[t : t + _AHEAD], range(len(eeg_s))[e : e + _AHEAD])
        n, _, _, i, j = max(
            (min(n_in_step(i, j), 4), -max(i - t, j - e), -abs(eeg_s[j] - table_s[i] - lag_s), i, j)
            for i, j in choices
        )
        if n >= _FEWEST:
            t, e, lag_s = i, j, eeg_s[j] - table_s[i]
        else:
            t, n_failures = t + 1, n_failures + 1
    return pairs


def split_at_slips(
    marks_s: np.ndarray, lags_s: np.ndarray, tolerance_s: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The first mark of each stretch without a slip, each one's offset, and the drift of all."""
    # The median of three passes over a single stray mark, and keeps a step.
    even_s = np.median([np.r_[lags_s[1], lags_s[:-1]], lags_s, np.r_[lags_s[1:], lags_s[-2]]], 0)
    drift = np.median(np.diff(lags_s) / np.diff(marks_s))
    changes_s = abs(np.diff(even_s) - drift * np.diff(marks_s))
    limit_s = max(tolerance_s, 6 * np.median(abs(np.diff(lags_s) - drift * np.diff(marks_s))))
    is_slip = changes_s > limit_s
    while True:
        stretch = np.r_[0, np.cumsum(is_slip)]
        counts = np.bincount(stretch)
        centred_s = marks_s - (np.bincount(stretch, marks_s) / counts)[stretch]
        drift = centred_s @ even_s / max(centred_s @ centred_s, 1e-12)
        offsets_s = np.bincount(stretch, even_s - drift * marks_s) / counts
        errors_s = abs(even_s - drift * marks_s - offsets_s[stretch])
        if errors_s.max() <= limit_s:
            return np.flatnonzero(np.r_[True, is_slip]), offsets_s, float(drift)
        # Several small slips have added up.
        within = (stretch[1:] == stretch[errors_s.argmax()]) & ~is_slip
        is_slip[np.where(within, changes_s, -1).argmax()] = True
