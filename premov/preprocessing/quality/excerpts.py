"""Seconds from all over a recording, which tell what its channels are without reading it all."""

from collections.abc import Sequence

import numpy as np

from premov.recording import Recording

_MOST = 24


def excerpt_samples(recording: Recording, most: int = _MOST) -> np.ndarray:
    """The sample numbers [excerpts, samples] of evenly spread seconds that do not overlap."""
    n_times = int(recording.raw.n_times)
    length = min(n_times, max(round(recording.sfreq), 16))
    starts = np.linspace(0, n_times - length, min(most, n_times // length)).astype(int)
    return np.asarray(starts[:, None] + np.arange(length))


def read_excerpts(recording: Recording, names: Sequence[str], most: int = _MOST) -> np.ndarray:
    """Those seconds of the channels: [channels, excerpts, samples], NaN where not finite."""
    raw = recording.raw
    picks = np.array([raw.ch_names.index(name) for name in names])
    samples = excerpt_samples(recording, most)
    parts = [raw.get_data(picks, int(at[0]), int(at[-1]) + 1) for at in samples]
    excerpts = np.stack(parts, 1)
    excerpts[np.isinf(excerpts)] = np.nan
    return excerpts


def typical(values: np.ndarray, quantile: float = 0.5) -> float:
    """A quantile of the values above zero, so that lost and flat seconds have no say. Else 0."""
    positive = np.sort(values[values > 0])
    return float(positive[int(quantile * len(positive))]) if len(positive) else 0.0
