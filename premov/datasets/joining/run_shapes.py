"""Where a run's targets lie and how far they move, and what a difference in that shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np

from premov.recording import Recording

_STEP_S = 0.1
_SHORTEST_S = 10  # less does not show where a hand usually is
# Between two units. A task may well be 2.54 times as large, so that factor proves nothing.
LENGTH_FACTORS = (10.0, 25.4, 1 / 0.0254, 100.0, 1e3, 1e6)
ANGLE_FACTORS = (180 / np.pi,)


@dataclass(frozen=True, eq=False)
class Shape:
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
    def axes(self) -> list["Shape"]:
        return [Shape(axis[None], self.pace) for axis in self.samples]

    @property
    def is_off_centre(self) -> bool:
        return self.size > 3 * self.spread

    @property
    def moves(self) -> bool:
        """Noise takes steps of 1.4 times its spread."""
        return self.pace < 1.2


def shape_of(recordings: Sequence[Recording], rows: list[int]) -> Shape | None:
    """Of those rows of the targets. None if they are short, constant, or only take a few levels."""
    samples = np.hstack(
        [
            one.targets.values[:, :: max(1, round(_STEP_S * one.sfreq))][rows].astype(float)
            for one in recordings
            if one.targets
        ]
    )
    samples = samples[:, np.isfinite(samples).all(0)]
    if samples.shape[1] < _SHORTEST_S / _STEP_S or len(np.unique(samples)) < 20:
        return None
    pace = np.sqrt(np.mean(np.diff(samples) ** 2) / max(samples.var(1).mean(), 1e-300))
    return Shape(samples, float(pace)) if pace else None


def other_size(a: Shape, b: Shape, is_position: bool) -> bool:
    """Whether one is the other in another unit. A smaller task stays in the same place."""
    a, b = sorted((a, b), key=lambda shape: -shape.size)
    ratio, spread_ratio = a.size / b.size, a.spread / b.spread
    if is_position and (
        _shared_factor(a, b) or (a.is_off_centre and b.is_off_centre and ratio > 30)
    ):
        return True
    if ratio < 2:
        return False
    is_alike = a.moves and b.moves and _near(a.pace, b.pace, 1.5) and _near(ratio, spread_ratio, 3)
    is_unit = is_position and any(
        _near(spread_ratio, f, 1.3) for f in LENGTH_FACTORS + ANGLE_FACTORS
    )
    return is_alike and (is_unit or min(ratio, spread_ratio) > 30)


def unit_factor(a: Shape, b: Shape, factors: Sequence[float]) -> float | None:
    """``a`` over ``b``, if the places and extents of several axes show one of the ``factors``."""
    both_ways = (*factors, *(1 / factor for factor in factors))
    return next((f for f in both_ways if len(a.centre) > 1 and _is_scaled(a, b, f)), None)


def _shared_factor(a: Shape, b: Shape) -> float | None:
    """``a`` over ``b``, if far from 1 in place and extent alike. One axis does so more easily."""
    if not (a.spread and b.spread):
        return None
    ratio, least = a.size / b.size, 1.4 if len(a.centre) > 1 else 1.8
    return ratio if not _near(ratio, 1, least) and _is_scaled(a, b, ratio) else None


def _is_scaled(a: Shape, b: Shape, factor: float) -> bool:
    is_in_place = np.linalg.norm(a.centre - factor * b.centre) < 0.1 * a.size
    slack = min(1.5, max(factor, 1 / factor) ** 0.4)  # an unchanged extent must not pass
    return bool(a.is_off_centre and is_in_place and _near(a.spread, factor * b.spread, slack))


def other_frame(a: Shape, b: Shape, names: Sequence[str], unit: str) -> str | None:
    """How ``a`` differs, if it is the same kind of movement as ``b``, but on other axes."""
    apart, widest = float(np.linalg.norm(a.centre - b.centre)), max(*a.spreads, *b.spreads)
    for name, own, other in zip(names, a.axes, b.axes, strict=True):
        factor = _shared_factor(own, other)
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


def _reordered(a: Shape, b: Shape, names: Sequence[str], apart: float) -> str | None:
    def misfit(choice: tuple[Sequence[int], Sequence[int]]) -> float:
        order, signs = map(list, choice)
        errors = a.centre - signs * b.centre[order], a.spreads - b.spreads[order]
        n_changed = sum((i, 1) != own for i, own in enumerate(zip(order, signs, strict=True)))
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


def _share_a_home(a: Shape, b: Shape) -> bool:
    """Reaches to the left and reaches to the right start from one place, and dwell there."""
    own, other = (
        s.samples[:, np.linspace(0, s.samples.shape[1] - 1, 300).astype(int)] for s in (a, b)
    )
    shares = [
        (np.linalg.norm(own[:, :, None] - one[:, None], axis=0) < 0.15 * a.spread).mean(1)
        for one in (own, other)
    ]
    return bool(np.minimum(*shares).max() > 0.1)


def _near(a: float, b: float, factor: float) -> bool:
    return b / factor < a < b * factor
