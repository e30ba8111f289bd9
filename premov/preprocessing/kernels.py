"""Filter design: each temporal step as an FIR kernel with a stated look-ahead.

MNE or SciPy designs the filters. A zero-phase filter is a causal kernel plus a delay, and a
Butterworth filter is its truncated impulse response.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from premov.config.settings import Recipe
from premov.errors import PremovError, PreprocessError
from premov.limits import (
    MAX_DOWNSAMPLING,
    MAX_FILTER_ORDER,
    MAX_FILTER_TAPS,
    require_memory,
    require_within,
)

_TAIL = 1e-6  # the fraction of an impulse response that may be truncated
_FEW_PRODUCTS = 10**9  # up to this, np.convolve is faster than importing SciPy's FFT version
_HAMMING_LENGTH_FACTOR = 3.3  # filter length in seconds x transition bandwidth in Hz


@dataclass(frozen=True, eq=False)
class Kernel:
    """``y[k] = sum(taps[j] * x[k * down + delay - j])``, with x at ``up`` times its own rate."""

    taps: np.ndarray
    delay: int = 0
    up: int = 1
    down: int = 1

    def then(self, other: "Kernel") -> "Kernel":
        """Cascade two kernels into one. Neither may change the sampling rate."""
        if len(self.taps) * len(other.taps) <= _FEW_PRODUCTS:
            return Kernel(np.convolve(self.taps, other.taps), self.delay + other.delay)
        from scipy.signal import fftconvolve

        return Kernel(fftconvolve(self.taps, other.taps), self.delay + other.delay)


IDENTITY = Kernel(np.ones(1))


@dataclass(frozen=True, eq=False)
class Filters:
    """A recipe's kernels for recordings at ``raw_sfreq``. ``smooth`` acts on the output."""

    raw_sfreq: float
    resample: Kernel
    band: Kernel
    smooth: Kernel

    @property
    def sfreq(self) -> float:
        return self.raw_sfreq * self.resample.up / self.resample.down


@lru_cache(maxsize=32)
def design_filters(recipe: Recipe, raw_sfreq: float) -> Filters:
    """Design the recipe's resampling, band-pass (the delta band by default) and smoothing."""
    resample = resampler(raw_sfreq, recipe.sfreq or raw_sfreq, recipe.lowpass_hz, recipe.causal)
    sfreq = raw_sfreq * resample.up / resample.down
    causal, key = recipe.causal, "preprocess.highpass_hz"
    if causal:
        highpass = butterworth(sfreq, recipe.highpass_hz, None, 1, causal, key)
    else:
        highpass = hamming(sfreq, recipe.highpass_hz, None, causal, key)
    if recipe.band_filter == "fir":
        band = hamming(sfreq, *recipe.band_hz, causal, "preprocess.band_hz")
    else:
        key = "preprocess.band_hz and preprocess.band_order"
        band = butterworth(sfreq, *recipe.band_hz, recipe.band_order, causal, key)
    smooth = butterworth(sfreq, None, recipe.smooth_hz, 4, causal, "preprocess.smooth_hz")
    return Filters(raw_sfreq, resample, highpass.then(band), smooth)


def resampler(old: float, new: float, lowpass_hz: float | None, causal: bool) -> Kernel:
    """Design a resampler with its low-pass. Resampling caps the cut-off at 0.4 x the lower rate."""
    cause = f"preprocess.sfreq={new:g} lowers the rate of {old:g} Hz"
    require_within(old / new, MAX_DOWNSAMPLING, cause, "times", "Raise it.")
    ratio = Fraction(new / old).limit_denominator(2048)
    up, down = ratio.numerator, ratio.denominator
    if up != down:
        lowpass_hz = min(lowpass_hz or np.inf, 0.4 * min(old, new))
    elif lowpass_hz is None or lowpass_hz >= old / 2:
        return IDENTITY
    keys = "preprocess.lowpass_hz and preprocess.sfreq"
    if causal:
        lowpass = butterworth(old * up, None, lowpass_hz, 6, causal, keys)
    else:
        lowpass = hamming(old * up, None, lowpass_hz, causal, keys)
    n_bytes = 16 * len(lowpass.taps) ** 2 / (up * down)  # of the polyphase matrix
    require_memory(n_bytes, f"With {keys}, resampling", "Raise them.")
    return Kernel(lowpass.taps, lowpass.delay, up, down)


