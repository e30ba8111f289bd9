"""Rows in which a tracker did not see its point, whatever it wrote there instead."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from premov.datasets.joining.angles import about_zero
from premov.readers.tables.column_names import LENGTHS_M, name_key, split_unit
from premov.recording import true_spans

DEFAULT_LIKELIHOOD = 0.6  # DeepLabCut's own cut-off
_LIKELIHOOD_WORDS = ("likelihood", "confidence", "conf", "visibility", "tracked", "istracked")
_AXIS = re.compile(r"(?i)(.*[\W_]|.*(pos|hand|wrist))?[xyz]([\W_].*)?")
_STAND_INS = (0, -1)  # what trackers write on every axis of a hidden point
_N_SENTINELS = 3  # at most so many different ones, at each end of a column's values


@dataclass(frozen=True)
class Point:
    """The columns that hold one point's axes, and the one that says how sure the tracker was."""

    axes: tuple[int, ...]
    likelihood: int | None


def is_place(name: str, unit: str) -> bool:
    return unit in ("px", *LENGTHS_M) or (not unit and bool(_AXIS.fullmatch(name)))


def find_point(names: Sequence[str], column: int) -> Point:
    """``wrist_x`` goes with ``wrist_y`` and ``wrist_likelihood``. A column may stand alone."""
    keys = _keys(tuple(names))
    own = keys[column]
    for letter in reversed(list(re.finditer("[xyz]", own))):
        before, after = own[: letter.start()], own[letter.end() :]
        wanted = {before + axis + after for axis in "xyz"}
        axes = tuple(i for i, key in enumerate(keys) if key in wanted)
        if len(axes) == 1:
            continue
        rivals = [before + word + after for word in _LIKELIHOOD_WORDS]
        if before:  # SLEAP's word. With no point's name, it may be the score of a game.
            rivals.append(before + "score" + after)
        # It may also be stated once for the whole hand, stream or table.
        for length in range(len(before), -1, -1):
            rivals += [before[:length] + word for word in _LIKELIHOOD_WORDS]
        return Point(axes, next((keys.index(key) for key in rivals if key in keys), None))
    return Point((column,), None)


@lru_cache(maxsize=4)
def _keys(names: tuple[str, ...]) -> list[str]:
    return [re.sub(r"[^\w']", "", name_key(split_unit(name)[0])) for name in names]


def lost_rows(
    point: Point,
    read: Callable[[int], np.ndarray],
    times_s: np.ndarray,
    min_likelihood: float | None,
    is_force: bool,
    unit: str,
) -> dict[str, np.ndarray]:
    """For each sign of a lost point that occurs, which rows show it. ``read`` gives a column."""
    if min_likelihood == 0:
        return {}
    values = np.array([read(axis) for axis in point.axes])  # [axes, rows]
    values = values[np.isfinite(values).any(1)]  # a flat tracker may leave z empty
    if not len(values):
        return {}
    lost = {}
    if point.likelihood is not None:
        least = min_likelihood or DEFAULT_LIKELIHOOD
        reason = f"have a likelihood below {least:g}"
        lost[reason] = _unlikely(read(point.likelihood), least)
        values[:, lost[reason]] = np.nan
    sentinels = np.array([_sentinels(axis) for axis in values])
    if sentinels.any():
        reason = f"hold a value like {values[sentinels][0]:g}, far from all others"
        lost[reason] = np.asarray(sentinels.any(0))
        values[:, lost[reason]] = np.nan
    known = np.flatnonzero(np.isfinite(values).all(0))
    for stand_in in () if is_force else _STAND_INS:  # a key is let go from one row to the next
        rows = np.zeros(len(times_s), bool)
        apart = values - stand_in if stand_in else np.array([about_zero(v, unit) for v in values])
        rows[known] = _jumps_to_zero(apart[:, known], times_s[known])
        lost[f"jump to {','.join([str(stand_in)] * len(values))} and back"] = rows
        known = known[~rows[known]]
    return {reason: rows for reason, rows in lost.items() if rows.any()}


def _unlikely(likelihood: np.ndarray, least: float) -> np.ndarray:
    if least <= 1 and (likelihood > 10).any():
        likelihood = likelihood / 100  # it is in per cent
    return np.asarray(likelihood < least)


