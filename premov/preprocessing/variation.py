"""How much each channel changes. Unlike its level, that does not depend on an electrode's offset."""

import numpy as np
import torch
from torch import Tensor


def activity_rows(sfreq: float) -> int:
    """How many changes make up a channel's activity: a quarter of a second, and at least ten."""
    return max(round(0.25 * sfreq), 10)


def variation(x: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The jump to each sample from the one before, and the mean of the last ``width`` jumps.

    ``x`` is [channels, width + samples], and both results are [channels, samples].
    """
    jumps = (x[:, 1:] - x[:, :-1]).abs()
    return jumps[:, width - 1 :], jumps.unfold(1, width, 1).mean(2)


def extremes(x: np.ndarray, sound: np.ndarray, sfreq: float) -> np.ndarray:
    """Each channel's largest jump and least activity [2, channels], where ``x`` is ``sound``.

    ``x`` is [channels, samples]. Both are NaN if no sound stretch is long enough to tell.
    """
    width = activity_rows(sfreq)
    usable = np.convolve(~sound, np.ones(width + 1), "valid") == 0
    if len(sound) <= width or not usable.any():
        return np.full((2, len(x)), np.nan)
    jumps, activity = (part.numpy()[:, usable] for part in variation(torch.from_numpy(x), width))
    return np.array([jumps.max(1), activity.min(1)], float)
