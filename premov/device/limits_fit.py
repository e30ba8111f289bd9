"""A device's limits: those of the training movements, or the user's where those are tighter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from premov.config.settings import Device
from premov.config.typed import require
from premov.device.detector_fit import Example
from premov.device.governor import Governor, Limits
from premov.device.rest import extents, is_rate
from premov.errors import PremovError
from premov.notes import Note, listing
from premov.preprocessing.signals import Layout

_STRAY = 0.75  # times the usual range of the trials, beyond it
_FOLLOW_S = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
_WORTH_SMOOTHING = 1.05  # times the least error


def fit_limits(
    targets: Sequence[np.ndarray],
    place: np.ndarray | None,
    layout: Layout,
    sfreq: float,
    wanted: Device,
) -> tuple[Limits, list[Note]]:
    """From each training trial's [samples, targets], and the resting ``place`` if there is one.

    A velocity goes to 0 wherever a position would stay, or the device would run on.
    """
    rates = np.array([is_rate(unit) for unit in layout.units])
    low, high, notes = _usual_range(targets, layout)
    low, high = np.where(rates, low.clip(max=0), low), np.where(rates, high.clip(0), high)
    low, high = _tightened(low, high, layout, wanted)
    peaks = [np.nan_to_num(np.abs(np.diff(values, axis=0))).max(0) for values in targets]
    # Not the very fastest trial, which may be a glitch of the tracker, unless only it moves.
    fastest, usual = np.max(peaks, 0), np.percentile(peaks, 95, axis=0)
    speed = sfreq * np.where(usual > 0.01 * fastest, usual, fastest)
    if wanted.max_speed is not None and len(set(layout.units)) > 1:
        raise PremovError(
            f"The targets have different units ({listing(layout.units, 6)}), so device.max_speed "
            "has no meaning. Decode targets of one unit, or set it to null."
        )
    total_speed = wanted.max_speed or np.inf
    if wanted.max_speed is not None and rates.any():
        require(layout.units[0].endswith("/s"), "device.max_speed", total_speed, "null here")
        each, total_speed = float(np.float32(total_speed / len(rates) ** 0.5)), np.inf
        low, high = low.clip(-each, each), high.clip(-each, each)  # the targets are the speed
    stays = np.where(rates, 0, np.nan)
    first_known = [values[np.isfinite(values[:, 0])][0] for values in targets]
    start = np.where(rates, 0, np.median(first_known, 0)) if place is None else place
    if (
        place is not None
        and (np.abs(place.clip(low, high) - place) > 1e-6 * (1 + np.abs(place))).any()
    ):
        reason = "they exclude the resting place, so the output rests at the nearest limit"
        notes.append(Note("warning", "device.low and device.high", reason))
    at_rest = stays if place is None else place
    return Limits(low, high, speed, total_speed, start.clip(low, high), at_rest, stays, 0.1), notes


def _usual_range(
    targets: Sequence[np.ndarray], layout: Layout
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """Each target's least and most, leaving out trials in which the tracker must have slipped."""
    lows, highs = (np.array([f(x, axis=0) for x in targets]) for f in (np.nanmin, np.nanmax))
    low = np.percentile(lows, 10, axis=0, method="higher")
    high = np.percentile(highs, 90, axis=0, method="lower")
    margin = _STRAY * extents(np.array([low, high]), layout.units)
    strays = ((lows < low - margin) | (highs > high + margin)).any(1)
    if not strays.any() or strays.all():
        return lows.min(0), highs.max(0), []
    reason = (
        f"they leave out {strays.sum()} of the {len(strays)} training trials, which go far beyond "
        "the others. If the tracker slipped, mend those trials, since the model learns from them"
    )
    return lows[~strays].min(0), highs[~strays].max(0), [Note("warning", "The limits", reason)]


def smoothest(
    limits: Limits,
    val: Sequence[Example],
    moving: Sequence[np.ndarray],
    units: Sequence[str],
    sfreq: float,
) -> Limits:
    """``limits`` with the slowest following that adds little to the validation error."""
    true = np.concatenate([one.true for one in val])
    extent, errors = extents(true, units), []
    for follow_s in _FOLLOW_S:
        governor, rows = Governor(replace(limits, follow_s=follow_s), sfreq), []
        for one, own in zip(val, map(torch.tensor, moving), strict=True):
            rows.append(governor(torch.tensor(one.decoded), torch.ones_like(own), own))
        errors.append(np.nanmean(np.square((torch.cat(rows).numpy() - true) / extent)) ** 0.5)
    good = np.flatnonzero(np.array(errors) <= _WORTH_SMOOTHING * min(errors))
    return replace(limits, follow_s=_FOLLOW_S[good[-1]])


def _tightened(
    low: np.ndarray, high: np.ndarray, layout: Layout, wanted: Device
) -> tuple[np.ndarray, np.ndarray]:
    """As float32 values, rounded inwards, so that rounding the output cannot pass them."""
    least = np.fmax(low, _for_each_target(wanted.low, "device.low", layout))
    most = np.fmin(high, _for_each_target(wanted.high, "device.high", layout))
    for i in np.flatnonzero(least > most):
        raise PremovError(
            f"device.low and device.high leave no room for {layout.targets[i]}, which went from "
            f"{low[i]:.3g} to {high[i]:.3g} {layout.units[i]} in training. Use that unit."
        )
    below, above = least.astype(np.float32), most.astype(np.float32)
    below = np.where(below < least, np.nextafter(below, np.inf), below)
    above = np.where(above > most, np.nextafter(above, -np.inf), above)
    return below.astype(float), np.maximum(above, below).astype(float)


def _for_each_target(values: Sequence[float | None] | None, key: str, layout: Layout) -> np.ndarray:
    given = np.array(values or [None], float)
    expected = f"one number, or a list with one for each of {listing(layout.targets)}"
    require(len(given) in (1, len(layout.targets)), key, list(values or ()), expected)
    return given
