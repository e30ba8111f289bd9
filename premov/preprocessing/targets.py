"""From measured positions to the position, velocity, acceleration or speed that is decoded."""

from collections.abc import Sequence

import numpy as np

from premov.config.settings import Recipe, Target
from premov.preprocessing.kernels import Kernel, butterworth, hamming
from premov.recording import Targets, true_runs

_DERIVATIVES = {"position": 0, "velocity": 1, "acceleration": 2, "speed": 1}
_SEVERAL: dict[Target, dict[Target, str]] = {  # the parts, and what each adds to its names
    "kinematics": {"position": "", "velocity": "_velocity", "acceleration": "_acceleration"},
    "velocity_speed": {"velocity": "", "speed": ""},
}


def target_names(measured: Targets, target: Target) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names and units of what is decoded."""
    if parts := _SEVERAL.get(target):
        found = [(*target_names(measured, part), suffix) for part, suffix in parts.items()]
        names = tuple(name + suffix for own, _, suffix in found for name in own)
        return names, tuple(unit for _, own, _ in found for unit in own)
    per = ("", "/s", "/s^2")[_DERIVATIVES[target]]
    units = tuple((unit or "1") + per if per else unit for unit in measured.units)
    return (("speed",), units[:1]) if target == "speed" else (measured.names, units)


def target_kind(names: Sequence[str], units: Sequence[str]) -> Target:
    """What a decoder with these targets decodes. The reverse of `target_names`."""
    if names[-1].endswith("_acceleration") and units[-1].endswith("/s^2"):
        return "kinematics"
    if names[-1] == "speed" and units[-1].endswith("/s"):
        return "speed" if len(names) == 1 else "velocity_speed"
    if all(unit.endswith("/s^2") for unit in units):
        return "acceleration"
    return "velocity" if all(unit.endswith("/s") for unit in units) else "position"


def target_filter(recipe: Recipe, raw_sfreq: float, sfreq: float) -> Kernel:
    """Zero-phase in every recipe: it cleans the ground truth, and is no part of the decoder."""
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
    """The target [len(at), targets] at the fractional samples ``at`` of ``values`` [axes, samples].

    Each stretch between gaps is filtered by itself, so a gap is neither filled nor widened.
    """
    from scipy.signal import fftconvolve

    if parts := _SEVERAL.get(target):
        return np.hstack([derive(values, sfreq, at, kernel, part) for part in parts])
    result = np.full((len(at), len(values)), np.nan)
    for start, stop in true_runs(np.isfinite(values).all(0)):
        inside = (at > start - 1e-6) & (at < stop - 1 + 1e-6)
        if not inside.any() or stop - start <= _DERIVATIVES[target]:
            continue
        first = values[:, start : start + 1]  # taken out, so that a constant stays exactly so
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
