"""What a fitted fold hands to the metrics and the audit."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Movement:
    """What the hand did in one trial: ``true`` [samples, targets], NaN where it is unknown.

    ``position`` counts all the trials in the order in which they were recorded, and ``label`` is
    the trial's own, if it has one. A block stands in for a trial in a recording that has none.
    With ``include_rest``, the samples outside ``in_trial`` lie between the trials.
    """

    position: int
    run: str
    true: np.ndarray
    label: str | None = None
    is_block: bool = False
    in_trial: slice = field(default_factory=lambda: slice(None))

    def without_rest(self) -> Self:
        """The trial itself, from its onset."""
        rows = {k: v[self.in_trial] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **rows, in_trial=slice(None))  # type: ignore[arg-type]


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
    """A fold's held-out trials, and the movements that it learned from.

    The folds of one subject test different trials, unless the split is repeated.
    """

    name: str
    learned_from: tuple[Movement, ...]
    val: tuple[Decoded, ...]
    test: tuple[Decoded, ...]

    def without_rest(self) -> "DecodedFold":
        learned_from = tuple(trial.without_rest() for trial in self.learned_from)
        val, test = (tuple(t.without_rest() for t in part) for part in (self.val, self.test))
        return DecodedFold(self.name, learned_from, val, test)
