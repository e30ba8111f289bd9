"""A run whose targets are in another unit, or on other axes, than the subject's other runs.

Only a stated unit is proven. A task may differ between runs, and any run may be the test set, so
what the values themselves suggest never changes a run by default.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Literal

import numpy as np

from premov.checks.angles import TURNS, is_angle
from premov.checks.points import is_position
from premov.checks.policy import RUN_SCALE, RUN_TURN, STATED_UNITS, UNLIKE_RUNS, Finding
from premov.notes import listing
from premov.readers.tables.column_names import LENGTHS_M, known_unit
from premov.recording import Recording, Targets

Runs = Mapping[str, Sequence[Recording]]  # a run has several recordings if it was paused or cut

_STEP_S = 0.1
_SHORTEST_S = 10  # less does not show where a hand usually is
# Between two units. A task may well be 2.54 times as large, so that factor suggests nothing.
_LENGTH_FACTORS = (10.0, 25.4, 1 / 0.0254, 100.0, 1e3, 1e6)
_ANGLE_FACTORS = (180 / np.pi,)
_UNIT_SIZES = (  # units that measure the same quantity
    LENGTHS_M,
    {f"{unit}/s": size for unit, size in LENGTHS_M.items()},
    {unit: 1 / turn for unit, turn in TURNS.items()},
    {f"{unit}/s": 1 / turn for unit, turn in TURNS.items()},
    {"V": 1.0, "mV": 1e-3, "µV": 1e-6},
    {"N": 1.0, "kN": 1e3},
)
_Kind = Literal["position", "angle", "other"]


@dataclass(frozen=True)
class Mismatch:
    """A finding, with the ``gain`` and ``shift`` that would make these targets match."""

    finding: Finding
    rows: Sequence[int] = ()
    gain: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True)
class Group:
    """The rows of the targets that are of one kind and unit, and so are compared together."""

    rows: list[int]
    names: list[str]
    kind: _Kind
    unit: str


@dataclass(frozen=True, eq=False)
class _Shape:
    """``samples`` [axes, times] of a run. ``pace`` is their step as a share of their spread."""

    samples: np.ndarray
    pace: float

    @cached_property
    def centre(self) -> np.ndarray:
        return np.asarray(self.samples.mean(1))

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.asarray(self.samples.std(1))

    @cached_property
    def spread(self) -> float:
        return float(np.linalg.norm(self.spreads))

    @cached_property
    def size(self) -> float:
        """The usual distance from 0."""
        return float(np.hypot(np.linalg.norm(self.centre), self.spread))

    @cached_property
    def wander(self) -> float:
        """How far the centre moves within the run."""
        fifths = [part.mean(1) for part in np.array_split(self.samples, 5, axis=1)]
        return float(np.linalg.norm(np.std(fifths, axis=0)))

    @cached_property
    def axes(self) -> list["_Shape"]:
        return [_Shape(axis[None], self.pace) for axis in self.samples]

    @property
    def is_off_centre(self) -> bool:
        return self.size > 3 * self.spread

    @property
    def moves(self) -> bool:
        """Whether it is more than noise, which takes steps of 1.4 times its spread."""
        return self.pace < 1.2


# Stated units


def usual_units(all_targets: Sequence[Targets]) -> tuple[str, ...]:
    """Return each target's commonest unit."""
    by_target = zip(*(targets.units for targets in all_targets), strict=True)
    return tuple(Counter(units).most_common(1)[0][0] for units in by_target)


def other_units(recording: str, targets: Targets, usual: Sequence[str]) -> Iterator[Mismatch]:
    """Find the targets whose stated unit is not the ``usual`` one, but can be converted to it."""
    rows_by_units = defaultdict(list)
    for row, units in enumerate(zip(targets.units, usual, strict=True)):
        rows_by_units[units].append(row)
    for (stated, wanted), rows in rows_by_units.items():
        old, new = known_unit(stated), known_unit(wanted)
        sizes = next((sizes for sizes in _UNIT_SIZES if {old, new} <= sizes.keys()), None)
        if sizes and old != new:
            names = listing([targets.names[row] for row in rows])
            evidence = f"the unit of {names} is {stated}, and that of other runs is {wanted}"
            finding = Finding(STATED_UNITS, recording, evidence, True)
            yield Mismatch(finding, rows, gain=sizes[old] / sizes[new])


# What the values suggest


def target_groups(targets: Targets) -> list[Group]:
    rows: dict[tuple[_Kind, str], list[int]] = defaultdict(list)
    for row, name in enumerate(targets.names):
        unit = known_unit(targets.units[row])
        kind: _Kind = "position" if is_position(name, unit) else "other"
        is_turning = unit in TURNS or (not unit and is_angle(name, unit))
        rows["angle" if is_turning else kind, unit].append(row)
    return [Group(group, [targets.names[i] for i in group], *key) for key, group in rows.items()]


