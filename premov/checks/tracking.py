"""Rows in which a tracker had lost its point, and tables that mix the rows of several points.

A task that holds or resets a cursor leaves similar rows. What sets a tracking loss apart is that
the point comes back in mid-movement, and somewhere else each time, and that losses are rare and
keep to no schedule.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from premov.checks import policy
from premov.checks.angles import about_zero
from premov.checks.points import BadRows, Columns, Point, is_position
from premov.checks.policy import Finding
from premov.notes import listing
from premov.readers.tables.table import Table
from premov.recording import Targets, true_spans

DEFAULT_LIKELIHOOD = 0.6  # DeepLabCut's own cut-off
_FORCE = re.compile(r"(?i)force|button|press|torque|emg")
_STAND_INS = (0, -1)  # what trackers write on every axis of a hidden point
_N_SENTINELS = 3  # at most so many different ones, at each end of a column's values
_SENTINEL = re.compile(r"9[.9]{2,}|3276[78]|65535|214748364[78]")
_SHORTEST_S = 0.1  # a shorter hold is a stutter
_BLURS_S = (0.02, 0.04)  # over which interpolation may have spread a jump
_MAX_FROZEN_SHARE = 0.15  # of the rows. A point that is held for longer may be meant to be.
_MAX_LOST_SHARE = 0.12  # likewise, for rows at 0 or at a converter's rail
_RAILS = [rail for bits in range(7, 25) for rail in (2**bits - 1, 1 - 2**bits, -(2**bits))]
_MANY_SPANS = 10  # fewer of one length may be a tracker's fixed time to find its point again
_RATING = re.compile(r"(?i)conf")
_MAX_POINTS = 100  # a column with more values than this does not name points
_SOON_S = 0.25  # a point that takes turns with others has its next row within this time


# Lost points


def lost_rows(columns: Columns, point: Point, min_likelihood: float | None) -> Iterator[BadRows]:
    """Find the rows with a low likelihood, a sentinel, or a stand-in such as 0,0,0."""
    values = columns.values(point.axes)  # [axes, rows]
    values = values[np.isfinite(values).any(1)]  # a planar tracker may leave z empty
    if not len(values):
        return
    if point.likelihood is not None:
        threshold = min_likelihood or DEFAULT_LIKELIHOOD
        (likelihood,) = columns.values([point.likelihood])
        is_percent = threshold <= 1 and (likelihood > 10).any()
        if len(rows := np.flatnonzero(likelihood / (100 if is_percent else 1) < threshold)):
            symptom = f"have a likelihood below {threshold:g}"
            is_proven = bool(min_likelihood) or not _may_be_rating(columns, point.likelihood, rows)
            if not is_proven:
                symptom += f", unless {columns.names[point.likelihood]} is a rating of each trial"
            yield columns.bad_rows(policy.LOW_LIKELIHOOD, point, rows, symptom, is_proven)
            values[:, rows] = np.nan

    is_sentinel = np.array([_sentinels(axis) for axis in values])
    if len(rows := np.flatnonzero(is_sentinel.any(0))):
        sentinels = np.unique(values[is_sentinel])
        may_saturate = _may_saturate(np.where(is_sentinel, values, np.nan))
        values[:, rows] = np.nan
        largest = abs(values[np.isfinite(values)]).max(initial=0)
        is_proven = not may_saturate and all(
            abs(value) > 20 * largest or _SENTINEL.fullmatch(f"{abs(value):.10g}")
            for value in sentinels
        )
        symptom = f"hold a value like {sentinels[0]:g}, far from all others"
        if may_saturate:
            symptom += ", as when a point is lost or a sensor is at its limit"
        yield columns.bad_rows(policy.SENTINELS, point, rows, symptom, is_proven)

    unit = columns.unit(point.axes[0])
    if unit == "N" or _FORCE.search(columns.names[point.axes[0]]):
        return  # a key is released from one row to the next
    name = columns.names[point.axes[0]]
    # A force, a speed or a single axis is often truly 0. An amplifier may mislabel the unit.
    is_place = len(values) > 1 and (is_position(name, unit) or is_position(name, ""))
    known = np.flatnonzero(np.isfinite(values).all(0))
    for stand_in in _STAND_INS:
        offsets = values - stand_in if stand_in else np.array([about_zero(v, unit) for v in values])
        offsets, times_s = offsets[:, known], columns.spaced_s[known]
        if not (is_lost := _jumps_to_zero(offsets, times_s)).any():
            continue
        distances = np.linalg.norm(offsets[:, ~is_lost], axis=0)
        is_out_of_reach = distances.min() > 0.25 * np.median(distances)
        is_proven = bool(
            is_place
            and is_lost.mean() < _MAX_LOST_SHARE
            and not _follows_task(times_s, is_lost, columns.trial_changes_s)
            and not _is_dead_zone(offsets, is_lost)
            and (is_out_of_reach or _returns_moving(offsets, times_s, is_lost))
        )
        symptom = f"jump to {','.join([str(stand_in)] * len(values))} and back"
        yield columns.bad_rows(policy.ZERO_ROWS, point, known[is_lost], symptom, is_proven)
        known = known[~is_lost]


def _may_be_rating(columns: Columns, column: int, low_rows: np.ndarray) -> bool:
    """Tell whether a confidence may be the person's own, which holds for a whole trial."""
    if not _RATING.search(columns.names[column]):
        return False
    (values,) = columns.values([column])
    is_known = np.isfinite(values)
    values, times_s = values[is_known], columns.spaced_s[is_known]
    held_s = np.diff(times_s[np.r_[True, np.diff(values) != 0]])
    if not len(held_s) or np.percentile(held_s, 25) < 0.5:
        return False
    is_low = np.isin(np.flatnonzero(is_known), low_rows)
    # A tracker's flag also holds its value, but has only two levels.
    return len(np.unique(values)) > 2 or _follows_task(times_s, is_low, columns.trial_changes_s)


