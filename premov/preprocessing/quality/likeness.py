"""Channels whose signal is unlike the EEG beside them, as that of a motion sensor is.

Scalp electrodes have fast waves of much the same size, and share them with their neighbours. A
sensor follows the body's slow movement, in a unit of its own, and shares no fast wave with them.
"""

import numpy as np

from premov.channels import is_electrode
from premov.preprocessing.quality.excerpts import typical

_SLOW_HZ, _FAST_HZ = (0.5, 3.5), (5, 30)
_FAST_VOLTS = (0.5e-6, 100e-6)  # the size of those waves in any scalp EEG
_SLOWEST = 5  # slow over fast, which EEG seldom exceeds
_SHARED_R, _UNRELATED_R = 0.4, 0.15
# How many times quieter, louder, slower or at times slower than the EEG a channel may be.
_LIMITS_UNNAMED = np.array([4, 10, 4, 6])
_LIMITS_ELECTRODE = np.array([50, np.inf, 30, np.inf])
_LIMIT_IN_NAMED_CAP = 1.6  # for the few channels there that have no electrode's name
_REASONS = (
    "far quieter than the EEG",
    "far larger than the EEG",
    "far slower than the EEG, like a motion sensor",
    "at times far slower than the EEG, like a motion sensor",
)


def unlike_eeg(excerpts: dict[str, np.ndarray], sfreq: float) -> dict[str, str]:
    """The reason for each doubtful channel. ``excerpts`` are [seconds, samples] by name."""
    if len(excerpts) < 2 or sfreq < 2 * _FAST_HZ[0] + 10:
        return {}
    slow_waves, fast_waves = _waves(np.array(list(excerpts.values())), sfreq)
    slow_sizes = np.linalg.norm(slow_waves, axis=2)
    slow = np.array([typical(sizes) for sizes in slow_sizes])
    peak = np.array([typical(sizes, 0.85) for sizes in slow_sizes])  # a sensor may often be still
    fast = np.array([typical(sizes) for sizes in np.linalg.norm(fast_waves, axis=2)])
    if not (slow.all() and fast.all()):  # too short or too broken to tell
        return {}
    named = np.array([is_electrode(name) for name in excerpts])
    plausible = (fast > _FAST_VOLTS[0]) & (fast < _FAST_VOLTS[1]) & (slow < _SLOWEST * fast)
    model = next(group for group in (named, plausible, fast > 0) if group.any())
    size = fast / np.median(fast[model])
    slowness, at_peak = (own / fast / np.median((own / fast)[model]) for own in (slow, peak))
    limits = np.where(named[:, None], _LIMITS_ELECTRODE, _LIMITS_UNNAMED)
    beyond = np.c_[1 / size, size, slowness, at_peak] > limits
    sound = model & ~beyond.any(1)
    if not sound.any() or (named.all() and sound.all()):
        return {}

    shared = _correlations(fast_waves)[:, sound].max(1)
    is_close_knit = np.median(shared[sound]) > 0.7
    is_named_cap = named.sum() >= max(4, len(named) / 2)
    differs = np.max([1 / size, size, slowness], axis=0) > _LIMIT_IN_NAMED_CAP
    doubts = {}
    for i, name in enumerate(excerpts):
        if beyond[i].any() and shared[i] < _SHARED_R:
            doubts[name] = _REASONS[beyond[i].argmax()]
        elif is_close_knit and not named[i] and shared[i] < _UNRELATED_R:
            doubts[name] = "unrelated to the EEG"
        elif is_named_cap and not named[i] and shared[i] < _SHARED_R and differs[i]:
            doubts[name] = "no electrode by its name, and little like the electrodes"
    return doubts


def _waves(excerpts: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """The slow and the fast part of each second's spectrum, scaled so that its norm is in volts."""
    n = excerpts.shape[2]
    centred = np.nan_to_num(excerpts - excerpts.mean(2, keepdims=True))
    spectra = np.fft.rfft(centred * np.hanning(n)) * (4 / np.sqrt(3) / n)
    hz = np.fft.rfftfreq(n, 1 / sfreq)
    slow, fast = (spectra[..., (hz >= low) & (hz <= high)] for low, high in (_SLOW_HZ, _FAST_HZ))
    return slow, fast


def _correlations(waves: np.ndarray) -> np.ndarray:
    """|r| [channels, channels], with a zero diagonal. Each second counts alike, however large."""
    norms = np.linalg.norm(waves, axis=2, keepdims=True)
    flat = (waves / np.where(norms > 0, norms, 1)).reshape(len(waves), -1)
    flat /= np.linalg.norm(flat, axis=1, keepdims=True)
    r = np.abs((flat @ flat.conj().T).real)
    np.fill_diagonal(r, 0)
    return np.asarray(r)
