"""A run whose targets are in another unit, or on other axes, than those of its subject's others."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from premov.datasets.joining.angles import TURNS, is_angle
from premov.datasets.joining.lost_points import is_place
from premov.datasets.joining.run_shapes import (
    ANGLE_FACTORS,
    LENGTH_FACTORS,
    Shape,
    other_frame,
    other_size,
    shape_of,
    unit_factor,
)
from premov.notes import listing
from premov.readers.tables.column_names import LENGTHS_M, known_unit
from premov.recording import Recording

_SIZES = (  # units that measure the same thing
    LENGTHS_M,
    {f"{unit}/s": size for unit, size in LENGTHS_M.items()},
    {unit: 1 / turn for unit, turn in TURNS.items()},
    {f"{unit}/s": 1 / turn for unit, turn in TURNS.items()},
    {"V": 1.0, "mV": 1e-3, "µV": 1e-6},
    {"N": 1.0, "kN": 1e3},
)
_REMEDY = (
    "unless the task really differed, export the runs alike, or leave one out with data.pattern"
)
_Kind = Literal["place", "angle", "other"]


@dataclass(frozen=True)
class _Group:
    """The rows of the targets that are of one kind and unit, and so are compared together."""

    rows: list[int]
    names: list[str]
    kind: _Kind
    unit: str


@dataclass(eq=False)
class _Run:
    """The recordings of one run, which are several if it was paused or stored trial by trial."""

    name: str
    recordings: list[Recording]

    def change(self, rows: Sequence[int], note: str, gain: float = 1, shift: float = 0) -> None:
        for i, recording in enumerate(self.recordings):
            assert recording.targets is not None
            values = recording.targets.values.astype(float)  # a copy: the user's stay as they are
            values[list(rows)] = gain * values[list(rows)] + shift
            targets = replace(recording.targets, values=values)
            self.recordings[i] = replace(recording, targets=targets)
        self.tell(note)

    def tell(self, note: str) -> None:
        first = self.recordings[0]
        self.recordings[0] = replace(first, notes=tuple(dict.fromkeys((*first.notes, note))))


def on_one_scale(recordings: Sequence[Recording]) -> list[Recording]:
    """One subject's recordings, with their targets in one unit. What cannot be mended is noted."""
    all_targets = [one.targets for one in recordings if one.targets and not one.targets.steps]
    if len(all_targets) < max(2, len(recordings)) or len({t.names for t in all_targets}) > 1:
        return list(recordings)
    names = all_targets[0].names
    units = tuple(
        Counter(own).most_common(1)[0][0]
        for own in zip(*(targets.units for targets in all_targets), strict=True)
    )
    converted = [_converted(recording, units) for recording in recordings]
    runs = {one.run: _Run(one.run, []) for one in converted}
    if len(runs) < 2 or any(one.targets and one.targets.units != units for one in converted):
        return converted  # units that cannot be converted are refused later
    for recording in converted:
        runs[recording.run].recordings.append(recording)
    for group in _groups(names, units):
        if group.kind == "angle":
            _to_same_turn(list(runs.values()), group)
        shapes = _to_same_size(_shapes(runs.values(), group.rows), group)
        if group.kind != "other":  # a force may well have another level in another task
            _compare_frames(shapes, group)
    parts = {name: iter(run.recordings) for name, run in runs.items()}
    return [next(parts[recording.run]) for recording in recordings]


def _groups(names: Sequence[str], units: Sequence[str]) -> list[_Group]:
    rows: dict[tuple[_Kind, str], list[int]] = defaultdict(list)
    for row, (name, unit) in enumerate(zip(names, map(known_unit, units), strict=True)):
        kind: _Kind = (
            "angle" if is_angle(name, unit) else "place" if is_place(name, unit) else "other"
        )
        rows[kind, unit].append(row)
    return [_Group(own, [names[row] for row in own], *key) for key, own in rows.items()]


