"""Find when and where the hand rests, from the ground truth alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from premov.recording import true_spans

# Fractions of the movement's extent, which is the range of the widest target of each unit.
_NEAR, _STILL_PER_S = 0.15, 0.1
_MIN_EXTENT = {"mm": 30, "cm": 3, "m": 0.03}  # or tremor at rest would count as movement
_SPEED_SPAN_S, _MIN_REST_S = 0.2, 0.3
# A resting position needs this fraction of the trial starts, or of the time spent still.
_SHARE_OF_STARTS, _SHARE_OF_STILL_TIME = 0.6, 0.35
_MAX_CANDIDATES, _MAX_CUE_LEVELS = 400, 20


@dataclass(frozen=True, eq=False)
class Rest:
    """For each trial, masks [samples] of when the hand is ``resting`` and when it is ``active``.

    A hand that holds still in mid-air is active. One that waits at the resting place within a
    trial is neither. ``place`` [targets] is None if the hand has no single resting position.
    """

    resting: list[np.ndarray]
    active: list[np.ndarray]
    place: np.ndarray | None


def is_rate(unit: str) -> bool:
    """Return whether a target in this unit is a velocity, a speed or an acceleration."""
    return unit.endswith(("/s", "/s^2"))


def extents(targets: np.ndarray, units: Sequence[str]) -> np.ndarray:
    """Return the range [targets] of ``targets`` [samples, targets], shared within each unit."""
    ranges = np.ptp(np.nanpercentile(targets, [0.1, 99.9], axis=0), axis=0)
    widest = [ranges[[other == unit for other in units]].max() for unit in units]
    least = [_MIN_EXTENT.get(unit.partition("/")[0], 1e-12) for unit in units]
    return np.asarray(np.maximum(widest, least))


def find_rest(
    targets: Sequence[np.ndarray],
    in_trial: Sequence[slice | None],
    units: Sequence[str],
    sfreq: float,
) -> Rest:
    """Label rest and movement from each trial's measured ``targets`` [samples, targets].

    ``in_trial`` is the span of the trial itself among those samples, and None for a block.
    """
    joined = np.concatenate(targets)
    if _are_cues(joined, units):  # cue trials include their rest, where every target is 0
        resting = [(values == 0).all(1) for values in targets]
        active = [(np.abs(values) > 0).any(1) for values in targets]
        return Rest(resting, active, np.zeros(len(units)))
    extent = extents(joined, units)
    scaled = [values / extent for values in targets]
    rates = np.array([is_rate(unit) for unit in units])
    still = [_still(values, rates, sfreq) for values in scaled]
    place = _resting_place(scaled, still, in_trial)
    resting, active = [], []
    for values, idle, trial in zip(scaled, still, in_trial, strict=True):
        outside = np.ones(len(values), bool)
        outside[trial or slice(0)] = False
        if place is not None:
            idle = idle & (np.linalg.norm(values - place, axis=1) < _NEAR)
        if place is None or rates.all():  # then only the trial tells a hold from rest
            idle = idle & outside
        resting.append(_drop_short_spans(idle, _MIN_REST_S * sfreq) & outside)
        active.append(~idle & np.isfinite(values[:, 0]))
    return Rest(resting, active, None if place is None else np.where(rates, 0, place * extent))


def _are_cues(targets: np.ndarray, units: Sequence[str]) -> bool:
    """Detect cues: unitless steps between 0 and a few other levels, which no tracker gives."""
    known = targets[np.isfinite(targets[:, 0])]
    is_zero = (known == 0).all(1)
    return not any(units) and 0 < is_zero.mean() < 1 and len(np.unique(known)) <= _MAX_CUE_LEVELS


def _still(values: np.ndarray, rates: np.ndarray, sfreq: float) -> np.ndarray:
    half = max(round(_SPEED_SPAN_S * sfreq / 2), 1)
    rows = np.arange(len(values))
    before, after = (values.take(rows + shift, axis=0, mode="clip") for shift in (-half, half))
    change = np.where(rates, values, (after - before) * sfreq / (2 * half))
    return np.asarray(np.linalg.norm(change, axis=1) < _STILL_PER_S) & np.isfinite(values[:, 0])


def _resting_place(
    scaled: Sequence[np.ndarray], still: Sequence[np.ndarray], in_trial: Sequence[slice | None]
) -> np.ndarray | None:
    """Return where the trials start or, with no trials, where the hand is most often still."""
    trials = list(zip(scaled, still, in_trial, strict=True))
    # The last still position before each trial
    places = np.concatenate(
        [
            x[: span.start][is_still[: span.start]][-1:] if span else x[:0]
            for x, is_still, span in trials
        ]
    )
    min_fraction = _SHARE_OF_STARTS
    if not len(places):
        places = np.concatenate([x[:0] if span else x[is_still] for x, is_still, span in trials])
        min_fraction = _SHARE_OF_STILL_TIME
    if not len(places):
        return None
    places = places[:: 1 + len(places) // _MAX_CANDIDATES]
    is_near = np.linalg.norm(places[:, None] - places, axis=2) < _NEAR
    neighbours = is_near[is_near.sum(1).argmax()]
    return np.median(places[neighbours], axis=0) if neighbours.mean() >= min_fraction else None


def _drop_short_spans(mask: np.ndarray, n_samples: float) -> np.ndarray:
    kept = np.zeros_like(mask)
    for start, stop in true_spans(mask):
        kept[start:stop] = stop - start >= n_samples
    return kept
