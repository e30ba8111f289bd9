"""Derive the decoded target (position, velocity, acceleration or speed) from the positions."""

from collections.abc import Sequence

import numpy as np

from premov.config.settings import Recipe, Target
from premov.preprocessing.kernels import Kernel, butterworth, hamming
from premov.recording import Targets, true_spans

_DERIVATIVES = {"position": 0, "velocity": 1, "acceleration": 2, "speed": 1}
_COMPOSITE: dict[Target, dict[Target, str]] = {  # the parts, and their name suffixes
    "kinematics": {"position": "", "velocity": "_velocity", "acceleration": "_acceleration"},
    "velocity_speed": {"velocity": "", "speed": ""},
}


def target_names(measured: Targets, target: Target) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names and units of the decoded targets."""
    if parts := _COMPOSITE.get(target):
        names: tuple[str, ...] = ()
        units: tuple[str, ...] = ()
        for part, suffix in parts.items():
            part_names, part_units = target_names(measured, part)
            names += tuple(name + suffix for name in part_names)
            units += part_units
        return names, units
    per = ("", "/s", "/s^2")[_DERIVATIVES[target]]
    units = tuple((unit or "1") + per if per else unit for unit in measured.units)
    return (("speed",), units[:1]) if target == "speed" else (measured.names, units)


def target_kind(names: Sequence[str], units: Sequence[str]) -> Target:
    """Infer the ``target`` setting from the names and units. The inverse of `target_names`."""
    if names[-1].endswith("_acceleration") and units[-1].endswith("/s^2"):
        return "kinematics"
    if names[-1] == "speed" and units[-1].endswith("/s"):
        return "speed" if len(names) == 1 else "velocity_speed"
    if all(unit.endswith("/s^2") for unit in units):
        return "acceleration"
    return "velocity" if all(unit.endswith("/s") for unit in units) else "position"


def target_filter(recipe: Recipe, raw_sfreq: float, sfreq: float) -> Kernel:
    """Design the targets' low-pass. It smooths the ground truth only, so is always zero-phase."""
    cutoff, key = recipe.target_lowpass_hz, "preprocess.target_lowpass_hz"
    if cutoff is None:
        return hamming(raw_sfreq, None, 0.4 * sfreq if sfreq < raw_sfreq else None)
    if recipe.band_filter == "butterworth" and not recipe.causal:
        keys = f"{key} and preprocess.band_order"
        return butterworth(raw_sfreq, None, cutoff, recipe.band_order, False, keys)
    return hamming(raw_sfreq, None, cutoff, keys=key)


def derive(
    values: np.ndarray, sfreq: float, at: np.ndarray, kernel: Kernel, target: Target
) -> np.ndarray:
    """Return the target [len(at), targets] at fractional indices of ``values`` [axes, samples].

    Each span between gaps is filtered separately, so a gap is neither interpolated nor widened.
    """
    from scipy.signal import fftconvolve

    if parts := _COMPOSITE.get(target):
        return np.hstack([derive(values, sfreq, at, kernel, part) for part in parts])
    result = np.full((len(at), len(values)), np.nan)
    for start, stop in true_spans(np.isfinite(values).all(0)):
        inside = (at > start - 1e-6) & (at < stop - 1 + 1e-6)
        if not inside.any() or stop - start <= _DERIVATIVES[target]:
            continue
        first = values[:, start : start + 1]  # subtracted, so that a constant stays exact
        part = values[:, start:stop] - first
        if kernel.delay:
            part = np.pad(part, ((0, 0), (kernel.delay,) * 2), "reflect", reflect_type="odd")
            part = fftconvolve(part, kernel.taps[None], "valid", axes=1)
        part = part + first
        for _ in range(_DERIVATIVES[target]):
            part = np.gradient(part, axis=1) * sfreq
        samples = np.arange(start, stop)
        result[inside] = np.transpose([np.interp(at[inside], samples, axis) for axis in part])
    return np.linalg.norm(result, axis=1, keepdims=True) if target == "speed" else result
