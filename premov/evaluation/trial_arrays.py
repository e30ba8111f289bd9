"""Trials of different lengths as the rows of one array."""

from collections.abc import Sequence

import numpy as np


def pad(trials: Sequence[np.ndarray]) -> np.ndarray:
    """[trials, samples] aligned on the onset, NaN after a trial's end."""
    padded = np.full((len(trials), max(map(len, trials))), np.nan)
    for row, trial in zip(padded, trials, strict=True):
        row[: len(trial)] = trial
    return padded


def to_one_length(trials: Sequence[np.ndarray], n_samples: int) -> np.ndarray:
    """[trials, n_samples], each from its onset to its end. What is unknown stays NaN."""
    phase = np.linspace(0, 1, n_samples)
    return np.array([np.interp(phase, np.linspace(0, 1, len(t)), t) for t in trials])


def mean_trial(trials: np.ndarray) -> np.ndarray:
    """The mean [samples] of the known values in [trials, samples]; NaN where there are none."""
    count = np.isfinite(trials).sum(axis=0)
    return np.asarray(np.nansum(trials, axis=0) / np.where(count, count, np.nan))