def _may_saturate(outliers: np.ndarray) -> bool:
    """Tell whether ``outliers`` [axes, rows] are often at a converter's rail, or reach both."""
    is_rail = np.isin(outliers, _RAILS)
    reaches_both = len(np.unique(np.sign(outliers[is_rail]))) > 1
    return bool(reaches_both or is_rail.any(0).mean() > _MAX_LOST_SHARE)


def _follows_task(times_s: np.ndarray, is_masked: np.ndarray, trial_changes_s: np.ndarray) -> bool:
    """Tell whether the masked spans recur evenly, are all alike, or lie between the trials."""
    spans = true_spans(is_masked)
    if not len(spans):
        return False
    edges_s = times_s[spans.clip(max=len(times_s) - 1)].T  # [2, spans]

    def are_alike(durations_s: np.ndarray) -> bool:
        usual_s = np.median(durations_s)
        is_usual = abs(durations_s - usual_s) < 0.05 * usual_s
        return bool(usual_s > _SHORTEST_S and is_usual.mean() > 0.7)

    if len(spans) > 3 and any(are_alike(np.diff(side_s)) for side_s in edges_s):
        return True
    if len(spans) >= _MANY_SPANS and are_alike(edges_s[1] - edges_s[0]):
        return True
    n_before = np.searchsorted(trial_changes_s, edges_s[0] - _SHORTEST_S)
    n_until_end = np.searchsorted(trial_changes_s, edges_s[1] + _SHORTEST_S)
    return bool((n_until_end > n_before).mean() > 0.7)


def _is_dead_zone(values: np.ndarray, is_zero: np.ndarray) -> bool:
    """Tell whether ``values`` [axes, rows] drop to 0 only from where they are nearest to it."""
    beside = (true_spans(is_zero) - [1, 0]).ravel()
    beside = beside[(beside >= 0) & (beside < len(is_zero))]
    distances = np.linalg.norm(values, axis=0)
    is_near = distances[beside] <= np.percentile(distances[~is_zero], 25)
    return len(beside) >= 6 and bool(is_near.mean() > 0.8)


