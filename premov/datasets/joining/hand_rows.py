"""From a tracker's columns to where the hand was: which rows count, and what angles they hold."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from premov.datasets.joining.angles import unwrapped
from premov.datasets.joining.events import find_joins
from premov.datasets.joining.frozen_rows import frozen_rows, starts_frozen
from premov.datasets.joining.lost_points import Point, find_point, is_place, lost_rows
from premov.datasets.joining.quaternions import find_quaternion, steady_signs
from premov.datasets.joining.swapped_rows import (
    change_places,
    find_leaps,
    moved_in_gaps,
    stray_rows,
    swapped_rows,
    without_open_ends,
)
from premov.notes import listing
from premov.readers.tables.column_names import LENGTHS_M, known_unit
from premov.recording import Recording

Rows = np.ndarray | slice
Read = Callable[[int], np.ndarray]  # a whole column, by its position
Faults = dict[str, np.ndarray]  # for each reason to leave rows out, whether it holds in each row
_APART_S = 1000.0  # the parts of a paused recording are judged as if this far apart
_FORCE = re.compile(r"(?i)force|button|press|torque|emg")
_NO_POSITION = re.compile(r"(?i)rot|quat|ori|angle|euler|acc|gyr|vel|mag|force|gaze|eye|\bq")
_RESIDUAL = re.compile(r"(?i)error|residual")
_FROZEN = "repeat one value while the hand moves on, as a frozen tracker does"
_STRAY = "leap to another place, as when markers swap or the origin moves"
_SWAP = "swap with another marker {at}, and either side may be the true one"
_LEAP = "leap {at}, as when markers swap, the origin moves or frames are lost"
_HIDDEN_SWAP = "come back {at} in another marker's place, as if swapped while hidden"
_WRONG_SIDE = "annotate the wrong side as bad to leave it out"


@dataclass(frozen=True, eq=False)
class Columns:
    """A track's columns, or the amplifier's channels. ``read`` gives some rows of one of them."""

    names: Sequence[str]
    units: Sequence[str]
    times_s: np.ndarray
    read: Callable[[int, Rows], np.ndarray]
    joins_s: Sequence[float] = ()
    _lost: dict[Point, np.ndarray] = field(default_factory=dict)

    def hand(
        self, column: int, values: np.ndarray, min_likelihood: float | None, notes: list[str]
    ) -> np.ndarray:
        """The column's ``values``: unwrapped, and NaN where the tracker had lost the hand."""
        point = find_point(self.names, column)
        if point not in self._lost:
            read = partial(self._read_whole, {column: values})
            faults = self._unseen(point, read, min_likelihood)
            if min_likelihood != 0:
                faults |= self._astray(point, read, self._any(faults), min_likelihood, notes)
            notes += [self._note(point, *fault) for fault in faults.items()]
            self._lost[point] = self._any(faults)
        values = np.where(self._lost[point], np.nan, values)
        if parts := find_quaternion(self.names, column):
            signs = steady_signs(
                np.array([self.read(i, slice(None)) for i in parts]), self._parted_s
            )
            if (signs < 0).any():
                quaternion = self._named(Point(tuple(parts), None))
                notes.append(f"the quaternion {quaternion} flips its sign, and is unwrapped")
            return np.asarray(signs * values)
        return self._unwrapped(column, values, notes)

    def _read_whole(self, kept: dict[int, np.ndarray], column: int) -> np.ndarray:
        if column not in kept:
            kept[column] = self.read(column, slice(None))
        return kept[column]

    @cached_property
    def _parted_s(self) -> np.ndarray:
        return self.times_s + _APART_S * np.searchsorted(self.joins_s, self.times_s + 1e-9)

    def _unwrapped(self, column: int, values: np.ndarray, notes: list[str]) -> np.ndarray:
        unit = known_unit(self.units[column])
        return unwrapped(values, self._parted_s, self.names[column], unit, notes)

    def _unseen(self, point: Point, read: Read, min_likelihood: float | None) -> Faults:
        first = point.axes[0]
        unit = known_unit(self.units[first])
        is_force = unit == "N" or bool(_FORCE.search(self.names[first]))
        return lost_rows(point, read, self.times_s, min_likelihood, is_force, unit)

    def _astray(
        self,
        point: Point,
        read: Read,
        unseen: np.ndarray,
        min_likelihood: float | None,
        notes: list[str],
    ) -> Faults:
        """Of the rows that were seen, those that are frozen, and those of another point."""
        axes = [axis for axis in point.axes if np.isfinite(read(axis)).any()]
        stated = np.array([np.where(unseen, np.nan, read(axis)) for axis in axes])
        rows = np.flatnonzero(np.isfinite(stated).all(0)) if axes else np.arange(0)
        if len(rows) < 30:
            return {}
        values = np.array([self._unwrapped(*own, []) for own in zip(axes, stated, strict=True)])
        rows = rows[np.isfinite(values[:, rows]).all(0)]
        times_s, faults = self._parted_s, {}

        def leave_out(reason: str, is_astray: np.ndarray) -> np.ndarray:
            if is_astray.any():
                faults[reason] = np.isin(np.arange(len(times_s)), rows[is_astray])
            return rows[~is_astray]

        def warn(what: str, row: int, remedy: str = _WRONG_SIDE) -> None:
            at = f"at {self.times_s[rows[row]]:.1f} s"
            notes.append(f"{self._named(point)} {what.format(at=at)}; {remedy}")

        rows = leave_out(_FROZEN, frozen_rows(values[:, rows], times_s[rows]))
        if row := starts_frozen(values[:, rows], times_s[rows]):
            remedy = "if the tracker was frozen until then, annotate that time as bad"
            warn("hold one value, and leave it at full speed {at}", row, remedy)
        is_lone = len(axes) < 2
        if not (self._is_lone_axis if is_lone else self._is_position)(axes[0]):
            return faults
        leaps = find_leaps(values[:, rows], times_s[rows])
        if (
            leaps
            and not is_lone
            and (partner := self._partner(point, values, rows[leaps.far_ends]))
        ):
            read = partial(self._read_whole, {})
            is_unseen = self._any(self._unseen(partner, read, min_likelihood))
            other = np.where(is_unseen, np.nan, [read(i) for i in partner.axes[: len(axes)]])
            is_swapped = swapped_rows(values[:, rows], other[:, rows], times_s[rows])
            is_swapped, unclear = without_open_ends(is_swapped, times_s[rows])
            if unclear:
                warn(_SWAP, unclear[0])
            rows = leave_out(f"are swapped with {self._named(partner)}", is_swapped)
            leaps = None if unclear else find_leaps(values[:, rows], times_s[rows])
        if leaps:
            is_stray, unclear = stray_rows(leaps, values[:, rows], times_s[rows])
            if is_lone:  # one axis is too little to prove where the hand was
                unclear, is_stray[:] = sorted([*unclear, *np.flatnonzero(is_stray)[:1]]), False
            if unclear:
                warn(_LEAP, unclear[0])
            leave_out(_STRAY, is_stray)
            if unclear or is_stray.any():
                return faults
        for ends in moved_in_gaps(values[:, rows], times_s[rows])[:10]:
            if self._partner(point, values, rows[ends]):
                warn(_HIDDEN_SWAP, ends[1, 0])
                break
        return faults

    def _is_lone_axis(self, column: int) -> bool:
        name = self.names[column]
        return is_place(name, known_unit(self.units[column])) and not _RESIDUAL.search(name)

    def _is_position(self, column: int) -> bool:
        unit = known_unit(self.units[column])
        return unit in ("px", *LENGTHS_M) or not (unit or _NO_POSITION.search(self.names[column]))

    def _partner(self, point: Point, values: np.ndarray, ends: np.ndarray) -> Point | None:
        """The point that changes places with this one at most of its leaps, if any does.

        ``ends`` [2 * leaps, rows] are some rows before each leap, and then some after each.
        """
        shares = {}
        for other in dict.fromkeys(find_point(self.names, i) for i in range(len(self.names))):
            axes = other.axes[: len(values)]
            if other != point and len(axes) == len(values) and self._is_position(axes[0]):
                others = [self.read(axis, ends.ravel()).reshape(ends.shape) for axis in axes]
                both = np.median([values[:, ends], others], axis=3)
                shares[other] = change_places(*np.split(both, 2, axis=2)).mean()
        best = max(shares, key=shares.__getitem__, default=None)
        return best if best and shares[best] >= 0.5 else None

    def _any(self, faults: Faults) -> np.ndarray:
        return np.asarray(np.any([np.zeros(len(self.times_s), bool), *faults.values()], axis=0))

    def _named(self, point: Point) -> str:
        return listing([self.names[axis] for axis in point.axes])

    def _note(self, point: Point, reason: str, rows: np.ndarray) -> str:
        return (
            f"{rows.sum()} of {len(rows)} samples of {self._named(point)} {reason}, and count as "
            f"missing, the first at {self.times_s[rows.argmax()]:.1f} s; data.min_likelihood=0 "
            "keeps them"
        )


def with_hand_rows(recording: Recording) -> Recording:
    """The recording with `Columns.hand` applied to its targets, unless a reader has done that."""
    targets = recording.targets
    if targets is None or targets.steps or targets.checked:
        return recording
    values, notes = np.asarray(targets.values, float), list(recording.notes)
    times_s = recording.start_s + recording.raw.times
    joins_s = times_s[find_joins(recording.raw)].tolist()
    columns = Columns(targets.names, targets.units, times_s, lambda i, at: values[i, at], joins_s)
    rows = [columns.hand(i, row, None, notes) for i, row in enumerate(values)]
    if len(notes) == len(recording.notes):
        return recording
    notes = [note.replace("data.min_likelihood=0", "Targets(checked=True)") for note in notes]
    return replace(recording, targets=replace(targets, values=np.array(rows)), notes=tuple(notes))