def _converted(recording: Recording, units: tuple[str, ...]) -> Recording:
    targets = recording.targets
    if targets is None or targets.units == units:
        return recording
    gains, new_units, changed = np.ones((len(units), 1)), list(targets.units), defaultdict(list)
    for row, (own, wanted) in enumerate(zip(targets.units, units, strict=True)):
        old, new = known_unit(own), known_unit(wanted)
        if old == new:
            new_units[row] = wanted
        elif sizes := next((sizes for sizes in _SIZES if {old, new} <= sizes.keys()), None):
            gains[row], new_units[row] = sizes[old] / sizes[new], wanted
            changed[own, wanted].append(targets.names[row])
    notes = [
        f"the unit of {listing(names)} is converted from {own} to the {wanted} of other runs"
        for (own, wanted), names in changed.items()
    ]
    targets = replace(targets, values=gains * targets.values, units=tuple(new_units))
    return replace(recording, targets=targets, notes=(*recording.notes, *notes))


def _shapes(runs: Iterable[_Run], rows: list[int]) -> dict[_Run, Shape]:
    return {run: shape for run in runs if (shape := shape_of(run.recordings, rows))}


def _to_same_turn(runs: list[_Run], group: _Group) -> None:
    """350 degrees in one run are -10 in another."""
    if not (shapes := _shapes(runs, group.rows)):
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
        for run, apart in zip(shapes, (usual - centres) / turn, strict=True):
            if abs(abs(apart) - 1) < 0.2:
                note = f"{name} is wrapped a full turn from that of other runs, and is moved there"
                run.change([row], note, shift=np.sign(apart) * turn)


def _to_same_size(shapes: dict[_Run, Shape], group: _Group) -> dict[_Run, Shape]:
    """Rescale a run if most others prove its factor, or else warn. Returns those that now agree."""
    is_measured = group.kind != "other"
    # One force may be ten times larger in another task, but hardly several signals at once.
    keeps_size = is_measured or (len(group.rows) > 1 and not group.unit)
    unlike = {
        a: [b for b in shapes if other_size(shapes[a], shapes[b], keeps_size)] for a in shapes
    }
    agreeing = dict(shapes)
    between_units = ANGLE_FACTORS if group.kind == "angle" else LENGTH_FACTORS
    for run, others in _odd_ones(unlike, shapes).items():
        factors = {unit_factor(shapes[run], shapes[other], between_units) for other in others}
        is_proven = is_measured and len(factors) == 1 and 2 * len(others) > len(shapes)
        factor = factors.pop() if is_proven else None
        ratio = factor or shapes[run].size / shapes[others[0]].size
        times = float(f"{max(ratio, 1 / ratio):.3g}")
        found = (
            f"the values of {listing(group.names)} are {times:g} times "
            f"{'larger' if ratio > 1 else 'smaller'} than in {_named(others)}"
        )
        if factor:
            note = f"{found}, so one of the units is wrong; they are rescaled to match"
            run.change(group.rows, note, gain=1 / factor)
            agreeing |= _shapes([run], group.rows)
        else:
            run.tell(f"{found}, as if in another unit; {_REMEDY}")
            del agreeing[run]
    return agreeing


def _compare_frames(shapes: dict[_Run, Shape], group: _Group) -> None:
    def difference(a: _Run, b: _Run) -> str | None:
        return other_frame(shapes[a], shapes[b], group.names, group.unit)

    unlike = {a: [b for b in shapes if difference(a, b)] for a in shapes}
    for run, others in _odd_ones(unlike, shapes).items():
        run.tell(f"compared with {_named(others)}, {difference(run, others[0])}; {_REMEDY}")


def _named(runs: list[_Run]) -> str:
    return listing([run.name for run in runs], 3)


def _odd_ones(unlike: dict[_Run, list[_Run]], shapes: dict[_Run, Shape]) -> dict[_Run, list[_Run]]:
    """Of two runs that differ, the one that is less like the rest, or else the later."""
    if not shapes:
        return {}
    middle = np.median([shape.centre for shape in shapes.values()], axis=0)
    rank = {
        run: (len(others), np.linalg.norm(shapes[run].centre - middle) * (len(shapes) > 2), i)
        for i, (run, others) in enumerate(unlike.items())
    }
    usual = {run: [r for r in others if rank[r] < rank[run]] for run, others in unlike.items()}
    return {run: others for run, others in usual.items() if others}
