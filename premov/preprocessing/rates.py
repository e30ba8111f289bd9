"""Choose the decoder's input rate when a subject's runs differ in sampling rate."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch

from premov.config.settings import Recipe
from premov.notes import Code, Note
from premov.preprocessing.kernels import resampler
from premov.preprocessing.stages import Resample, hold_last
from premov.recording import Recording


def input_rate(recordings: Sequence[Recording], recipe: Recipe) -> float:
    """Return the most common rate, or the lowest if the recipe does not resample."""
    counts = Counter(sfreq for _, sfreq in {(r.run, r.sfreq) for r in recordings})
    return max(sorted(counts), key=counts.__getitem__) if recipe.sfreq else min(counts)


def rate_notes(recordings: Sequence[Recording], raw_sfreq: float, recipe: Recipe) -> list[Note]:
    """Warn of runs that are resampled, or upsampled so that the model's upper bands are empty."""
    sfreq, notes = recipe.sfreq or raw_sfreq, []
    wanted_hz = min(edge for edge in (recipe.band_hz[1], recipe.lowpass_hz, sfreq / 2) if edge)
    for run, run_sfreq in dict.fromkeys((r.run, r.sfreq) for r in recordings):
        is_usual = np.isclose(run_sfreq, raw_sfreq, rtol=1e-6)
        if not is_usual:
            notes.append(Code.RESAMPLED_RUN.note(run=run, sfreq=run_sfreq, usual_sfreq=raw_sfreq))
        if wanted_hz > run_sfreq / 2:
            rates = {"raw_sfreq": run_sfreq, "nyquist_hz": run_sfreq / 2, "sfreq": sfreq}
            notes.append(Code.UPSAMPLED.note(run="The EEG" if is_usual else run, **rates))
    return list(dict.fromkeys(notes))


def resampled(eeg: np.ndarray, old: float, new: float, causal: bool) -> np.ndarray:
    """Resample ``eeg`` [channels, samples]. Lost samples stay NaN, and do not spread."""
    kernel = resampler(old, new, None, causal)
    if kernel.up == kernel.down:
        return eeg
    is_lost, x = ~np.isfinite(eeg), torch.from_numpy(eeg)
    result = Resample(kernel)(hold_last(x) if is_lost.any() else x).numpy()
    result[is_lost[:, np.arange(result.shape[1]) * kernel.down // kernel.up]] = np.nan
    return np.asarray(result)
