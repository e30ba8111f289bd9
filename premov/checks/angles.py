"""Angles that wrap, as when 359 degrees are followed by 0, and quaternions that flip their sign."""

import re
from collections.abc import Sequence

import numpy as np

from premov.checks.points import Columns
from premov.checks.policy import QUATERNION_SIGNS, WRAPPED_ANGLES, Finding

TURNS = {"deg": 360.0, "rad": 2 * np.pi}
_ANGLE_WORD = re.compile(
    r"\w*angles?|yaw|pitch|roll|rot(ation|[xyz])?|heading|euler|azimuth|theta|flex(ion)?|pronation"
)
_NO_UNITS = ("", "\u03bcv", "uv")  # an amplifier may label every channel µV
_BLUR_S = 0.06  # nothing turns once in this time, but an interpolated wrap seems to
_MAX_FRAME_S = 0.25  # in a longer step, the hand may have turned by any amount
_MAX_RANGE = 0.75  # of a turn. A slow crank may cover more, and still never come full circle.
_CLEAR_MAJORITY = 2 / 3  # by a bare one, the runs of an angle about 0 would part by chance


def is_angle(name: str, unit: str) -> bool:
    """Tell an angle by its unit, or else by a whole word of its name: not ``controller_x``."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    is_named = any(_ANGLE_WORD.fullmatch(word.lower()) for word in words)
    return unit in TURNS or (unit.casefold() in _NO_UNITS and is_named)


def about_zero(values: np.ndarray, unit: str) -> np.ndarray:
    """Return 359 degrees as -1, if the ``values`` [rows] may wrap at 0."""
    turn = _full_turn(values, unit)
    if turn is None or np.nanmax(values) < 0.95 * turn:
        return values
    return np.where(values > turn / 2, values - turn, values)


def wrapped_angle(
    columns: Columns, column: int, values: np.ndarray
) -> tuple[Finding, np.ndarray] | None:
    """Find wraps in a column's ``values`` [rows]. Return the finding and the unwrapped values.

    They are proven for an angle that crosses the wrap between two frames and stays well within
    one turn, as a wrist does. A crank's phase, a dial that is reset and a cued heading do not.
    """
    name, unit = columns.names[column], columns.unit(column)
    if (turn := _full_turn(values, unit)) is None:
        return None
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[~_within_wraps(values[rows], columns.spaced_s[rows], turn)]
    angles, times_s = values[rows], columns.spaced_s[rows]
    directions, is_smooth = _crossings(angles, times_s, turn)
    if not len(directions) or is_smooth.mean() < 0.7:
        return None
    goes_both_ways = np.ptp(directions) > 0
    if not (is_angle(name, unit) or goes_both_ways):  # a cursor is always reset the same way
        return None

    unwrapped = np.full(len(values), np.nan)
    evidence = f"{name} wraps by a full turn of {turn:.3g}, {len(directions)} times"
    within_turn = _within_one_turn(angles, times_s, turn)
    if within_turn is None:
        unwrapped[rows], is_proven = np.unwrap(angles, period=turn), False
        evidence += (
            ", and goes all the way round as a crank does; unwrapped it is a ramp, which suits "
            "only target=velocity"
        )
    else:
        unwrapped[rows] = within_turn
        is_narrow = np.ptp(within_turn) < turn * (_MAX_RANGE if goes_both_ways else 0.5)
        is_wrist = is_narrow and not _has_leap(within_turn, times_s, turn / 3)
        is_proven = bool(is_angle(name, unit) and is_wrist and is_smooth.mean() > 0.9)
    return Finding(WRAPPED_ANGLES, columns.recording, evidence, is_proven), unwrapped


def _full_turn(values: np.ndarray, unit: str) -> float | None:
    """Return the turn that ``values`` nearly fill, as they do if they wrap."""
    known = values[np.isfinite(values)]
    if unit.casefold() not in (*TURNS, *_NO_UNITS) or len(known) < 20:
        return None
    turns = [TURNS[unit]] if unit in TURNS else TURNS.values()
    return next((turn for turn in turns if 0.75 < np.ptp(known) / turn < 1.01), None)


def _within_wraps(values: np.ndarray, times_s: np.ndarray, turn: float) -> np.ndarray:
    """Mask the rows that interpolation has put between the two ends of the range."""
    speeds = np.diff(values) / np.diff(times_s)
    directions = np.sign(speeds) * (abs(speeds) > turn / _BLUR_S)
    is_between = np.r_[False, directions[1:] * directions[:-1] > 0, False]
    return np.asarray(np.convolve(is_between, np.ones(3), "same") > 0)


def _crossings(
    angles: np.ndarray, times_s: np.ndarray, turn: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the direction of each wrap between two frames, and whether it is smooth.

    It is smooth if the short way round is a step like those beside it. A reset is not.
    """
    # An amplifier repeats each of a slower tracker's samples, so only changes count as steps.
    moves = np.flatnonzero(np.diff(angles))
    if len(moves) < 20 or np.median(np.diff(times_s[moves])) > 0.3:
        return np.zeros(0), np.zeros(0, bool)  # a cue, which holds each of its values
    steps, intervals_s = np.diff(angles)[moves], np.diff(times_s)[moves]
    is_wrap = abs(steps) > turn / 2
    sizes = np.where(is_wrap, abs(turn - abs(steps)), abs(steps))
    wraps = np.flatnonzero(is_wrap & (intervals_s < _MAX_FRAME_S))
    speeds = np.pad(sizes / intervals_s, 2)
    nearby_speeds = np.max([speeds[wraps + 2 + side] for side in (-2, -1, 1, 2)], axis=0)
    limits = np.minimum(0.002 * turn + 3 * nearby_speeds * intervals_s[wraps], 0.15 * turn)
    return np.sign(steps[wraps]), sizes[wraps] < limits


