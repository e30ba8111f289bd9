"""Rows in which a marker's label went to another marker, or to a reflection."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from premov.checks.points import BadRows, Columns, Point, find_point, is_position
from premov.checks.policy import LASTING_LEAP, LEAPS, SWAPPED_MARKERS
from premov.checks.tracking import lost_rows
from premov.readers.tables.column_names import LENGTHS_M
from premov.recording import true_spans

_FINEST_S = 0.008  # faster rows are thinned out to this
_BLUR_S = 0.05  # over which interpolation may have spread a leap
_BRIEF_S = 2.0
_MOST_STRAY = 0.15  # of the rows. A point that is away for longer may be meant to be.
_LONGEST_HIDDEN_S = 10.0  # after a longer gap, the task may have gone on elsewhere
_NO_POSITION = re.compile(r"(?i)rot|quat|ori|angle|euler|acc|gyr|vel|mag|force|gaze|eye|\bq")
_RESIDUAL = re.compile(r"(?i)error|residual")


def misplaced_rows(
    columns: Columns,
    point: Point,
    values: np.ndarray,
    rows: np.ndarray,
    min_likelihood: float | None,
) -> Iterator[BadRows]:
    """Find swaps and leaps among the ``rows`` of a point's ``values`` [axes, rows]."""
    first, times_s = point.axes[0], columns.spaced_s
    if len(values) > 1:
        is_marker = _is_marker(columns, first)
    else:
        name = columns.names[first]
        is_marker = is_position(name, columns.unit(first)) and not _RESIDUAL.search(name)
    if not is_marker:
        return

    leaps = _find_leaps(values[:, rows], times_s[rows])
    if leaps and (partner := _partner(columns, point, values, rows[leaps.far_ends])):
        other = columns.values(partner.axes[: len(values)])
        for _, is_lost in lost_rows(columns, partner, min_likelihood):
            other[:, is_lost] = np.nan
        is_swapped = _swapped_rows(values[:, rows], other[:, rows], times_s[rows])
        is_swapped, lasting = _without_open_ends(is_swapped, times_s[rows])
        if is_swapped.any():
            symptom = f"are swapped with {columns.label(partner.axes)}"
            yield columns.bad_rows(SWAPPED_MARKERS, point, rows[is_swapped], symptom, True)
        if lasting:
            symptom = "swap with another marker {at}, and either side may be the true one"
            yield columns.moment(LASTING_LEAP, point, rows[lasting[0]], symptom)
            return
        rows = rows[~is_swapped]
        leaps = _find_leaps(values[:, rows], times_s[rows])

    if leaps:
        is_stray, lasting = _stray_rows(leaps, values[:, rows], times_s[rows])
        if is_stray.any():
            symptom = "leap to another place, as when markers swap or a task displaces the cursor"
            yield columns.bad_rows(LEAPS, point, rows[is_stray], symptom, False)
        if lasting:
            symptom = "leap {at}, as when markers swap, the origin moves or frames are lost"
            yield columns.moment(LASTING_LEAP, point, rows[lasting[0]], symptom)
        if lasting or is_stray.any():
            return

    for ends in _moved_in_gaps(values[:, rows], times_s[rows])[:10]:
        if _partner(columns, point, values, rows[ends]):
            symptom = "come back {at} in another marker's place, as if swapped while hidden"
            yield columns.moment(LASTING_LEAP, point, rows[ends[1, 0]], symptom)
            return


def _is_marker(columns: Columns, column: int) -> bool:
    unit = columns.unit(column)
    return unit in ("px", *LENGTHS_M) or not (unit or _NO_POSITION.search(columns.names[column]))


def _partner(columns: Columns, point: Point, values: np.ndarray, ends: np.ndarray) -> Point | None:
    """Find the point that changes places with this one at most of its leaps, if any does.

    ``ends`` [2 * leaps, rows] are some rows before each leap, and then some after each.
    """
    if len(values) < 2:  # on one axis, two points can change places by chance
        return None
    shares = {}
    for other in dict.fromkeys(find_point(columns.names, i) for i in range(len(columns.names))):
        axes = other.axes[: len(values)]
        if other != point and len(axes) == len(values) and _is_marker(columns, axes[0]):
            others = [columns.read(axis, ends.ravel()).reshape(ends.shape) for axis in axes]
            both = np.median([values[:, ends], others], axis=3)
            shares[other] = _change_places(*np.split(both, 2, axis=2)).mean()
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best and shares[best] >= 0.5 else None


