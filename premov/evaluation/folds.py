"""What a fitted fold hands to the metrics and the audit."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Decoded:
    """One held-out trial, in the recording's units.

    ``time_s`` [samples] runs evenly from the trial's onset. ``true`` and ``predicted`` are
    [samples, targets]; ``true`` is NaN where the target is unknown. For a classifier there is
    one sample, ``true`` is one-hot and ``predicted`` holds probabilities.
    """

    subject: str
    run: str
    recording: str
    trial: int
    time_s: np.ndarray
    true: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class DecodedFold:
    """A fold's held-out trials, and the targets [samples, targets] of the trials it learned from.

    The folds of one subject test different trials, unless the split is repeated.
    """

    name: str
    learned_from: tuple[np.ndarray, ...]
    val: tuple[Decoded, ...]
    test: tuple[Decoded, ...]
