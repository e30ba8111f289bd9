"""A score beside what it would be by chance. The audit's tests each return one."""

from dataclasses import dataclass

import numpy as np

# Where folds train on each other, a chance likeness of two trials counts twice: once when each
# is tested. That doubles a score's variance, and shuffling finished predictions cannot see it.
CROSS_VALIDATION_WIDENING = np.sqrt(2)
_BINS = 30


@dataclass(frozen=True, eq=False)
class Null:
    """A score, and ``draws`` [draws] of what it would be by chance."""

    observed: float
    draws: np.ndarray

    @property
    def p(self) -> float:
        """One-sided. A tie, within rounding, counts against the decoder."""
        return float((1 + np.sum(self.draws >= self.observed - 1e-9)) / (1 + len(self.draws)))

    def histogram(self) -> list[tuple[float, float]]:
        """The centre of each bin, and its share of the draws."""
        limits = self.draws.min() - 1e-6, self.draws.max() + 1e-6
        counts, edges = np.histogram(self.draws, _BINS, limits)
        return list(zip((edges[:-1] + edges[1:]) / 2, counts / counts.sum(), strict=True))
