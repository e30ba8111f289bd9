"""Timestamps that may be wrong: a clock that was set, lost frames, slips, and a cropped EEG.

A clock that was set is told from a real gap by whether the movement is continuous across the step.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from premov.checks import policy
from premov.checks.policy import Finding, Rule
from premov.errors import PremovError
from premov.readers.tables.column_names import name_key
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

_FRAME_COLUMN = re.compile(
    r"(.*:)?(frame|sample|packet)s?(#|no|nr|num|number|id|idx|index|count(er)?)?"
)
_MIN_JUMP_S = 0.05  # a smaller jump, or one of under three frames, counts as jitter
_MIN_SIDE_ROWS = 5  # rows needed on each side of a jump to judge the movement
_FEW_JUMPS = 3  # more jumps than this, if they are long, are a log's pauses between trials
_MAX_EXAMINED = 50  # jumps, and columns
_RESTART_S = 1.0  # a clock that starts anew may log its first row this much later
_MIN_STRAY_TRIGGERS = 3  # fewer may just have been sent late


def clock_steps(
    recording: str, table: Table, times_s: np.ndarray, eeg_gaps_s: Sequence[float], eeg_s: float
) -> Iterator[tuple[Finding, np.ndarray]]:
    """Find steps in a table's timestamps. Yield each finding with the correction [rows] to add.

    Only a step back can be proven: a paused game looks like a clock that was set forward, and a
    frame counter may start anew with each trial. A step as long as one of ``eeg_gaps_s`` is no
    finding, since the EEG was stamped by the same clock. ``eeg_s`` is the EEG's duration, or NaN.
    """
    intervals_s = np.diff(times_s)
    if len(intervals_s) < 4 * _MIN_SIDE_ROWS or (intervals_s > 0).mean() < 0.9:
        return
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
    back: list[int] = []
    forward: list[int] = []
    skips: list[int] = []
    for row, is_continuous in zip(jump_rows, continuity, strict=True):
        if skipped_s[row] > min_jump_s:
            if abs(intervals_s[row] - period_s) < min_jump_s and not is_continuous:
                skips.append(row)
        elif is_continuous and not is_coincidence:
            (forward if excess_s[row] > 0 else back).append(row)
        elif is_continuous is None and has_frame_numbers[row] and excess_s[row] > 0:
            forward.append(row)

    def where(rows: list[int]) -> str:
        first_of = f" (the first of {len(rows)} such steps)" if len(rows) > 1 else ""
        return f"after line {table.lines[rows[0]]} of {table.source}{first_of}"

    def step(
        rule: Rule, rows: list[int], evidence: str, is_proven: bool = False, is_quiet: bool = False
    ) -> tuple[Finding, np.ndarray]:
        shifts_s = np.zeros(len(times_s))
        shifts_s[np.add(rows, 1)] = -excess_s[rows]
        return Finding(rule, recording, evidence, is_proven, is_quiet=is_quiet), shifts_s.cumsum()

    first_s, last_s = times_s[np.isfinite(times_s)][[0, -1]]
    # With the steps back undone, the table may end when the EEG does, or have the same duration.
    misfit_s = abs(np.array([last_s, last_s - first_s]) - excess_s[back].sum() - eeg_s).min()
    if back:
        evidence = (
            f"the tracker's clock was set back by {-excess_s[back[0]]:.3g} s {where(back)}, while "
            "the movement goes on unbroken"
        )
        restarts = np.isclose(times_s[back[0] + 1], [0, first_s], 0, _RESTART_S).any()
        repeats = len(back) > 1 or (intervals_s < -_RESTART_S).sum() > 1
        is_proven = bool(misfit_s < min_jump_s or not (restarts or repeats))
        if not is_proven:
            evidence += ", but a game's clock may also start anew after a pause of unknown length"
        yield step(policy.CLOCK_SET_BACK, back, evidence, is_proven)
    if skips:
        evidence = (
            f"the frame numbers skip {skipped_s[skips[0]] / period_s:.0f} {where(skips)}, but the "
            "times do not; if frames were lost, later rows are up to "
            f"{-excess_s[skips].sum():.3g} s early"
        )
        yield step(policy.LOST_FRAMES, skips, evidence)
    if forward:
        late_s, has_frames = excess_s[forward].sum(), has_frame_numbers[forward[0]]
        if len(forward) > _FEW_JUMPS:
            are_pauses = misfit_s < min(late_s / 2, 1) or late_s > (last_s - first_s) / 10
        else:
            are_pauses = misfit_s < min_jump_s and not has_frames
        contrast = "the frame numbers do not" if has_frames else "the movement goes on unbroken"
        evidence = (
            f"the times leap by {excess_s[forward[0]]:.3g} s {where(forward)}, but {contrast}; "
            f"unless that was a pause, the clock was set forward, and later rows are up to "
            f"{late_s:.3g} s late"
        )
        yield step(policy.CLOCK_SET_FORWARD, forward, evidence, is_quiet=bool(are_pauses))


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


def cropped_start(
    recording: str, track: Track, cropped_s: float, eeg_s: float, offset_s: float
) -> Finding | None:
    """Find a table that may still count the ``cropped_s`` before the EEG's first sample.

    Some amplifiers state a ``first_samp`` with nothing cropped, so this is never proven.
    """
    first_s, last_s = track.times_s[[0, -1]] + offset_s
    slack_s = 0.05 + 2 * track.step_s
    if cropped_s < slack_s or offset_s < -cropped_s / 2 or last_s <= cropped_s:
        return None
    evidence = (
        f"the EEG's file says that {cropped_s:.2f} s came before its first sample, as when it is "
        "cropped; a table that counts from the old start needs "
        f"data.offset_s={offset_s - cropped_s:.10g} or data.sync"
    )
    was_cropped_too = abs(last_s - eeg_s) < slack_s <= abs(first_s - cropped_s)
    return Finding(policy.CROPPED_START, recording, evidence, False, is_quiet=bool(was_cropped_too))


def trigger_slip(recording: str, start_s: float, stop_s: float, by_s: float) -> Finding:
    """Describe a change of the clocks' offset between two triggers, on the EEG's clock."""
    cause = "the EEG lost samples, or the tracker's clock was set forward"
    if by_s > 0:
        cause = "the tracker lost frames, or its clock was set back"
    evidence = (
        f"the clocks slip by {abs(by_s):.2f} s between the triggers at {start_s:.1f} and "
        f"{stop_s:.1f} s: {cause}; the rows between these two have no known time"
    )
    return Finding(policy.TRIGGER_SLIPS, recording, evidence, True, (start_s, stop_s))


def stray_triggers(
    recording: str, eeg_s: np.ndarray, fitted_s: np.ndarray, tolerance_s: float
) -> Iterator[tuple[Finding, int, int]]:
    """Find triggers that both devices have beyond the outermost pair, and that do not match.

    ``fitted_s`` are the table's triggers on the EEG's clock. With each finding come the index of
    that pair in them, and the side: -1 before it, or 1 after it.
    """
    paired = np.flatnonzero(abs(nearest(eeg_s, fitted_s) - fitted_s) <= 2 * tolerance_s)
    if len(paired) < 4:
        return
    for index, side, word in ((paired[0], -1, "before"), (paired[-1], 1, "after")):
        eeg_strays_s, table_strays_s = (
            times_s[side * (times_s - fitted_s[index]) > 2 * tolerance_s]
            for times_s in (eeg_s, fitted_s)
        )
        if not (n_strays := min(len(eeg_strays_s), len(table_strays_s))):
            continue
        error_s = abs(nearest(eeg_strays_s, table_strays_s) - table_strays_s).min()
        is_proven = n_strays >= _MIN_STRAY_TRIGGERS
        cause = "frames or samples were lost"
        evidence = (
            f"{f'{n_strays} triggers' if n_strays > 1 else 'a trigger'} {word} "
            f"{fitted_s[index]:.1f} s {'are' if n_strays > 1 else 'is'} {error_s:.2f} s out, as "
            f"when {cause if is_proven else f'a trigger is sent late, or {cause}'}"
        )
        yield Finding(policy.STRAY_TRIGGERS, recording, evidence, is_proven), int(index), side


def nearest(triggers_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return the nearest of the sorted triggers to each time."""
    return np.asarray(triggers_s[np.searchsorted((triggers_s[1:] + triggers_s[:-1]) / 2, times_s)])