def _sentinels(values: np.ndarray) -> np.ndarray:
    """Values like -9999 or 3.4e38: large, few, and parted from the rest by a wide gap."""
    found: np.ndarray = abs(values) > 1e15
    levels = np.unique(values[np.isfinite(values) & ~found])
    if len(levels) == 1 and re.fullmatch(r"-?9{3,}(\.9*0?)?", str(levels[0])):
        return np.isfinite(values)  # the point was never seen
    if len(levels) < 20:  # a cue or a code, whose levels may lie anywhere
        return found
    extent = np.ptp(levels[_N_SENTINELS:-_N_SENTINELS])
    for n in range(1, _N_SENTINELS + 1):
        below, above = levels[n] - levels[n - 1], levels[-n] - levels[-n - 1]
        # In metres, -9.999 is a sentinel too. But a small value must lie much further out.
        if below > (0.5 if levels[n - 1] <= -99 else 5) * extent and levels[n - 1] <= -9:
            found |= values <= levels[n - 1]
        if above > (0.5 if levels[-n] >= 99 else 5) * extent and levels[-n] >= 9:
            found |= values >= levels[-n]
    return found


def _jumps_to_zero(values: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The rows of ``values`` [axes, rows] that are all 0, where no movement led there or away.

    A cursor comes to rest at 0 gradually, or is put back there and leaves gradually. A hidden
    marker is at 0 from one row to the next, and is back just as suddenly.
    """
    nothing = np.zeros(len(times_s), bool)
    if len(times_s) < 3 or (values.min(1) > 0.01 * np.ptp(values, axis=1)).any():
        return nothing
    # An amplifier repeats each of a slower tracker's samples, so only changes count as steps.
    is_new = np.r_[True, (np.diff(values) != 0).any(0)]
    values = values[:, is_new]
    is_zero = np.all([_is_zero(axis) for axis in values], axis=0)
    if not is_zero.any():
        return nothing
    steps = np.linalg.norm(np.diff(values), axis=0)
    is_movement = ~is_zero[:-1] & ~is_zero[1:]
    held_s = np.diff(times_s[is_new])[~is_zero[:-1]]
    if is_movement.sum() < 10 or np.median(held_s) > 0.3:
        return nothing  # it holds each value, as a cue does

    starts, stops = true_spans(is_zero).T
    distances = np.linalg.norm(values, axis=0)
    usual_step, usual_distance = np.median(steps[is_movement]), np.median(distances[~is_zero])
    # Each is [2, stretches]: the side before a stretch of zeros, and the side after it.
    beside = np.array([starts - 1, stops])
    exists = (beside >= 0) & (beside < len(is_zero))
    jumps = distances[beside.clip(0, len(is_zero) - 1)]
    next_steps = np.where(is_movement, steps, 0)[(beside - [[1], [0]]).clip(0, len(steps) - 1)]
    is_sudden = exists & (jumps > 3 * np.maximum(next_steps, usual_step))
    is_far = jumps > 0.5 * usual_distance  # a joystick's dead zone makes only small jumps

    is_lost = ((is_sudden & is_far) | ~exists).all(0)
    inner = exists.all(0)
    if inner.any():
        mostly_sudden = is_sudden[:, inner].all(0).mean() >= 0.5
        if mostly_sudden and is_far[:, inner].mean() > 0.5:
            is_lost = is_sudden.any(0)  # this tracker loses its point, at times close to 0
        elif not is_lost[inner].any():
            return nothing  # zeros are data here, so those at the ends are too
    rows = np.zeros(len(is_zero), bool)
    rows[is_zero] = np.repeat(is_lost, stops - starts)
    return np.asarray(rows[np.cumsum(is_new) - 1])


def _is_zero(values: np.ndarray) -> np.ndarray:
    """As near to 0 as the file can store: EDF's whole numbers seldom scale to exactly 0."""
    spacings = np.diff(np.unique(values[:: 1 + len(values) // 50_000]))
    resolution = spacings.min() if len(spacings) else 0
    return np.asarray(abs(values) <= 0.99 * resolution)
