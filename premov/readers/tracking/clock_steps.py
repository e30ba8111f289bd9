"""Steps in a tracker's times that its frames and its movement show to be none."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.column_names import name_key
from premov.readers.tables.table import Table

_COUNTER = re.compile(r"(.*:)?(frame|sample|packet)s?(#|no|nr|num|number|id|idx|index|count(er)?)?")
_LEAST_S = 0.05  # a smaller step, or one of under three frames, passes for jitter
_SIDE = 5  # at least so many rows on each side of a step show how the hand moved
_FEW = 3  # more steps than this, if they are long, are a log's pauses between trials
_MOST = 50  # steps, and columns, that are looked at
_SYNC = "correct the times, or use data.sync"


def steady_times(
    table: Table, times_s: np.ndarray, eeg_gaps_s: Sequence[float] = (), eeg_s: float | None = None
) -> tuple[np.ndarray, list[str]]:
    """The times [rows] as if their clock had run on from its start, and notes on each step.

    A step as long as one of ``eeg_gaps_s`` stays: the EEG was stamped by the same clock. A
    paused game, or a gap of whole cycles in a rhythm, looks like a clock that was set forward. So
    given the EEG's length ``eeg_s`` (NaN if unknown), that or the frame numbers must show it too.
    """
    steps_s = np.diff(times_s)
    if len(steps_s) < 4 * _SIDE or (steps_s > 0).mean() < 0.9:
        return times_s, []
    usual_s = float(np.nanmedian(steps_s))
    least_s = max(_LEAST_S, 2.5 * usual_s)
    skipped_s = _skipped_frames(table) * usual_s
    is_counted = np.isfinite(skipped_s)
    excess_s = steps_s - usual_s - np.nan_to_num(skipped_s)
    rows = [
        row
        for row in np.flatnonzero(abs(excess_s) > least_s)[:_MOST].tolist()
        if _is_even_around(steps_s, row, usual_s)
        and not np.isclose(eeg_gaps_s, excess_s[row], 0, least_s).any()
    ]
    flows = _flows_on(table, rows, usual_s)
    # Among many true gaps, the hand may come out of one just where it went in.
    is_chance = flows.count(False) > 3 * flows.count(True)
    shifts_s, notes = np.zeros(len(times_s)), []
    forward, leaps, skips = [], [], []

    def where(row: int) -> str:
        return f"after line {table.lines[row]} of {table.source}"

    def skip(row: int) -> str:
        n_frames = skipped_s[row] / usual_s
        return f"the frame numbers skip {n_frames:.0f} {where(row)}, but the times do not"

    def undo(row: int) -> None:
        shifts_s[row + 1] = usual_s - steps_s[row]
        notes.append(
            f"the tracker's clock was set {'forward' if excess_s[row] > 0 else 'back'} by "
            f"{abs(excess_s[row]):.3g} s {where(row)}, since the movement goes on unbroken; the "
            "later times are corrected"
        )

    for row, flowing in zip(rows, flows, strict=True):
        if skipped_s[row] > least_s and abs(steps_s[row] - usual_s) < least_s:
            if flowing is False:
                shifts_s[row + 1] = by_s = -excess_s[row]
                notes.append(
                    f"{skip(row)}: frames were lost, so later rows are moved on by {by_s:.3g} s"
                )
            elif flowing is None:
                skips.append(row)
        elif flowing and not is_chance and not skipped_s[row] > least_s:
            if excess_s[row] > 0:
                forward.append(row)
            else:
                undo(row)
        elif flowing is None and is_counted[row] and excess_s[row] > 0:
            leaps.append(row)

    # The table may end with the EEG, or be as long as it.
    first_s, last_s = times_s[np.isfinite(times_s)][[0, -1]]
    surplus_s = np.array([last_s, last_s - first_s]) + shifts_s.sum() - (eeg_s or np.nan)
    fits_as_it_is = abs(surplus_s).min() < min(excess_s[forward + leaps].sum() / 2, 1)
    fits_if_undone = abs(surplus_s - excess_s[forward].sum()).min() < least_s
    for row in forward:
        if eeg_s is None or (not fits_as_it_is and (is_counted[row] or fits_if_undone)):
            undo(row)
        elif is_counted[row] or not abs(surplus_s).min() < least_s:
            leaps.append(row)
    if skips:
        notes.append(
            f"{skip(skips[0])}{_and_later(skips)}; if frames were lost, later rows are up to "
            f"{-excess_s[skips].sum():.3g} s early: {_SYNC}"
        )
    late_s = excess_s[leaps].sum()
    if leaps and (len(leaps) <= _FEW or not (fits_as_it_is or late_s > (last_s - first_s) / 10)):
        row = min(leaps)
        sign = "the frame numbers do not" if is_counted[row] else "the movement goes on unbroken"
        notes.append(
            f"the times leap by {excess_s[row]:.3g} s {where(row)}, but {sign}{_and_later(leaps)}; "
            f"this is taken as a pause, but if the clock was set, later rows are up to "
            f"{late_s:.3g} s late: {_SYNC}"
        )
    return times_s + np.cumsum(shifts_s), notes


def _and_later(rows: Sequence[int]) -> str:
    return f" (the first of {len(rows)} such steps)" * (len(rows) > 1)


def _skipped_frames(table: Table) -> np.ndarray:
    """How many rows the frame numbers miss after each row [rows - 1]. NaN if there are none."""
    n_steps = len(table.cells) - 1
    for column, name in enumerate(table.names):
        if _COUNTER.fullmatch(name_key(name)):
            first, second, last = _numbers(table.rows(np.array([0, 1, -1])), column)
            if last - first == n_steps * (second - first) > 0:  # spares reading them all
                return np.zeros(n_steps)
            steps = np.diff(_numbers(table, column))
            if (steps > 0).mean() > 0.9:
                return np.where(steps > 0, steps / np.nanmedian(steps) - 1, np.nan)
    return np.full(n_steps, np.nan)


def _is_even_around(steps_s: np.ndarray, row: int, usual_s: float) -> bool:
    """Rows that were only held up are followed by others that catch up."""
    n = max(_SIDE, round(1 / usual_s))
    sides = steps_s[max(row - n, 0) : row], steps_s[row + 1 : row + 1 + n]
    return all(len(side) >= _SIDE and abs(side.mean() / usual_s - 1) < 0.15 for side in sides)


def _flows_on(table: Table, rows: Sequence[int], usual_s: float) -> list[bool | None]:
    """Whether the movement goes on after each row as if no time had passed. None if it is slow."""
    if not rows:
        return []
    n = max(_SIDE + 1, round(0.1 / usual_s))
    at = np.arange(-n, n) + 0.5
    design = np.c_[at > 0, at, at**2, at**3, np.ones(2 * n)]  # a jump, on a smooth path
    solve = np.linalg.pinv(design.astype(float))
    around = np.add.outer(rows, np.arange(1 - n, n + 1)).clip(0, len(table.cells) - 1)
    near = table.rows(around.ravel())
    spread = table.rows(np.linspace(0, len(table.cells) - 1, 200).astype(int))
    n_smooth, n_broken = np.zeros((2, len(rows)))
    for column, name in enumerate(table.names[:_MOST]):
        changes = np.diff(_numbers(spread, column))
        if min((changes > 0).sum(), (changes < 0).sum()) < 15 or "time" in name.lower():
            continue  # a counter, a clock or a label
        paths = _numbers(near, column).reshape(len(rows), -1).T
        paths = paths - paths[0]
        weights = solve @ paths
        jump, step = abs(weights[:2])
        error = np.linalg.norm(solve[0]) * np.sqrt(
            ((paths - design @ weights) ** 2).sum(0) / (2 * n - 5)
        )
        is_moving = (step * n > 15 * error) & (step * 2 * n > 0.7 * np.ptp(paths, axis=0))
        n_smooth += is_moving & (jump < 0.3 * step + 3 * error)
        n_broken += jump > step + 4 * error
    return [
        True if smooth > 2 * broken else False if broken > smooth else None
        for smooth, broken in zip(n_smooth, n_broken, strict=True)
    ]


def _numbers(table: Table, column: int) -> np.ndarray:
    with contextlib.suppress(PremovError):
        return table.numbers(column)
    return np.full(len(table.cells), np.nan)
