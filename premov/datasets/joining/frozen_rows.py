"""Rows in which a tracker repeated the last position that it saw."""

import numpy as np

_SHORTEST_S = 0.1  # a shorter hold is a stutter
_BLURS_S = (0.02, 0.04)  # over which interpolation may have spread a jump


def frozen_rows(values: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Which rows of ``values`` [axes, rows] stand still although the hand went on.

    A hand slows down before it rests, and speeds up as it leaves. A frozen point stops dead, and
    then jumps to where the hand has got to.
    """
    frozen = np.zeros(len(times_s), bool)
    # An amplifier repeats each of a slower tracker's samples, so only changes count as steps.
    firsts = np.flatnonzero(np.r_[True, (np.diff(values) != 0).any(0)])
    if not 20 < len(firsts) < len(times_s):
        return frozen
    lasts = np.r_[firsts[1:], len(times_s)] - 1
    usual_s = np.median(np.diff(times_s[firsts]))
    held_s = times_s[lasts] - times_s[firsts]
    is_hold = (held_s > max(_SHORTEST_S - usual_s / 2, 3 * usual_s)) & (lasts - firsts > 2)
    holds, places = np.flatnonzero(is_hold), values[:, firsts]
    if usual_s > 0.15 or not len(holds):  # a cue holds each of its values
        return frozen
    is_stop, is_home = _resting_places(places[:, holds], places)
    is_rest = is_stop | is_home
    changes = abs(np.diff(places))
    resolution, slow = np.percentile(changes[changes > 0], [0, 10])
    finest, fastest = np.percentile(np.linalg.norm(changes, axis=0), [0, 98])

    stops_dead, jumps = np.zeros((2, len(holds)), bool)
    strides = {1, *(max(1, round(blur_s / usual_s)) for blur_s in _BLURS_S)}
    for stride in strides:
        steps = [_steps(places, holds, way * stride) for way in (-1, 1)]
        before, after = np.linalg.norm(steps, axis=1)  # each [holds, steps away from it]
        least = 4 * resolution * stride
        is_put_there = before[:, 0] > 3 * before[:, 1:].max(1) + least
        keeps_pace = before[:, :2].sum(1) > 0.4 * before[:, 2:].sum(1)
        stops_dead |= keeps_pace & (before[:, 1:].min(1) > least) & ~is_put_there & ~is_rest

        bends = np.linalg.norm(np.diff(steps[1]), axis=0)
        is_jump = bends[:, 0] > 4 * bends[:, 1:].max(1) + least
        is_jump &= after[:, 0] > np.maximum(1.5 * after[:, 1], 4 * slow * max(strides))
        is_put_back = np.r_[is_rest[1:] & (np.diff(holds) <= stride), False]
        # It may also freeze while the hand rests. The jump is then faster than any movement.
        is_huge = (after[:, 0] > 2 * stride * fastest) & ~is_put_there & ~is_stop
        jumps |= is_jump & (stops_dead | is_huge) & ~is_put_back
    to_next_s = np.r_[times_s[firsts[1:]] - times_s[lasts[:-1]], np.inf][holds]
    jumps &= to_next_s < 5 * usual_s  # or the hand moved in a gap

    is_frozen = jumps | (~is_rest & _stops_jittering(places, holds, 4 * finest))
    # If this tracker does freeze, the hand may also have come back to near where it was lost.
    if is_frozen.any() and 3 * is_frozen.sum() >= stops_dead.sum():
        is_frozen |= ~is_rest if 2 * is_frozen.sum() >= (~is_rest).sum() else stops_dead
    if holds[-1] == len(firsts) - 1 and held_s[-1] > 1 and stops_dead.sum() == 1:
        is_frozen[-1] |= stops_dead[-1]  # it never comes back
    for hold in holds[is_frozen]:
        frozen[firsts[hold] + (hold > 0) : lasts[hold] + 1] = True
    return frozen


def starts_frozen(values: np.ndarray, times_s: np.ndarray) -> int | None:
    """The row at which a point leaves its first place at full speed, if it never rests again."""
    changes = np.diff(values)
    moves = np.flatnonzero(changes.any(0))
    if len(moves) < 20 or times_s[moves[0]] - times_s[0] < 1:
        return None
    if np.diff(moves).max() > moves[0] / 10:
        return None
    steps = np.linalg.norm(changes[:, moves], axis=0)
    least = max(4 * abs(changes[changes != 0]).min(), steps[2:6].max() / 2, np.median(steps) / 4)
    return int(moves[0]) if steps[:2].max() > least else None


def _resting_places(held: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which holds are at 0 or at a wall, and which in one place again and again."""
    _, which, counts = np.unique(held, axis=1, return_inverse=True, return_counts=True)
    ends = np.array([places.min(1, keepdims=True), places.max(1, keepdims=True)])
    at_end = held == ends  # [2, axes, holds]
    is_wall = ((places == ends).sum(2, keepdims=True) > 1) & (ends[0] < ends[1])
    is_stop = (at_end.any(0) | (held == 0)).all(0) | (at_end & is_wall).any((0, 1))
    return np.asarray(is_stop), counts[which] > 2


def _stops_jittering(places: np.ndarray, holds: np.ndarray, least: float) -> np.ndarray:
    """A tracker whose noise shows in every row cannot repeat itself, however still the hand is."""
    steps = _steps(places, holds, -1)
    goes_to_and_fro = (steps[..., 1:] * steps[..., :-1]).sum((0, 2)) < 0
    sizes = np.linalg.norm(steps, axis=0)
    is_steady = np.median(sizes, axis=1) > np.maximum(least, sizes.max(1) / 4)
    # A coarse tracker only flickers between two of its levels, in one axis at a time.
    is_fine = (steps != 0).all(2).sum(0) > 1
    return np.asarray(goes_to_and_fro & is_steady & is_fine)


def _steps(places: np.ndarray, holds: np.ndarray, stride: int) -> np.ndarray:
    """Four steps [axes, holds, 4] away from each hold. They end at the next one."""
    edges = np.r_[0, holds, places.shape[1] - 1][:, None]
    return np.diff(places[:, (holds[:, None] + stride * np.arange(5)).clip(edges[:-2], edges[2:])])
