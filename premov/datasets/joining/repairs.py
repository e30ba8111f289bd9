"""Running the checks of the targets, and applying the repairs that the policy decides on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from premov.checks import runs as run_checks
from premov.checks.angles import find_quaternion, flipped_quaternion, wrapped_angle
from premov.checks.clocks import clock_steps
from premov.checks.markers import misplaced_rows
from premov.checks.points import BadRows, Columns, Point, find_point
from premov.checks.policy import CLOCK_SET_BACK, REPAIR_NAMES, Action, Policy, Review
from premov.checks.tracking import frozen_rows, lost_rows
from premov.config.typed import unknown, validated
from premov.datasets.joining.events import find_joins
from premov.errors import PremovError
from premov.readers.tables.column_names import known_unit
from premov.readers.tables.table import Table
from premov.recording import Recording

_MIN_ROWS = 30  # fewer do not show how a point moves


@dataclass(frozen=True, kw_only=True)
class CheckKeys:
    """``data.checks`` and ``data.repair``. ``conf/data/files.yaml`` describes each."""

    checks: bool = True
    repair: dict[str, bool | None] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        validated(self.checks, bool, "data.checks")
        choices = {}
        for name, value in validated(self.repair, dict[str, object], "data.repair").items():
            if name not in REPAIR_NAMES:
                keys = [f"data.repair.{known}" for known in REPAIR_NAMES]
                raise unknown("setting", f"data.repair.{name}", keys)
            if value is not None:
                choices[name] = validated(value, bool, f"data.repair.{name}")
        object.__setattr__(self, "repair", dict(sorted(choices.items())))

    @property
    def policy(self) -> Policy:
        return Policy(self.checks, self.repair)


def repair_timestamps(
    review: Review,
    table: Table,
    times_s: np.ndarray,
    eeg_gaps_s: Sequence[float] = (),
    eeg_s: float = np.nan,
) -> np.ndarray:
    """Return the timestamps [rows] without those steps that the policy corrects."""
    steps = list(clock_steps(review.recording, table, times_s, eeg_gaps_s, eeg_s))
    for finding, _ in steps:
        # Times that go back cannot be used as they are, so a warning would not do.
        if finding.rule is CLOCK_SET_BACK and review.policy.decide(finding).action is Action.WARN:
            raise PremovError(
                f"In {review.recording}, {finding.evidence}. If no time passed there, set "
                f"data.repair.{finding.rule.name}=true. Otherwise set data.time_column to a clock "
                "that runs on."
            )
    return times_s + sum(shifts_s for finding, shifts_s in steps if review.applies(finding))


def default_timestamps(table: Table, times_s: np.ndarray, notes: list[str]) -> np.ndarray:
    """Check a table on its own, by the default policy, and add the sentences to ``notes``."""
    review = Review(Policy(), table.source)
    times_s = repair_timestamps(review, table, times_s)
    notes += [note.reason for note in review.notes]
    return times_s


# One recording's targets


@dataclass(frozen=True)
class ColumnRepairs:
    """Repairs the columns of one track. A point is checked once, for all its axes."""

    columns: Columns
    review: Review
    min_likelihood: float | None = None
    _masks: dict[Point, np.ndarray] = field(default_factory=dict)

    def repaired(self, column: int, values: np.ndarray) -> np.ndarray:
        """Return the column's ``values`` [rows], with NaN in the rows that are left out."""
        policy = self.review.policy
        if not (policy.checks or any(policy.repair.values())):
            return values
        values = np.where(self._left_out(find_point(self.columns.names, column)), np.nan, values)
        if parts := find_quaternion(self.columns.names, column):
            flips = flipped_quaternion(self.columns, parts)
            return flips[1] * values if flips and self.review.applies(flips[0]) else values
        wraps = wrapped_angle(self.columns, column, values)
        return wraps[1] if wraps and self.review.applies(wraps[0]) else values

    def _left_out(self, point: Point) -> np.ndarray:
        if point not in self._masks:
            self._masks[point] = np.zeros(len(self.columns.times_s), bool)
            for finding, mask in _bad_rows(self.columns, point, self.min_likelihood):
                if self.review.applies(finding):
                    self._masks[point] |= mask
        return self._masks[point]


