"""The rate that a decoder takes, when a subject's runs were not all recorded at it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch

from premov.config.settings import Recipe
from premov.notes import Note
from premov.preprocessing.kernels import resampler
from premov.preprocessing.stages import Resample, hold_last
from premov.recording import Recording


def input_rate(recordings: Sequence[Recording], recipe: Recipe) -> float:
    """That of most runs. A recipe that keeps the rate gets the lowest, which all runs can fill."""
    counts = Counter(sfreq for _, sfreq in {(r.run, r.sfreq) for r in recordings})
    return max(sorted(counts), key=counts.__getitem__) if recipe.sfreq else min(counts)


def rate_notes(recordings: Sequence[Recording], raw_sfreq: float, recipe: Recipe) -> list[Note]:
    """A model sees only the new rate, so it cannot tell that its upper bands are empty."""
    sfreq, notes = recipe.sfreq or raw_sfreq, []
    wanted_hz = min(edge for edge in (recipe.band_hz[1], recipe.lowpass_hz, sfreq / 2) if edge)
    for run, own in dict.fromkeys((r.run, r.sfreq) for r in recordings):
        is_usual = np.isclose(own, raw_sfreq, rtol=1e-6)
        if not is_usual:
            reason = f"it is resampled from {own:g} Hz, as other runs are at {raw_sfreq:g} Hz"
            notes.append(Note("warning", run, reason))
        if wanted_hz > own / 2:
            reason = (
                f"it was recorded at {own:g} Hz, so it holds no rhythm above {own / 2:g} Hz, "
                f"although it is resampled to {sfreq:g} Hz"
            )
            notes.append(Note("warning", "The EEG" if is_usual else run, reason))
    return list(dict.fromkeys(notes))


def resampled(eeg: np.ndarray, old: float, new: float, causal: bool) -> np.ndarray:
    """``eeg`` [channels, samples] at the ``new`` rate. What was lost stays lost, and no more."""
    kernel = resampler(old, new, None, causal)
    if kernel.up == kernel.down:
        return eeg
    is_lost, x = ~np.isfinite(eeg), torch.from_numpy(eeg)
    result = Resample(kernel)(hold_last(x) if is_lost.any() else x).numpy()
    result[is_lost[:, np.arange(result.shape[1]) * kernel.down // kernel.up]] = np.nan
    return np.asarray(result)