def _sentinels(values: np.ndarray) -> np.ndarray:
    """Mask values like -9999 or 3.4e38: large, few, and far from the rest."""
    is_sentinel: np.ndarray = abs(values) > 1e15
    levels = np.unique(values[np.isfinite(values) & ~is_sentinel])
    if len(levels) == 1 and re.fullmatch(r"-?9{3,}(\.9*0?)?", str(levels[0])):
        return np.isfinite(values)  # the point was never seen
    if len(levels) < 20:  # a cue or a code, whose levels may lie anywhere
        return is_sentinel
    extent = np.ptp(levels[_N_SENTINELS:-_N_SENTINELS])
    for n in range(1, _N_SENTINELS + 1):
        below, above = levels[n] - levels[n - 1], levels[-n] - levels[-n - 1]
        # In metres, -9.999 is a sentinel too. But a small value must lie much further out.
        if below > (0.5 if levels[n - 1] <= -99 else 5) * extent and levels[n - 1] <= -9:
            is_sentinel |= values <= levels[n - 1]
        if above > (0.5 if levels[-n] >= 99 else 5) * extent and levels[-n] >= 9:
            is_sentinel |= values >= levels[-n]
    return is_sentinel


def _jumps_to_zero(values: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Mask the rows of ``values`` [axes, rows] that jump to 0 on every axis, and back.

    A cursor comes to rest at 0 gradually, or is put back there and leaves gradually. A hidden
    marker is at 0 from one row to the next, and is back just as suddenly.
    """
    no_rows = np.zeros(len(times_s), bool)
    if len(times_s) < 3 or (values.min(1) > 0.01 * np.ptp(values, axis=1)).any():
        return no_rows
    # An amplifier repeats each of a slower tracker's samples, so only changes count as steps.
    is_new = np.r_[True, (np.diff(values) != 0).any(0)]
    values = values[:, is_new]
    is_zero = np.all([_is_zero(axis) for axis in values], axis=0)
    if not is_zero.any():
        return no_rows
    steps = np.linalg.norm(np.diff(values), axis=0)
    is_movement = ~is_zero[:-1] & ~is_zero[1:]
    held_s = np.diff(times_s[is_new])[~is_zero[:-1]]
    if is_movement.sum() < 10 or np.median(held_s) > 0.3:
        return no_rows  # it holds each value, as a cue does

    starts, stops = true_spans(is_zero).T
    distances = np.linalg.norm(values, axis=0)
    usual_step, usual_distance = np.median(steps[is_movement]), np.median(distances[~is_zero])
    # Each is [2, stretches]: the side before a stretch of zeros, and the side after it.
    beside = np.array([starts - 1, stops])
    exists = (beside >= 0) & (beside < len(is_zero))
    jumps = distances[beside.clip(0, len(is_zero) - 1)]
    next_steps = np.where(is_movement, steps, 0)[(beside - [[1], [0]]).clip(0, len(steps) - 1)]
    is_sudden = exists & (jumps > 3 * np.maximum(next_steps, usual_step))
    # Across an unlogged gap, the point may have moved any distance.
    intervals_s = np.diff(times_s)
    is_gap = intervals_s[is_new[1:]] > max(5 * np.median(intervals_s), _SHORTEST_S)
    is_sudden &= ~is_gap[np.array([starts - 1, stops - 1]).clip(0, len(is_gap) - 1)]
    is_far = jumps > 0.5 * usual_distance  # a joystick's dead zone makes only small jumps

    is_lost = ((is_sudden & is_far) | ~exists).all(0)
    inner = exists.all(0)
    if inner.any():
        mostly_sudden = is_sudden[:, inner].all(0).mean() >= 0.5
        if mostly_sudden and is_far[:, inner].mean() > 0.5:
            is_lost = is_sudden.any(0)  # this tracker loses its point, at times close to 0
        elif not is_lost[inner].any():
            return no_rows  # zeros are data here, so those at the ends are too
    rows = np.zeros(len(is_zero), bool)
    rows[is_zero] = np.repeat(is_lost, stops - starts)
    return np.asarray(rows[np.cumsum(is_new) - 1])


def _is_zero(values: np.ndarray) -> np.ndarray:
    """Mask the values as near to 0 as the file can store, as an EDF seldom holds exactly 0."""
    spacings = np.diff(np.unique(values[:: 1 + len(values) // 50_000]))
    resolution = spacings.min() if len(spacings) else 0
    return np.asarray(abs(values) <= 0.99 * resolution)


def _returns_moving(values: np.ndarray, times_s: np.ndarray, is_lost: np.ndarray) -> bool:
    """Tell whether a point comes back from the masked spans in mid-movement, at varying places."""
    returns = true_spans(is_lost)[:, 1]
    returns = returns[returns < len(times_s)]
    if not len(returns):
        return False

    def later(rows: np.ndarray, by_s: float) -> np.ndarray:
        return np.searchsorted(times_s, times_s[rows] + by_s - 1e-9).clip(max=len(times_s) - 1)

    def speeds(rows: np.ndarray) -> np.ndarray:
        starts = later(rows, max(_BLURS_S))
        stops = later(starts, 0.06)
        distances = np.linalg.norm(values[:, stops] - values[:, starts], axis=0)
        return np.asarray(distances / (times_s[stops] - times_s[starts]).clip(1e-9))

    seen = np.flatnonzero(~is_lost)
    spread = float(np.linalg.norm(values[:, seen].std(1)))
    if any(_are_homes(values[:, later(returns[:500], by_s)], spread) for by_s in (0, *_BLURS_S)):
        return False
    # Where the point mostly rests, the percentile is only the tracker's noise.
    fast = max(np.percentile(speeds(seen), 90), 0.8 * spread)  # per second
    return bool(np.median(speeds(returns)) > 0.25 * fast)


def _are_homes(places: np.ndarray, spread: float) -> bool:
    """Tell whether ``places`` [axes, returns] are one or a few positions, as after resets."""
    n_axes, n_returns = places.shape
    if n_returns < 2:
        return False
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=0)
    to_others = np.sort(distances, axis=1)[:, 1:]
    by_chance = spread / n_returns ** (1 / n_axes)  # between random places and their nearest
    return bool(np.median(to_others) < 0.3 * spread or np.median(to_others[:, 0]) < 0.1 * by_chance)


# Frozen points


def frozen_rows(
    columns: Columns, point: Point, values: np.ndarray, rows: np.ndarray
) -> Iterator[BadRows]:
    """Find where a tracker repeats its last position, among ``rows`` of ``values`` [axes, rows]."""
    values, times_s = values[:, rows], columns.spaced_s[rows]
    is_frozen, is_suspect = _frozen_holds(values, times_s, columns.trial_changes_s)
    if is_frozen.any():
        symptom = "repeat one value while the hand moves on, as a frozen tracker does"
        yield columns.bad_rows(policy.FROZEN_ROWS, point, rows[is_frozen], symptom, True)
    if is_suspect.any():
        symptom = "repeat one value, as when a tracker is frozen or a task holds the cursor"
        yield columns.bad_rows(policy.FROZEN_ROWS, point, rows[is_suspect], symptom, False)
    if row := _frozen_start(values[:, ~is_frozen], times_s[~is_frozen]):
        symptom = "hold one value, and leave it at full speed {at}, as a frozen tracker does"
        yield columns.moment(policy.FROZEN_START, point, rows[~is_frozen][row], symptom)


def _frozen_holds(
    values: np.ndarray, times_s: np.ndarray, trial_changes_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mask the rows of ``values`` [axes, rows] that are surely frozen, and those that may be.

    A hand slows down before it rests, and speeds up as it leaves. A frozen point stops dead, and
    then jumps to where the hand has got to.
    """
    no_rows = np.zeros(len(times_s), bool)
    # An amplifier repeats each of a slower tracker's samples, so only changes count as steps.
    firsts = np.flatnonzero(np.r_[True, (np.diff(values) != 0).any(0)])
    if not 20 < len(firsts) < len(times_s):
        return no_rows, no_rows
    lasts = np.r_[firsts[1:], len(times_s)] - 1
    usual_s = np.median(np.diff(times_s[firsts]))
    held_s = times_s[lasts] - times_s[firsts]
    is_hold = (held_s > max(_SHORTEST_S - usual_s / 2, 3 * usual_s)) & (lasts - firsts > 2)
    holds, places = np.flatnonzero(is_hold), values[:, firsts]
    if usual_s > 0.15 or not len(holds):  # a cue holds each of its values
        return no_rows, no_rows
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

    is_suspect = jumps | (~is_rest & _stops_jittering(places, holds, 4 * finest))
    if holds[-1] == len(firsts) - 1 and held_s[-1] > 1 and stops_dead.sum() == 1:
        is_suspect[-1] |= stops_dead[-1]  # it never comes back

    def repeats(chosen: np.ndarray) -> np.ndarray:
        mask = no_rows.copy()
        for hold in holds[chosen]:
            mask[firsts[hold] + (hold > 0) : lasts[hold] + 1] = True
        return mask

    # A hand cannot get further than its top speed takes it. A reset can.
    landings = places[:, (holds + 1).clip(max=len(firsts) - 1)]
    reach = 2 * fastest * (held_s[holds] / usual_s + 1)
    jumps &= np.linalg.norm(landings - places[:, holds], axis=0) < reach
    # If this tracker does freeze, the hand may also have come back to near where it was lost.
    is_frozen = repeats(jumps | stops_dead)
    is_proven = (
        2 * (jumps & stops_dead).sum() >= (jumps | stops_dead).sum()
        and (jumps.sum() > 1 or len(holds) == 1)  # among other holds, one may be chance
        and is_frozen.mean() < _MAX_FROZEN_SHARE
        and not _follows_task(times_s, is_frozen, trial_changes_s)
        and _returns_moving(values, times_s, repeats(jumps))
    )
    is_frozen &= is_proven
    return is_frozen, repeats(is_suspect) & ~is_frozen


def _frozen_start(values: np.ndarray, times_s: np.ndarray) -> int | None:
    """Find the row at which a point leaves its first place at full speed, never to rest again."""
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
    """Mask the holds that are at 0 or at a wall, and those that recur in one place."""
    _, which, counts = np.unique(held, axis=1, return_inverse=True, return_counts=True)
    ends = np.array([places.min(1, keepdims=True), places.max(1, keepdims=True)])
    at_end = held == ends  # [2, axes, holds]
    is_wall = ((places == ends).sum(2, keepdims=True) > 1) & (ends[0] < ends[1])
    is_stop = (at_end.any(0) | (held == 0)).all(0) | (at_end & is_wall).any((0, 1))
    return np.asarray(is_stop), counts[which] > 2


def _stops_jittering(places: np.ndarray, holds: np.ndarray, least: float) -> np.ndarray:
    """Mask the holds that follow steady jitter, which a working tracker would keep up."""
    steps = _steps(places, holds, -1)
    goes_to_and_fro = (steps[..., 1:] * steps[..., :-1]).sum((0, 2)) < 0
    sizes = np.linalg.norm(steps, axis=0)
    is_steady = np.median(sizes, axis=1) > np.maximum(least, sizes.max(1) / 4)
    # A coarse tracker only flickers between two of its levels, in one axis at a time.
    is_fine = (steps != 0).all(2).sum(0) > 1
    return np.asarray(goes_to_and_fro & is_steady & is_fine)


def _steps(places: np.ndarray, holds: np.ndarray, stride: int) -> np.ndarray:
    """Return four steps [axes, holds, 4] away from each hold, ending at the next one."""
    edges = np.r_[0, holds, places.shape[1] - 1][:, None]
    return np.diff(places[:, (holds[:, None] + stride * np.arange(5)).clip(edges[:-2], edges[2:])])


# Targets that do not move


def still_targets(recording: str, targets: Targets, sfreq: float) -> Iterator[Finding]:
    """Find a target that never changes, and samples in which all targets are exactly 0."""
    for name, values in zip(targets.names, targets.values, strict=True):
        if np.nanmin(values) == np.nanmax(values):
            yield Finding(policy.CONSTANT_TARGET, recording, f"target {name} never changes", False)
    n_zeros = (targets.values == 0).all(0).sum()
    if len(targets.names) > 1 and n_zeros > 2:
        evidence = f"all targets are exactly 0 for {n_zeros / sfreq:.2f} s, which is kept as data"
        yield Finding(policy.ALL_ZERO, recording, evidence, False)


# Several points in one table


def mixed_points(table: Table, times_s: np.ndarray, targets: Sequence[str]) -> Finding | None:
    """Find rows of several hands or markers. The evidence is the sentence that refuses them."""
    columns = [column for name in targets if (column := table.find(name)) is not None]
    if not columns:
        return None
    values = np.array([table.numbers(column) for column in columns]).T  # [rows, targets]
    values[abs(values) > 1e15] = np.nan
    for column, name in enumerate(table.names):
        cells = table.cells[:, column]
        sample = cells[:: 1 + len(cells) // 1000].tolist()
        if column in columns or len(set(sample)) > min(_MAX_POINTS, len(sample) / 5):
            continue
        if _take_turns(cells, values, times_s):
            labels = sorted(set(table.labels(column).tolist()) - {""})
            key = re.sub(r"\s+", "_", name.rpartition(":")[2])  # Hydra takes no colon or space
            evidence = (
                f"{table.source} mixes the rows of several hands or markers, which its column "
                f"{name} tells apart. Choose one with +data.where.{key}=VALUE, from: "
                f"{listing(labels)}."
            )
            return Finding(policy.MIXED_POINTS, table.source, evidence, True)
    if not _disagree(values, times_s):
        return None
    evidence = (
        f"{table.source} has several rows for one time, with very different targets, as two hands "
        "would give. Choose one hand's rows with +data.where.COLUMN=VALUE, or save a table for "
        "each."
    )
    return Finding(policy.MIXED_POINTS, table.source, evidence, True)


def _take_turns(labels: np.ndarray, values: np.ndarray, times_s: np.ndarray) -> bool:
    """Tell whether two labels' rows each continue their own last row, and not the row above."""
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    if len(starts) < 10:
        return False
    lasts = np.r_[starts[1:], len(labels)] - 1
    names, codes = np.unique(labels[starts], return_inverse=True)
    n_points = 0
    for code in range(min(len(names), _MAX_POINTS)):
        rows, previous = starts[codes == code][1:], lasts[codes == code][:-1]
        label_steps = np.linalg.norm(values[rows] - values[previous], axis=1)
        jumps = np.linalg.norm(values[rows] - values[rows - 1], axis=1)
        is_soon = times_s[rows] - times_s[previous] < _SOON_S
        # A flag's "not seen" also takes turns, but its rows never move.
        counted = is_soon & (label_steps > 0) & np.isfinite(jumps)
        if counted.sum() >= 5 and np.median(jumps[counted]) > 4 * np.median(label_steps[counted]):
            n_points += 1
    return n_points > 1


def _disagree(values: np.ndarray, times_s: np.ndarray) -> bool:
    """Tell whether many rows share a time and lie far apart. Coarse times give close ones."""
    steps = np.linalg.norm(np.diff(values, axis=0), axis=1)
    shared = (np.diff(times_s) == 0) & np.isfinite(steps)
    if shared.sum() < max(5, 0.05 * len(times_s)):
        return False
    return bool(np.median(steps[shared]) > 0.5 * np.linalg.norm(np.nanstd(values, axis=0)))