def other_turns(runs: Runs, group: Group) -> Iterator[Mismatch]:
    """Find an angle that lies a full turn from the other runs', like 350 degrees beside -10."""
    if group.kind != "angle" or not (shapes := _shapes(runs, group)):
        return
    for axis, (row, name) in enumerate(zip(group.rows, group.names, strict=True)):
        centres = np.array([shape.centre[axis] for shape in shapes.values()])
        spread = max(shape.spreads[axis] for shape in shapes.values())
        turn = TURNS[group.unit or ("rad" if abs(centres).max() < 7 else "deg")]
        if spread > turn / 3:  # it goes all the way round, and has no usual place
            continue
        usual = min(
            centres, key=lambda centre: (round(abs(centres - centre).sum() / turn), abs(centre))
        )
        for run, n_turns in zip(shapes, (usual - centres) / turn, strict=True):
            if abs(abs(n_turns) - 1) < 0.2:
                evidence = f"{name} lies a full turn from that of other runs, as if wrapped"
                finding = Finding(RUN_TURN, run, evidence, False)
                yield Mismatch(finding, [row], shift=np.sign(n_turns) * turn)


def other_scales(runs: Runs, group: Group) -> Iterator[Mismatch]:
    """Find a run of another size. It has a repair if most runs show one factor between units."""
    shapes, is_spatial = _shapes(runs, group), group.kind != "other"
    # One force may be ten times larger in another task, but hardly several signals at once.
    keeps_size = is_spatial or (len(group.rows) > 1 and not group.unit)
    unlike = {
        a: [b for b in shapes if _differ_in_size(shapes[a], shapes[b], keeps_size)] for a in shapes
    }
    candidates = _ANGLE_FACTORS if group.kind == "angle" else _LENGTH_FACTORS
    for run, others in _outliers(unlike, shapes).items():
        factors = {_unit_factor(shapes[run], shapes[other], candidates) for other in others}
        is_agreed = is_spatial and len(factors) == 1 and 2 * len(others) >= len(shapes)
        factor = factors.pop() if is_agreed else None
        ratio = factor or shapes[run].size / shapes[others[0]].size
        times = float(f"{max(ratio, 1 / ratio):.3g}")
        evidence = (
            f"the values of {listing(group.names)} are {times:g} times "
            f"{'larger' if ratio > 1 else 'smaller'} than in {listing(others, 3)}, as if in "
            "another unit"
        )
        finding = Finding(RUN_SCALE if factor else UNLIKE_RUNS, run, evidence, False)
        yield Mismatch(finding, group.rows, gain=1 / ratio)


def other_axes(runs: Runs, group: Group) -> Iterator[Mismatch]:
    """Find a run whose axes or origin seem to differ."""
    if group.kind == "other":  # a force may well have another level in another task
        return
    shapes = _shapes(runs, group)

    def difference(a: str, b: str) -> str | None:
        return _frame_difference(shapes[a], shapes[b], group.names, group.unit)

    unlike = {a: [b for b in shapes if difference(a, b)] for a in shapes}
    for run, others in _outliers(unlike, shapes).items():
        evidence = f"compared with {listing(others, 3)}, {difference(run, others[0])}"
        yield Mismatch(Finding(UNLIKE_RUNS, run, evidence, False))


def _shapes(runs: Runs, group: Group) -> dict[str, _Shape]:
    return {run: shape for run in runs if (shape := _shape(runs[run], group.rows))}


def _outliers(unlike: dict[str, list[str]], shapes: dict[str, _Shape]) -> dict[str, list[str]]:
    """Keep, of two runs that differ, the one that is less like the rest, or else the later."""
    if not shapes:
        return {}
    middle = np.median([shape.centre for shape in shapes.values()], axis=0)
    rank = {
        run: (len(others), np.linalg.norm(shapes[run].centre - middle) * (len(shapes) > 2), i)
        for i, (run, others) in enumerate(unlike.items())
    }
    usual = {run: [r for r in others if rank[r] < rank[run]] for run, others in unlike.items()}
    return {run: others for run, others in usual.items() if others}


def _shape(recordings: Sequence[Recording], rows: list[int]) -> _Shape | None:
    """Summarise those rows of the targets, unless they are short or take only a few levels."""
    samples = np.hstack(
        [
            part.targets.values[:, :: max(1, round(_STEP_S * part.sfreq))][rows].astype(float)
            for part in recordings
            if part.targets
        ]
    )
    samples = samples[:, np.isfinite(samples).all(0)]
    if samples.shape[1] < _SHORTEST_S / _STEP_S or len(np.unique(samples)) < 20:
        return None
    pace = np.sqrt(np.mean(np.diff(samples) ** 2) / max(samples.var(1).mean(), 1e-300))
    return _Shape(samples, float(pace)) if pace else None


