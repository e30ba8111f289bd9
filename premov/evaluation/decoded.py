"""The trials and folds that the metrics and the audit take, and how to align trials."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Movement:
    """One trial's ground truth: ``true`` [samples, targets], NaN where it is missing.

    ``position`` is the trial's index in recording order, and ``label`` its annotation, if any. A
    block replaces a trial in a recording that has no trials. With ``include_rest``, the samples
    outside ``in_trial`` belong to the inter-trial interval.
    """

    position: int
    run: str
    true: np.ndarray
    label: str | None = None
    is_block: bool = False
    in_trial: slice = field(default_factory=lambda: slice(None))

    def without_rest(self) -> Self:
        """Crop every array to the trial itself, dropping the inter-trial interval."""
        cropped = {
            name: value[self.in_trial]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, **cropped, in_trial=slice(None))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoded(Movement):
    """One held-out trial with its ``predicted`` [samples, targets], in the recording's units.

    ``time_s`` [samples] runs evenly from the trial's onset. For a classifier there is one sample,
    ``true`` is one-hot and ``predicted`` holds probabilities. A device's decoder also gives the
    flags ``valid`` and ``moving`` [samples]. An ensemble gives its members' ``spread``.
    """

    recording: str
    trial: int
    time_s: np.ndarray
    predicted: np.ndarray
    spread: np.ndarray | None = None
    valid: np.ndarray | None = None
    moving: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class DecodedFold:
    """A fold's held-out trials, and the ground truth of the trials that it was fitted on.

    The folds of one subject test different trials, unless the split is repeated.
    """

    name: str
    learned_from: tuple[Movement, ...]
    val: tuple[Decoded, ...]
    test: tuple[Decoded, ...]

    def without_rest(self) -> "DecodedFold":
        return DecodedFold(
            self.name,
            learned_from=tuple(trial.without_rest() for trial in self.learned_from),
            val=tuple(trial.without_rest() for trial in self.val),
            test=tuple(trial.without_rest() for trial in self.test),
        )


def pad(trials: Sequence[np.ndarray]) -> np.ndarray:
    """Stack trials as [trials, samples], aligned on their onsets and padded with NaN."""
    padded = np.full((len(trials), max(map(len, trials))), np.nan)
    for row, trial in zip(padded, trials, strict=True):
        row[: len(trial)] = trial
    return padded


def time_normalise(trials: Sequence[np.ndarray], n_samples: int) -> np.ndarray:
    """Resample each trial to the same length, giving [trials, n_samples]. NaN stays NaN."""
    phase = np.linspace(0, 1, n_samples)
    return np.array([np.interp(phase, np.linspace(0, 1, len(t)), t) for t in trials])


def mean_trial(trials: np.ndarray) -> np.ndarray:
    """Average over the first axis, ignoring NaN. Unlike `np.nanmean`, all-NaN does not warn."""
    count = np.isfinite(trials).sum(axis=0)
    return np.asarray(np.nansum(trials, axis=0) / np.where(count, count, np.nan))
