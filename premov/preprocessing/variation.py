"""How much each channel changes. Unlike its level, that owes nothing to an electrode's offset."""

import numpy as np
import torch
from torch import Tensor

DRIFT_S = 3.0  # a channel's drift is its filtered mean over this long


def variation_rows(sfreq: float) -> tuple[int, int]:
    """How many rows a jump spans, and how many changes make up a channel's activity.

    Over 30 ms, a pop stands out from a tense muscle, which it does not between two samples.
    """
    return max(round(0.03 * sfreq), 1), max(round(0.25 * sfreq), 10)


def variation(x: Tensor, span: int, width: int) -> tuple[Tensor, Tensor]:
    """The jump to each sample from ``span`` before, and the mean of the last ``width`` changes.

    ``x`` is [channels, width + samples], and both results are [channels, samples].
    """
    jumps = (x[:, width:] - x[:, width - span : -span]).abs()
    return jumps, (x[:, 1:] - x[:, :-1]).abs().unfold(1, width, 1).mean(2)


def extremes(broad: np.ndarray, band: np.ndarray, sound: np.ndarray, sfreq: float) -> np.ndarray:
    """Each channel's largest jump, least activity, largest amplitude and drift: [4, channels].

    ``broad`` [channels, samples] is the resampled EEG, and ``band`` is that once filtered. Only
    the samples that are ``sound`` count. Each is NaN if no stretch of them is long enough to tell.
    """
    span, width = variation_rows(sfreq)
    usable = np.convolve(~sound, np.ones(width + 1), "valid") == 0
    if len(sound) <= width or not usable.any():
        return np.full((4, len(broad)), np.nan)
    jumps, activity = (x.numpy()[:, usable] for x in variation(torch.tensor(broad), span, width))
    n, sums = round(DRIFT_S * sfreq), np.where(sound, band, 0).cumsum(1, dtype=float)
    drift = np.fmax.reduce(np.abs(sums[:, n:] - sums[:, :-n]) / n, axis=1, initial=np.nan)
    return np.array([jumps.max(1), activity.min(1), np.abs(band[:, sound]).max(1), drift], float)
