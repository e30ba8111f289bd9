"""Time-resolved accuracy for two classes, with a max-statistic permutation test of its peak."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from premov.config.settings import Settings
from premov.config.typed import require
from premov.evaluation.statistics import ALPHA
from premov.folds.splits import Fold
from premov.folds.windows import Shape
from premov.preprocessing.cleaning import Cleanings
from premov.preprocessing.signals import Signals
from premov.solvers.csp import CspCourse

_STEPS_PER_WINDOW = 4


@dataclass(frozen=True, eq=False)
class CourseFold:
    """A fold, its subjects' fitted preprocessing, and its sliding-window CSP classifier."""

    fold: Fold
    cleanings: Cleanings
    course: CspCourse


def time_course(
    signals: Signals, shape: Shape, folds: Sequence[CourseFold], settings: Settings
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the accuracy at each window's centre ``time_s``, and the peak with its test.

    The null distribution is the peak of the same analysis on permuted labels. It uses one repeat of
    the folds, which varies more than the mean of all repeats, so the test is conservative.
    """
    classify, split = settings.classify, settings.split
    n_repeats = split.repeats if split.name == "kfold" else 1
    assert classify.course_s is not None
    sfreq, n_times = shape.sfreq, shape.n_times
    width = round(min(classify.course_s * sfreq, n_times + 1))
    require(1 < width <= n_times, "classify.course_s", classify.course_s, "less than an epoch")
    starts = np.arange(n_times - width, -1, -max(width // _STEPS_PER_WINDOW, 1))[::-1]
    offsets = np.arange(n_times) - starts[:, None]
    inside = (offsets >= 0) & (offsets < width)
    windows = (inside / width).T.astype(np.float32)  # [times, windows]
    # In a pool, these are one subject's trials. With split.train_minutes, each fold has others.
    used = np.unique(
        np.concatenate([(*fitted.fold.train_val, *fitted.fold.test) for fitted in folds])
    )
    trials = [signals.trials[i] for i in used]
    folds = [replace(fitted, fold=_reindexed(fitted.fold, used)) for fitted in folds]
    labels = np.array([trial.targets[0].argmax() for trial in trials])
    rng = np.random.default_rng(settings.seed)
    permutations = [rng.permutation(len(labels)) for _ in range(classify.n_permutations)]

    observed, shuffled = [], []
    for i, fitted in enumerate(folds):
        cleaned = [
            fitted.cleanings[t.recording.subject].affine(t.recording.band[:, :n_times])
            for t in trials
        ]
        is_first_repeat = i < len(folds) // n_repeats
        orders = [np.arange(len(labels)), *(permutations if is_first_repeat else [])]
        scores = fitted.course.accuracies(
            np.stack(cleaned, 1), labels, fitted.fold, orders, windows
        )
        observed.append(scores[0])
        if scores[1:]:
            shuffled.append(scores[1:])

    accuracy, null = np.mean(observed, 0), np.mean(shuffled, 0).max(1)
    first_s = 0 if classify.align == "start" else -n_times / sfreq
    time_s = (classify.epoch_s or [first_s])[0] + (starts + width / 2) / sfreq
    return pd.DataFrame({"time_s": time_s.round(6), "accuracy": accuracy}), {
        "peak": accuracy.max(),
        "peak_s": round(time_s[accuracy.argmax()], 6),
        "peak_limit": np.quantile(null, 1 - ALPHA, method="higher"),
        "p_peak": (1 + np.sum(null >= accuracy.max() - 1e-12)) / (1 + len(null)),
    }


def _reindexed(fold: Fold, used: np.ndarray) -> Fold:
    """Re-index the fold's trials as positions in ``used``."""
    return Fold(fold.name, *(used.searchsorted(part) for part in (fold.train, fold.val, fold.test)))
