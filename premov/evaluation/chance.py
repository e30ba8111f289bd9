"""What a classifier scores by luck, given how many trials it was tested on."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from premov.evaluation.folds import Decoded
from premov.evaluation.statistics import ALPHA


def chance_limits(tested: Sequence[Decoded]) -> dict[str, float]:
    """Scores that guessing exceeds 5% of the time. A trial counts once, however often it is tested.

    Accuracy is held against always naming the largest class, by the binomial distribution.
    Balanced accuracy is a mean of binomial recalls, taken as normal.
    """
    counts = np.sum(list({t.position: t.true[0] for t in tested}.values()), 0)
    counts, n = counts[counts > 0], int(counts.sum())
    share = 1 / len(counts)
    spread = share * np.sqrt(np.sum(share * (1 - share) / counts))
    return {
        "n_trials": n,
        "accuracy_limit": float(stats.binom.isf(ALPHA, n, counts.max() / n) / n),
        "balanced_accuracy_limit": float(min(share + stats.norm.isf(ALPHA) * spread, 1)),
    }