@dataclass(frozen=True)
class _Leaps:
    """A point goes from the rows ``before`` to the rows ``after``, against its own movement.

    ``by`` [axes, leaps] is what that movement does not account for. A leap ``is_sure`` if the
    point otherwise never comes near that speed. ``noise`` is the tracker's jitter in one step.
    """

    before: np.ndarray
    after: np.ndarray
    by: np.ndarray
    is_sure: np.ndarray
    noise: float

    @property
    def far_ends(self) -> np.ndarray:
        """The indices [2 * leaps, 1] before the farthest leaps, and then those after them."""
        sizes = np.linalg.norm(self.by, axis=0)
        far = np.flatnonzero(sizes > sizes.max() / 3)[:50]
        return np.asarray(np.r_[self.before[far], self.after[far]][:, None])


def _find_leaps(values: np.ndarray, times_s: np.ndarray) -> _Leaps | None:
    """Find the leaps in ``values`` [axes, rows], unless the rows are too few or too slow."""
    rows = _frames(values, times_s)
    steps, spans_s = np.diff(values[:, rows]), np.diff(times_s[rows])
    if len(rows) < 30 or (usual_s := np.median(spans_s)) > 0.11:
        return None
    width = 2 * max(2, round(_BLUR_S / usual_s)) + 1
    smooth = np.array([median_filter(axis, width, mode="mirror") for axis in steps])
    lengths, speeds, surprises = np.linalg.norm([steps, smooth, steps - smooth], axis=1)
    top, noise = np.percentile(speeds, 99), np.median(surprises)  # for one step
    in_gap = lengths > top * np.minimum(spans_s, 0.15) / usual_s
    is_odd = np.where(spans_s > 2.5 * usual_s, in_gap, surprises > max(top / 3, 8 * noise))
    odd = np.flatnonzero(is_odd & (spans_s < _BRIEF_S))
    if not len(odd):
        return None
    starts, stops = _one_way(steps - smooth, odd)
    sums = np.cumsum(np.c_[np.zeros(len(steps)), steps - smooth], axis=1)
    before, after, by = rows[starts], rows[stops], sums[:, stops] - sums[:, starts]
    n_steps = ((times_s[after] - times_s[before]) / usual_s).clip(1)
    sizes = np.linalg.norm(by, axis=0)
    # A point that stands still has no speed to be judged by, and its jitter comes in bursts.
    is_far = sizes > 0.02 * np.linalg.norm(np.median(values[:, rows], axis=1))
    if not is_far.any():
        return None
    return _Leaps(before, after, by, is_far & (sizes > 2.5 * top * n_steps), noise)


