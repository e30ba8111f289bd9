"""Regression and classification metrics, and chance levels. An undefined score is NaN."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from premov.evaluation.decoded import Decoded
from premov.evaluation.statistics import ALPHA


def is_constant(values: np.ndarray) -> bool:
    """Return whether the values differ only by rounding error, relative to their scale."""
    return len(values) < 2 or bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def pearson(true: np.ndarray, predicted: np.ndarray) -> float:
    """Compute Pearson's r over the samples where both are finite, or NaN if one is constant."""
    known = np.isfinite(true) & np.isfinite(predicted)
    a, b = true[known].astype(float), predicted[known].astype(float)
    if is_constant(a) or is_constant(b):
        return np.nan
    a, b = a - a.mean(), b - b.mean()
    return float(np.clip(a @ b / (np.linalg.norm(a) * np.linalg.norm(b)), -1, 1))


def regression_scores(trials: Sequence[Decoded], target: int) -> dict[str, float]:
    """Compute one target's metrics. ``r_trial`` averages over trials; the rest pool samples."""
    true = np.concatenate([trial.true[:, target] for trial in trials])
    predicted = np.concatenate([trial.predicted[:, target] for trial in trials])
    true, predicted = true[np.isfinite(true)], predicted[np.isfinite(true)]
    trial_r = np.array([pearson(t.true[:, target], t.predicted[:, target]) for t in trials])
    squared_error = np.mean((true - predicted) ** 2) if len(true) else np.nan
    variance = np.nan if is_constant(true) else true.var()
    return {
        "r": pearson(true, predicted),
        "r_trial": float(np.nanmean(trial_r)) if np.isfinite(trial_r).any() else np.nan,
        "r2": float(1 - squared_error / variance),
        "rmse": float(np.sqrt(squared_error)),
        "amplitude_ratio": float(np.sqrt(predicted.var() / variance)) if len(true) else np.nan,
    }


def classification_scores(trials: Sequence[Decoded]) -> dict[str, float]:
    """Compute the accuracy, and the mean recall of the classes that occur in ``trials``."""
    true = np.array([trial.true[0].argmax() for trial in trials])
    correct = true == np.array([trial.predicted[0].argmax() for trial in trials])
    recalls = [correct[true == label].mean() for label in np.unique(true)]
    return {"accuracy": float(correct.mean()), "balanced_accuracy": float(np.mean(recalls))}


def chance_limits(tested: Sequence[Decoded]) -> dict[str, float]:
    """Compute the scores that chance exceeds 5% of the time, counting each trial once.

    Accuracy is tested against the majority-class rate, by the binomial distribution. Balanced
    accuracy is a mean of binomial recalls, for which a normal approximation is used.
    """
    counts = np.sum(list({t.position: t.true[0] for t in tested}.values()), 0)
    counts, n = counts[counts > 0], int(counts.sum())
    chance = 1 / len(counts)
    sd = chance * np.sqrt(np.sum(chance * (1 - chance) / counts))
    return {
        "n_trials": n,
        "accuracy_limit": float(stats.binom.isf(ALPHA, n, counts.max() / n) / n),
        "balanced_accuracy_limit": float(min(chance + stats.norm.isf(ALPHA) * sd, 1)),
    }
