"""Every temporal step as a finite kernel with a stated look-ahead, designed by MNE or SciPy.

A zero-phase filter is a causal kernel plus a delay. A Butterworth filter is its impulse response.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from premov.config.settings import Recipe
from premov.errors import PremovError

_TAIL = 1e-6  # the share of an impulse response that may be cut off


@dataclass(frozen=True, eq=False)
class Kernel:
    """``y[k] = sum(taps[j] * x[k * down + delay - j])``, with x at ``up`` times its own rate."""

    taps: np.ndarray
    delay: int = 0
    up: int = 1
    down: int = 1

    def then(self, other: "Kernel") -> "Kernel":
        """Both kernels as one. Neither may change the rate."""
        return Kernel(np.convolve(self.taps, other.taps), self.delay + other.delay)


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
    resample = resampler(raw_sfreq, recipe.sfreq or raw_sfreq, recipe.lowpass_hz, recipe.causal)
    sfreq = raw_sfreq * resample.up / resample.down
    if recipe.causal:
        highpass = butterworth(sfreq, recipe.highpass_hz, None, order=1, causal=True)
    else:
        highpass = hamming(sfreq, recipe.highpass_hz, None)
    if recipe.band_filter == "fir":
        band = hamming(sfreq, *recipe.band_hz, causal=recipe.causal)
    else:
        band = butterworth(sfreq, *recipe.band_hz, order=recipe.band_order, causal=recipe.causal)
    smooth = butterworth(sfreq, None, recipe.smooth_hz, order=4, causal=recipe.causal)
    return Filters(raw_sfreq, resample, highpass.then(band), smooth)


def resampler(old: float, new: float, lowpass_hz: float | None, causal: bool) -> Kernel:
    """A low-pass and a change of rate in one. A new rate caps the cut-off at 0.4 of the lower."""
    ratio = Fraction(new / old).limit_denominator(2048)
    up, down = ratio.numerator, ratio.denominator
    if up != down:
        lowpass_hz = min(lowpass_hz or np.inf, 0.4 * min(old, new))
    elif lowpass_hz is None or lowpass_hz >= old / 2:
        return IDENTITY
    if causal:
        lowpass = butterworth(old * up, None, lowpass_hz, order=6, causal=True)
    else:
        lowpass = hamming(old * up, None, lowpass_hz)
    return Kernel(lowpass.taps, lowpass.delay, up, down)


@lru_cache(maxsize=32)
def hamming(sfreq: float, low: float | None, high: float | None, causal: bool = False) -> Kernel:
    """MNE's default FIR filter: zero-phase, or minimum-phase if ``causal``."""
    if not _has_edges(sfreq, low, high):
        return IDENTITY
    from mne.filter import create_filter

    phase = "minimum" if causal else "zero"
    taps = create_filter(None, sfreq, low, high, phase=phase, verbose="error")
    return Kernel(taps, 0 if causal else len(taps) // 2)


def butterworth(
    sfreq: float, low: float | None, high: float | None, order: int, causal: bool
) -> Kernel:
    """SciPy's ``sosfilt``, or ``sosfiltfilt`` unless ``causal``."""
    if not _has_edges(sfreq, low, high):
        return IDENTITY
    from scipy import signal

    kind, edges = ("bandpass", [low, high]) if low and high else ("highpass", low)
    if low is None:
        kind, edges = "lowpass", high
    zeros, poles, gain = signal.butter(order, edges, kind, fs=sfreq, output="zpk")
    length = int(2 * np.log(_TAIL) / np.log(max(np.abs(poles).max(), 0.5)))
    response = signal.sosfilt(signal.zpk2sos(zeros, poles, gain), signal.unit_impulse(length))
    remaining = np.cumsum(np.abs(response[::-1]))[::-1]
    taps = response[remaining > _TAIL * remaining[0]]
    taps[-1] += (low is None) - taps.sum()  # an exact gain at 0 Hz: electrode offsets are huge
    return Kernel(taps) if causal else Kernel(signal.convolve(taps, taps[::-1]), len(taps) - 1)


def band_taps(sfreq: float, bands_hz: Sequence[tuple[float, float]], n_taps: int) -> np.ndarray:
    """Causal band-pass filters [bands, n_taps], newest sample first, which pass no 0 Hz."""
    bank = np.zeros((len(bands_hz), n_taps))
    for row, band in zip(bank, bands_hz, strict=True):
        taps = butterworth(sfreq, *band, order=2, causal=True).taps[:n_taps]
        row[: len(taps)] = taps - taps.mean()
    return bank


def _has_edges(sfreq: float, low: float | None, high: float | None) -> bool:
    top = max(low or 0, high or 0)
    if top >= sfreq / 2:
        raise PremovError(
            f"A filter edge of {top:g} Hz needs a rate above {2 * top:g} Hz, and the signal has "
            f"{sfreq:g} Hz. Lower that edge, or raise preprocess.sfreq."
        )
    return top > 0