@lru_cache(maxsize=32)
def hamming(
    sfreq: float,
    low: float | None,
    high: float | None,
    causal: bool = False,
    keys: str = "its keys",
) -> Kernel:
    """Design MNE's default FIR filter: zero-phase, or minimum-phase if ``causal``.

    ``keys`` are the settings that an error names.
    """
    if not _has_edges(sfreq, low, high):
        return IDENTITY
    # MNE's transition bands are 2 Hz or wider, unless an edge leaves less room.
    _check_length(
        _HAMMING_LENGTH_FACTOR * sfreq / min(2, low or 2, sfreq / 2 - (high or 0)), sfreq, keys
    )
    from mne.filter import create_filter

    phase = "minimum" if causal else "zero"
    taps = create_filter(None, sfreq, low, high, phase=phase, verbose="error")
    return Kernel(taps, 0 if causal else len(taps) // 2)


def butterworth(
    sfreq: float,
    low: float | None,
    high: float | None,
    order: int,
    causal: bool,
    keys: str = "its keys",
) -> Kernel:
    """Design SciPy's ``sosfilt`` if ``causal``, else ``sosfiltfilt``. Errors name ``keys``."""
    if not _has_edges(sfreq, low, high):
        return IDENTITY
    require_within(order, MAX_FILTER_ORDER, "preprocess.band_order is", "poles", "Try 4.")
    slowest_hz = min(edge for edge in (low, high) if edge)
    _check_length(sfreq / slowest_hz, sfreq, keys)  # the response outlasts one period
    from scipy import signal

    kind, edges = ("bandpass", [low, high]) if low and high else ("highpass", low)
    if low is None:
        kind, edges = "lowpass", high
    try:
        with np.errstate(all="ignore"):
            zeros, poles, gain = signal.butter(order, edges, kind, fs=sfreq, output="zpk")
    except OverflowError:
        gain = 0
    if not 0 < abs(gain) < np.inf:
        raise PremovError(f"With {keys}, the filter is too steep to compute. Lower its order.")
    length = 2 * np.log(_TAIL) / np.log(np.abs(poles).max().clip(0.5, 1 - 1e-15))
    _check_length(length / 2, sfreq, keys)  # about half of it is kept
    response = signal.sosfilt(signal.zpk2sos(zeros, poles, gain), signal.unit_impulse(int(length)))
    remaining = np.cumsum(np.abs(response[::-1]))[::-1]
    taps = response[remaining > _TAIL * remaining[0]]
    taps[-1] += (low is None) - taps.sum()  # exact DC gain: electrode offsets are huge
    return Kernel(taps) if causal else Kernel(signal.convolve(taps, taps[::-1]), len(taps) - 1)


def band_taps(sfreq: float, bands_hz: Sequence[tuple[float, float]], n_taps: int) -> np.ndarray:
    """Design causal band-pass filters [bands, n_taps] with zero DC gain, newest sample first."""
    bank = np.zeros((len(bands_hz), n_taps))
    for row, band in zip(bank, bands_hz, strict=True):
        taps = butterworth(sfreq, *band, 2, True, "model.edges_hz or model.bands_hz").taps[:n_taps]
        row[: len(taps)] = taps - taps.mean()
    return bank


def _check_length(n_taps: float, sfreq: float, keys: str) -> None:
    remedy = f"Keep its edges apart, and farther from 0 and {sfreq / 2:g} Hz."
    require_within(n_taps, MAX_FILTER_TAPS, f"With {keys}, a filter spans", "samples", remedy)


def _has_edges(sfreq: float, low: float | None, high: float | None) -> bool:
    top = max(low or 0, high or 0)
    if top >= sfreq / 2:
        raise PreprocessError(
            f"A filter edge of {top:g} Hz needs a rate above {2 * top:g} Hz, and the signal has "
            f"{sfreq:g} Hz. Lower that edge, or raise preprocess.sfreq."
        )
    return top > 0
