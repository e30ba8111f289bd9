"""Measures of each channel's variation, which do not depend on its DC offset."""

import numpy as np
import torch
from torch import Tensor

DRIFT_S = 3.0  # a channel's drift is its filtered mean over this long


def variation_rows(sfreq: float) -> tuple[int, int]:
    """Return how many samples a jump spans, and how many differences are averaged as activity.

    Over 30 ms, a pop stands out from a tense muscle, which it does not between two samples.
    """
    return max(round(0.03 * sfreq), 1), max(round(0.25 * sfreq), 10)


def variation(x: Tensor, span: int, width: int) -> tuple[Tensor, Tensor]:
    """Return each sample's jump over ``span`` samples, and its activity.

    Activity is the mean absolute difference over the last ``width`` samples. ``x`` is [channels,
    width + samples], and both results are [channels, samples].
    """
    jumps = (x[:, width:] - x[:, width - span : -span]).abs()
    return jumps, (x[:, 1:] - x[:, :-1]).abs().unfold(1, width, 1).mean(2)


def extremes(broad: np.ndarray, band: np.ndarray, is_good: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each channel's peak jump, least activity, peak amplitude and drift: [4, channels].

    ``broad`` [channels, samples] is the resampled EEG, and ``band`` is the same after filtering.
    Only samples in the mask ``is_good`` count. A value is NaN if no good span is long enough.
    """
    span, width = variation_rows(sfreq)
    usable = np.convolve(~is_good, np.ones(width + 1), "valid") == 0
    if len(is_good) <= width or not usable.any():
        return np.full((4, len(broad)), np.nan)
    jumps, activity = (x.numpy()[:, usable] for x in variation(torch.tensor(broad), span, width))
    n = round(DRIFT_S * sfreq)
    sums = np.where(is_good, band, 0).cumsum(1, dtype=float)
    drift = np.fmax.reduce(np.abs(sums[:, n:] - sums[:, :-n]) / n, axis=1, initial=np.nan)
    return np.array([jumps.max(1), activity.min(1), np.abs(band[:, is_good]).max(1), drift], float)
