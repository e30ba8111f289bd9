"""A tracker's columns as the checks see them, grouped into points such as a wrist's x, y and z."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from premov.checks.policy import Finding, Rule
from premov.notes import listing
from premov.readers.tables.column_names import LENGTHS_M, known_unit, name_key, split_unit

Rows = np.ndarray | slice
BadRows = tuple[Finding, np.ndarray]  # a finding, and a mask [rows] of the rows that it concerns

_LIKELIHOOD_WORDS = ("likelihood", "confidence", "conf", "visibility", "tracked", "istracked")
_AXIS = re.compile(r"(?i)(.*[\W_]|.*(pos|hand|wrist))?[xyz]([\W_].*)?")
_TRIAL = re.compile(r"(.*:)?trial(#|no|nr|num|number|id|idx|index|count(er)?)?")
_PAUSE_S = 1000.0  # the parts of a paused recording are judged as if this far apart


@dataclass(frozen=True)
class Point:
    """The indices of the columns that hold a point's axes and its likelihood."""

    axes: tuple[int, ...]
    likelihood: int | None


@dataclass(frozen=True, eq=False)
class Columns:
    """A track's columns, or the amplifier's channels. ``read`` returns some rows of one column.

    ``joins_s`` are the times at which the recording was paused or cut.
    """

    recording: str
    names: Sequence[str]
    units: Sequence[str]
    times_s: np.ndarray
    read: Callable[[int, Rows], np.ndarray]
    joins_s: Sequence[float] = ()
    _cache: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def spaced_s(self) -> np.ndarray:
        """The timestamps with a long gap at each join, so that no rows across it are neighbours."""
        return self.times_s + _PAUSE_S * np.searchsorted(self.joins_s, self.times_s + 1e-9)

    def values(self, columns: Sequence[int]) -> np.ndarray:
        """Return a copy of whole columns [columns, rows]."""
        for column in set(columns) - self._cache.keys():
            self._cache[column] = self.read(column, slice(None))
        return np.array([self._cache[column] for column in columns], float)

    @cached_property
    def trial_changes_s(self) -> np.ndarray:
        """The times, as in ``spaced_s``, at which a column that numbers the trials changes."""
        counters = [i for i, name in enumerate(self.names) if _TRIAL.fullmatch(name_key(name))]
        if not counters:
            return np.zeros(0)
        numbers = np.nan_to_num(self.values(counters), nan=-1)
        return np.asarray(self.spaced_s[1:][np.diff(numbers).any(0)])

    def unit(self, column: int) -> str:
        return known_unit(self.units[column])

    def label(self, columns: Sequence[int]) -> str:
        return listing([self.names[column] for column in columns])

    def bad_rows(
        self, rule: Rule, point: Point, rows: np.ndarray, symptom: str, is_proven: bool
    ) -> BadRows:
        """Make the finding that a point shows ``symptom`` in the rows with these indices."""
        first_s, last_s = self.times_s[rows[[0, -1]]].tolist()
        evidence = (
            f"{len(rows)} of {len(self.times_s)} samples of {self.label(point.axes)}, the first at "
            f"{first_s:.1f} s, {symptom}"
        )
        mask = np.zeros(len(self.times_s), bool)
        mask[rows] = True
        return Finding(rule, self.recording, evidence, is_proven, (first_s, last_s)), mask

    def moment(self, rule: Rule, point: Point, row: int, symptom: str) -> BadRows:
        """Make a finding that marks no rows. ``symptom`` has the placeholder ``{at}``."""
        time_s = float(self.times_s[row])
        evidence = f"{self.label(point.axes)} {symptom.format(at=f'at {time_s:.1f} s')}"
        finding = Finding(rule, self.recording, evidence, False, (time_s, time_s))
        return finding, np.zeros(len(self.times_s), bool)


def is_position(name: str, unit: str) -> bool:
    return unit in ("px", *LENGTHS_M) or (not unit and bool(_AXIS.fullmatch(name)))


def find_point(names: Sequence[str], column: int) -> Point:
    """Group a column with its other axes and its likelihood, if it has any."""
    keys = _keys(tuple(names))
    column_key = keys[column]
    for letter in reversed(list(re.finditer("[xyz]", column_key))):
        before, after = column_key[: letter.start()], column_key[letter.end() :]
        wanted = {before + axis + after for axis in "xyz"}
        axes = tuple(i for i, key in enumerate(keys) if key in wanted)
        if len(axes) == 1:
            continue
        candidates = [before + word + after for word in _LIKELIHOOD_WORDS]
        if before:  # SLEAP's word. With no point's name, it may be the score of a game.
            candidates.append(before + "score" + after)
        # It may also be stated once for the whole hand, stream or table.
        for length in range(len(before), -1, -1):
            candidates += [before[:length] + word for word in _LIKELIHOOD_WORDS]
        return Point(axes, next((keys.index(key) for key in candidates if key in keys), None))
    return Point((column,), None)


@lru_cache(maxsize=4)
def _keys(names: tuple[str, ...]) -> list[str]:
    return [re.sub(r"[^\w']", "", name_key(split_unit(name)[0])) for name in names]
