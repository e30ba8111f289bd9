"""What a fitted fold hands to the metrics and the audit."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Movement:
    """What the hand did in one trial: ``true`` [samples, targets], NaN where it is unknown.

    ``position`` counts all the trials in the order in which they were recorded, and ``label`` is
    the trial's own, if it has one. A block stands in for a trial in a recording that has none.
    """

    position: int
    run: str
    true: np.ndarray
    label: str | None = None
    is_block: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoded(Movement):
    """One held-out trial with its ``predicted`` [samples, targets], in the recording's units.

    ``time_s`` [samples] runs evenly from the trial's onset. For a classifier there is one sample,
    ``true`` is one-hot and ``predicted`` holds probabilities.
    """

    recording: str
    trial: int
    time_s: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class DecodedFold:
    """A fold's held-out trials, and the movements that it learned from.

    The folds of one subject test different trials, unless the split is repeated.
    """

    name: str
    learned_from: tuple[Movement, ...]
    val: tuple[Decoded, ...]
    test: tuple[Decoded, ...]
