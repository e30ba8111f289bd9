"""One-second excerpts from all over a recording, so that a check need not read all of it."""

from collections.abc import Sequence

import numpy as np

from premov.recording import Recording

_MAX_EXCERPTS = 24


def excerpt_samples(recording: Recording, max_excerpts: int = _MAX_EXCERPTS) -> np.ndarray:
    """Return the sample indices [excerpts, samples] of evenly spaced, non-overlapping seconds."""
    n_times = int(recording.raw.n_times)
    length = min(n_times, max(round(recording.sfreq), 16))
    starts = np.linspace(0, n_times - length, min(max_excerpts, n_times // length)).astype(int)
    return np.asarray(starts[:, None] + np.arange(length))


def read_excerpts(
    recording: Recording, names: Sequence[str], max_excerpts: int = _MAX_EXCERPTS
) -> np.ndarray:
    """Read those seconds as [channels, excerpts, samples], with NaN for infinite samples."""
    raw = recording.raw
    picks = np.array([raw.ch_names.index(name) for name in names])
    samples = excerpt_samples(recording, max_excerpts)
    parts = [raw.get_data(picks, int(indices[0]), int(indices[-1]) + 1) for indices in samples]
    excerpts = np.stack(parts, 1)
    excerpts[np.isinf(excerpts)] = np.nan
    return excerpts


def positive_quantile(values: np.ndarray, quantile: float = 0.5) -> float:
    """Return a quantile of the positive values, or 0. Missing and flat seconds do not count."""
    positive = np.sort(values[values > 0])
    return float(positive[int(quantile * len(positive))]) if len(positive) else 0.0