def _differ_in_size(a: _Shape, b: _Shape, keeps_size: bool) -> bool:
    """Tell whether one may be the other in another unit. A smaller task stays in its place."""
    a, b = sorted((a, b), key=lambda shape: -shape.size)
    ratio, spread_ratio = a.size / b.size, a.spread / b.spread
    if keeps_size and (
        _shared_factor(a, b) or (a.is_off_centre and b.is_off_centre and ratio > 30)
    ):
        return True
    if ratio < 2:
        return False
    is_alike = a.moves and b.moves and _near(a.pace, b.pace, 1.5) and _near(ratio, spread_ratio, 3)
    is_unit = keeps_size and any(
        _near(spread_ratio, f, 1.3) for f in _LENGTH_FACTORS + _ANGLE_FACTORS
    )
    return is_alike and (is_unit or min(ratio, spread_ratio) > 30)


def _unit_factor(a: _Shape, b: _Shape, factors: Sequence[float]) -> float | None:
    """Return ``a`` over ``b``, if several axes' means and extents show one of the ``factors``."""
    both_ways = (*factors, *(1 / factor for factor in factors))
    return next((f for f in both_ways if len(a.centre) > 1 and _is_scaled(a, b, f)), None)


def _shared_factor(a: _Shape, b: _Shape) -> float | None:
    """Return ``a`` over ``b``, if that is far from 1 in mean and extent alike."""
    if not (a.spread and b.spread):
        return None
    ratio, least = a.size / b.size, 1.4 if len(a.centre) > 1 else 1.8
    return ratio if not _near(ratio, 1, least) and _is_scaled(a, b, ratio) else None


def _is_scaled(a: _Shape, b: _Shape, factor: float) -> bool:
    is_in_place = np.linalg.norm(a.centre - factor * b.centre) < 0.1 * a.size
    slack = min(1.5, max(factor, 1 / factor) ** 0.4)  # an unchanged extent must not pass
    return bool(a.is_off_centre and is_in_place and _near(a.spread, factor * b.spread, slack))


def _frame_difference(a: _Shape, b: _Shape, names: Sequence[str], unit: str) -> str | None:
    """Describe how ``a`` differs, if it is the same kind of movement as ``b`` on other axes."""
    apart, widest = float(np.linalg.norm(a.centre - b.centre)), max(*a.spreads, *b.spreads)
    for name, ours, other in zip(names, a.axes, b.axes, strict=True):
        factor = _shared_factor(ours, other)
        if factor and not (len(names) <= 3 and _reordered(a, b, names, apart)):
            return f"its {name} is {factor:.3g} times theirs, as if that axis had another unit"
    if apart < max(widest, 1.5 * (a.wander + b.wander)):
        return None
    if not (a.moves and b.moves and _near(a.spread, b.spread, 1.6)) or _share_a_home(a, b):
        return None
    if len(names) <= 3 and a.is_off_centre and (axes := _reordered(a, b, names, apart)):
        return f"the hand worked in another place, or the axes are exchanged or mirrored: {axes}"
    if apart < 1.75 * widest:
        return None
    return (
        f"the movement in {', '.join(names)} is as large, but lies {apart:.3g} {unit or 'units'} "
        "away, as if the tracker's origin or axes had changed"
    )


def _reordered(a: _Shape, b: _Shape, names: Sequence[str], apart: float) -> str | None:
    def misfit(choice: tuple[Sequence[int], Sequence[int]]) -> float:
        order, signs = map(list, choice)
        errors = a.centre - signs * b.centre[order], a.spreads - b.spreads[order]
        n_changed = sum((i, 1) != ours for i, ours in enumerate(zip(order, signs, strict=True)))
        return float(np.linalg.norm(errors) + 0.01 * n_changed * apart)

    n_axes = len(names)
    best = min(product(permutations(range(n_axes)), product((1, -1), repeat=n_axes)), key=misfit)
    if misfit(best) > min(0.25 * apart, 0.5 * a.spread + 0.03 * apart):
        return None
    return ", ".join(
        f"its {names[i]} is like their {'-' * (sign < 0)}{names[axis]}"
        for i, (axis, sign) in enumerate(zip(*best, strict=True))
        if (axis, sign) != (i, 1)
    )


def _share_a_home(a: _Shape, b: _Shape) -> bool:
    """Tell whether both dwell in one place, as reaches to the left and to the right do."""
    ours, other = (
        s.samples[:, np.linspace(0, s.samples.shape[1] - 1, 300).astype(int)] for s in (a, b)
    )
    shares = [
        (np.linalg.norm(ours[:, :, None] - samples[:, None], axis=0) < 0.15 * a.spread).mean(1)
        for samples in (ours, other)
    ]
    return bool(np.minimum(*shares).max() > 0.1)


def _near(a: float, b: float, factor: float) -> bool:
    return b / factor < a < b * factor