def _bad_rows(columns: Columns, point: Point, min_likelihood: float | None) -> Iterator[BadRows]:
    """Run the checks in turn. Each skips the rows that an earlier one has explained."""
    values = columns.values(point.axes)
    values = values[np.isfinite(values).any(1)]
    if not len(values):
        return
    is_open = np.isfinite(values).all(0)
    for finding, mask in lost_rows(columns, point, min_likelihood):
        yield finding, mask
        is_open &= ~mask
    if is_open.sum() >= _MIN_ROWS:
        for finding, mask in frozen_rows(columns, point, values, np.flatnonzero(is_open)):
            yield finding, mask
            is_open &= ~mask
    if is_open.sum() >= _MIN_ROWS:
        yield from misplaced_rows(columns, point, values, np.flatnonzero(is_open), min_likelihood)


def with_checked_targets(recording: Recording, policy: Policy) -> Recording:
    """Check the targets that a user has built. Those from premov's readers are checked already."""
    targets = recording.targets
    if targets is None or targets.steps or targets.checked:
        return recording
    values, review = np.asarray(targets.values, float), Review(policy, recording.name)
    times_s = recording.start_s + recording.raw.times
    joins_s = times_s[find_joins(recording.raw)].tolist()
    columns = Columns(
        recording.name, targets.names, targets.units, times_s, lambda i, at: values[i, at], joins_s
    )
    repairs = ColumnRepairs(columns, review)
    repaired = [repairs.repaired(column, row) for column, row in enumerate(values)]
    if not review.notes:
        return recording
    targets = replace(targets, values=np.array(repaired))
    return replace(recording, targets=targets).with_decisions(review.notes)


# A subject's runs


def with_checked_runs(recordings: Sequence[Recording], policy: Policy) -> list[Recording]:
    """Convert one subject's targets to one stated unit, and compare the runs with one another."""
    all_targets = [r.targets for r in recordings if r.targets and not r.targets.steps]
    if len(all_targets) < max(2, len(recordings)) or len({t.names for t in all_targets}) > 1:
        return list(recordings)
    units = run_checks.usual_units(all_targets)
    converted = [_in_units(recording, units, policy) for recording in recordings]
    runs: dict[str, list[Recording]] = {}
    for recording in converted:
        runs.setdefault(recording.run, []).append(recording)
    if len(runs) < 2 or any(r.targets and r.targets.units != units for r in converted):
        return converted  # units that still differ are refused later

    for group in run_checks.target_groups(replace(all_targets[0], units=units)):
        compared = dict(runs)
        for check in (run_checks.other_turns, run_checks.other_scales, run_checks.other_axes):
            for mismatch in list(check(compared, group)):
                run = mismatch.finding.recording
                review = Review(policy, run)
                if review.applies(mismatch.finding):
                    compared[run] = runs[run] = [_matched(part, mismatch) for part in runs[run]]
                else:  # the later checks would report the same difference by a wrong cause
                    compared.pop(run, None)
                runs[run][0] = runs[run][0].with_decisions(review.notes)
    parts = {run: iter(run_parts) for run, run_parts in runs.items()}
    return [next(parts[recording.run]) for recording in recordings]


def _in_units(recording: Recording, units: tuple[str, ...], policy: Policy) -> Recording:
    """Convert the targets to ``units`` where the policy allows, and respell equal units."""
    assert recording.targets is not None
    review, stated = Review(policy, recording.name), recording.targets.units
    if stated == units:
        return recording
    converted: list[int] = []
    for mismatch in run_checks.other_units(recording.name, recording.targets, units):
        if review.applies(mismatch.finding):
            recording = _matched(recording, mismatch)
            converted += mismatch.rows
    new_units = tuple(
        new if row in converted or known_unit(old) == known_unit(new) else old
        for row, (old, new) in enumerate(zip(stated, units, strict=True))
    )
    assert recording.targets is not None
    targets = replace(recording.targets, units=new_units)
    return replace(recording, targets=targets).with_decisions(review.notes)


def _matched(recording: Recording, mismatch: run_checks.Mismatch) -> Recording:
    assert recording.targets is not None
    values = recording.targets.values.astype(float)  # a copy, so the user's array is untouched
    rows = list(mismatch.rows)
    values[rows] = mismatch.gain * values[rows] + mismatch.shift
    return replace(recording, targets=replace(recording.targets, values=values))