def _within_one_turn(angles: np.ndarray, times_s: np.ndarray, turn: float) -> np.ndarray | None:
    """Unwrap by cutting the circle where the angle never goes. Return None if it goes all round.

    The side of the cut that clearly holds most rows keeps its values, so the run agrees with those
    that never wrap. Otherwise the lower end of 0 to 360, or the upper of -180 to 180, keeps them.
    Only the first third of the rows vote, since the test trials are usually the last.
    """
    levels = np.unique(angles)
    widest = np.diff(levels).argmax()
    if levels[widest + 1] - levels[widest] < 0.03 * turn:
        return None
    is_upper = angles > levels[widest]
    upper_share = is_upper[: len(angles) // 3].mean()
    is_signed = levels[-1] < 0.75 * turn  # stored between minus and plus half a turn
    keeps_upper = upper_share > (1 - _CLEAR_MAJORITY if is_signed else _CLEAR_MAJORITY)
    unwrapped = angles + turn * ~is_upper if keeps_upper else angles - turn * is_upper
    return None if _has_leap(unwrapped, times_s, turn / 2) else unwrapped


def _has_leap(angles: np.ndarray, times_s: np.ndarray, least: float) -> bool:
    return bool(((abs(np.diff(angles)) > least) & (np.diff(times_s) < _MAX_FRAME_S)).any())


def flipped_quaternion(columns: Columns, parts: Sequence[int]) -> tuple[Finding, np.ndarray] | None:
    """Find sign flips. Return the finding and the signs [rows] that undo them.

    q and -q are the same rotation. The flips are proven unless the hand goes all the way round.
    """
    quaternions = columns.values(parts)  # [4, rows]
    rows = np.flatnonzero(abs(np.linalg.norm(quaternions, axis=0) - 1) < 0.02)
    quaternions = quaternions[:, rows]
    dots = (quaternions[:, 1:] * quaternions[:, :-1]).sum(0)
    if not ((dots < -0.9) & (np.diff(columns.spaced_s[rows]) < _MAX_FRAME_S)).any():
        return None
    # Either sign would do. This choice is the same in runs that start with the hand held alike.
    first = quaternions[:, 0]
    signs = np.ones(len(columns.times_s))
    signs[rows] = np.cumprod(np.r_[np.sign(first[abs(first).argmax()]), np.where(dots < 0, -1, 1)])
    continuous = quaternions * signs[rows]
    is_proven = bool((continuous.mean(1) @ continuous > 0).all())
    evidence = f"the quaternion {columns.label(parts)} flips its sign"
    return Finding(QUATERNION_SIGNS, columns.recording, evidence, is_proven), signs


def find_quaternion(names: Sequence[str], column: int) -> list[int]:
    """Find a column's quaternion, like ``rot_w`` to ``rot_z`` or ``q0`` to ``q3``, if any."""
    keys = [name.casefold() for name in names]
    column_key = keys[column]
    for letter in reversed(list(re.finditer("[wxyz0-3]", column_key))):
        before, after = column_key[: letter.start()], column_key[letter.end() :]
        wanted = [before + part + after for part in ("0123" if letter[0].isdigit() else "wxyz")]
        if re.search(r"q|rot|ori|\br$", before) and all(key in keys for key in wanted):
            return [keys.index(key) for key in wanted]
    return []