def _one_way(steps: np.ndarray, odd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and stop of each leap: a span of ``odd`` steps in one direction."""
    goes_on = (np.diff(odd) == 1) & ((steps[:, odd[1:]] * steps[:, odd[:-1]]).sum(0) > 0)
    return odd[np.r_[True, ~goes_on][: len(odd)]], odd[np.r_[~goes_on, True][: len(odd)]] + 1


def _frames(values: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return the rows that are a tracker's frames, and not an amplifier's repeats of them."""
    stride = max(1, int(_FINEST_S / np.median(np.diff(times_s[:1000]))))
    rows = np.arange(0, len(times_s), stride)
    return np.asarray(rows[np.r_[True, (np.diff(values[:, rows]) != 0).any(0)]])


def _change_places(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Tell whether each of two points [2, axes, leaps] goes to where the other was."""
    crossed, straight = np.linalg.norm([new - old[::-1], new - old], axis=2).sum(1)
    return np.asarray(crossed < 0.6 * straight)


def _swapped_rows(values: np.ndarray, other: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Mask the rows in which two points [axes, rows] are swapped, taken to be the fewer.

    At a swap, the line from one to the other turns round at once.
    """
    both = np.flatnonzero(np.isfinite(other).all(0))
    if len(both) < 30:
        return np.zeros(len(times_s), bool)
    rows = both[_frames(np.vstack([values, other])[:, both], times_s[both])]
    line, spans_s = (values - other)[:, rows], np.diff(times_s[rows])
    changes, usual_s = np.linalg.norm(np.diff(line), axis=0), np.median(spans_s)
    # Markers that really pass each other keep their pace.
    pace = median_filter(changes, 2 * max(4, round(3 * _BLUR_S / usual_s)) + 1, mode="mirror")
    points = np.stack([values[:, rows], other[:, rows]])
    is_sudden = (changes > 2.5 * pace) & (spans_s < 2.5 * usual_s)
    is_sudden |= _change_places(points[..., :-1], points[..., 1:]) & (spans_s < _BRIEF_S)
    starts, stops = _one_way(np.diff(line), np.flatnonzero(is_sudden))
    turns = (line[:, starts] * line[:, stops]).sum(0) < 0
    swapped = np.searchsorted(rows[stops[turns]], np.arange(len(times_s)), "right") % 2 == 1
    swapped ^= swapped.mean() > 0.5
    for start, stop in zip(starts[turns], stops[turns], strict=True):
        is_blurred = stop > start + 1  # by interpolation, which leaves rows between the two
        swapped[rows[start] + 1 - is_blurred : rows[stop] + is_blurred] = True
    return swapped


def _without_open_ends(is_away: np.ndarray, times_s: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the mask without the leaps that are never undone, and the rows of those leaps.

    Either side of such a leap may be the true one, so both are kept.
    """
    is_away, unclear = is_away.copy(), []
    for start, stop in true_spans(is_away):
        if (start == 0 or stop == len(is_away)) and times_s[stop - 1] - times_s[start] > _BRIEF_S:
            unclear.append(start or stop - 1)
            is_away[start:stop] = False
    return is_away, unclear


def _moved_in_gaps(values: np.ndarray, times_s: np.ndarray) -> list[np.ndarray]:
    """Return rows [2, rows] before and after each gap from which a point returns elsewhere."""
    edges = np.r_[0, np.flatnonzero(np.diff(times_s) >= _BRIEF_S) + 1, len(times_s)]
    stays = [np.linspace(start, stop - 1, 25).astype(int) for start, stop in pairwise(edges)]
    return [
        np.array([old, new])
        for old, new in pairwise(stays)
        if times_s[new[0]] - times_s[old[-1]] < _LONGEST_HIDDEN_S
        and np.linalg.norm(np.median(values[:, new], 1) - np.median(values[:, old], 1))
        > 1.5 * max(np.linalg.norm(values[:, stay].std(1)) for stay in (old, new))
    ]


def _stray_rows(
    leaps: _Leaps, values: np.ndarray, times_s: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Mask the rows that a point spends elsewhere, and list those of far leaps that last."""
    stray = np.zeros(len(times_s), bool)
    before, after, by = (part[..., leaps.is_sure] for part in (leaps.before, leaps.after, leaps.by))
    stays = [values[:, a : b + 1] for a, b in zip([0, *after], [*before, len(stray)], strict=True)]
    lengths, sizes = np.array([stay.shape[1] for stay in stays]), np.linalg.norm(by, axis=0)
    if not len(sizes):
        return stray, []
    longest = [stays[i] for i in np.argsort(-lengths)[:3] if 3 * lengths[i] > lengths.max()]
    extent = max(np.linalg.norm(np.ptp(np.percentile(s, [2, 98], axis=1), axis=0)) for s in longest)
    if extent < max(0.05 * np.median(sizes), 5 * leaps.noise):  # a cue does nothing but leap
        return stray, []
    middle = np.median(values, axis=1)
    is_away = np.array([np.linalg.norm(np.median(s, axis=1) - middle) > extent for s in stays])
    for i in np.argsort(lengths[1:-1]):  # a brief stay, between a leap and one that undoes it
        undone, apart = by[:, i] + by[:, i + 1], values[:, after[i]] - values[:, after[i + 1]]
        is_undone = np.linalg.norm(undone) < 0.6 * sizes[i]
        is_put_back = np.linalg.norm(apart) < 0.3 * sizes[i]  # a cursor, twice to one place
        is_brief = times_s[after[i + 1]] - times_s[after[i]] < _BRIEF_S
        is_away[i + 1] |= is_brief and is_undone and not (is_put_back or is_away[[i, i + 2]].any())
    is_unclear = ~is_away[:-1] & ~is_away[1:]
    if is_unclear.sum() > max(2, len(sizes) / 2):  # leaps are a part of the task
        return stray, []
    if lengths[is_away].sum() > _MOST_STRAY * len(stray):
        return stray, after[:1].tolist()
    for start, stop in np.c_[[0, *before + 1], [*after, len(stray)]][is_away]:
        stray[start:stop] = True
    if len(sizes) == 1:
        stray, unclear = _without_open_ends(stray, times_s)
        if unclear:
            return stray, unclear
    return stray, after[is_unclear & (sizes > extent / 3)].tolist()
