"""Angles that wrap, as when 359 degrees are followed by 0."""

import re

import numpy as np

TURNS = {"deg": 360.0, "rad": 2 * np.pi}
_NAMES = re.compile(r"(?i)angle|yaw|pitch|roll|rot|heading|euler|azimuth|theta|flex|pronat")
_NO_UNITS = ("", "\u03bcv", "uv")  # an amplifier may say µV of every channel
_BLUR_S = 0.06  # nothing turns once in this time, but an interpolated wrap seems to


def is_angle(name: str, unit: str) -> bool:
    return unit in TURNS or (not unit and bool(_NAMES.search(name)))


def _full_turn(values: np.ndarray, unit: str) -> float | None:
    """The turn that ``values`` nearly fill, as they do if they wrap."""
    known = values[np.isfinite(values)]
    if unit.casefold() not in (*TURNS, *_NO_UNITS) or len(known) < 20:
        return None
    return next((turn for turn in TURNS.values() if 0.75 < np.ptp(known) / turn < 1.01), None)


def about_zero(values: np.ndarray, unit: str) -> np.ndarray:
    """359 degrees as -1, if the ``values`` [rows] may wrap at 0."""
    turn = _full_turn(values, unit)
    if turn is None or np.nanmax(values) < 0.95 * turn:
        return values
    return np.where(values > turn / 2, values - turn, values)


def unwrapped(
    values: np.ndarray, times_s: np.ndarray, name: str, unit: str, notes: list[str]
) -> np.ndarray:
    """``values`` [rows] without their wraps. Whatever is no such angle is returned as it is.

    The middle of the movement comes to lie within half a turn of where the values wrapped, so
    that runs which hover about that place agree.
    """
    if (turn := _full_turn(values, unit)) is None:
        return values
    known = np.flatnonzero(np.isfinite(values))
    low, high = values[known].min(), values[known].max()
    known = known[~_within_wraps(values[known], times_s[known], turn)]
    steps, spans_s = np.diff(values[known]), np.diff(times_s[known])
    wraps = abs(steps) > turn / 2
    if not wraps.any():
        return values
    moves = np.flatnonzero(steps)
    if len(moves) < 20 or np.median(np.diff(times_s[known[moves]])) > 0.3:
        return values  # a cue, which holds each of its values
    # The short way round must be a step like the others, or this is a jump and no wrap.
    goes_both_ways = np.ptp(np.sign(steps[wraps])) > 0
    steps -= turn * np.sign(steps) * wraps
    fastest = np.percentile(abs(steps / spans_s)[~wraps & (steps != 0)], 95)
    fits = abs(steps[wraps]) < 0.005 * turn + 2 * fastest * spans_s[wraps]
    if not is_angle(name, unit):  # it may be a cursor, which is put back always the same way
        fits &= (goes_both_ways or is_angle(name, "")) & (abs(steps[wraps]) < 0.15 * turn)
    if fits.mean() < 0.7:
        return values
    angles = np.full(len(values), np.nan)
    angles[known] = np.unwrap(values[known], period=turn)
    cut = turn / 2 * (round((low + high - turn) / turn) % 2)
    angles -= turn * round((np.nanmedian(angles) - cut) / turn)
    note = f"{name} wraps by a full turn of {turn:.3g}, {wraps.sum()} times, and is unwrapped"
    if (n_turns := np.ptp(angles[known]) / turn) > 2:
        note += f"; it goes round {n_turns:.0f} times, so decode target=velocity"
    notes.append(note)
    return angles


def _within_wraps(values: np.ndarray, times_s: np.ndarray, turn: float) -> np.ndarray:
    """The rows that interpolation has put between the two ends of the range."""
    speeds = np.diff(values) / np.diff(times_s)
    ways = np.sign(speeds) * (abs(speeds) > turn / _BLUR_S)
    is_between = np.r_[False, ways[1:] * ways[:-1] > 0, False]
    return np.asarray(np.convolve(is_between, np.ones(3), "same") > 0)
