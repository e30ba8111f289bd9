"""Scores of held-out predictions. What is undefined is NaN, never a made-up number."""

from collections.abc import Sequence

import numpy as np

from premov.evaluation.folds import Decoded


def is_constant(values: np.ndarray) -> bool:
    """Whether the values differ by no more than rounding, whatever their scale."""
    return len(values) < 2 or bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def pearson(true: np.ndarray, predicted: np.ndarray) -> float:
    """Pearson's r of two series over the samples where both are known; NaN if one is constant."""
    known = np.isfinite(true) & np.isfinite(predicted)
    a, b = true[known].astype(float), predicted[known].astype(float)
    if is_constant(a) or is_constant(b):
        return np.nan
    a, b = a - a.mean(), b - b.mean()
    return float(np.clip(a @ b / (np.linalg.norm(a) * np.linalg.norm(b)), -1, 1))


def regression_scores(trials: Sequence[Decoded], target: int) -> dict[str, float]:
    """Each metric for one target. ``r_trial`` is a mean over trials; the rest pool the samples."""
    true = np.concatenate([trial.true[:, target] for trial in trials])
    predicted = np.concatenate([trial.predicted[:, target] for trial in trials])
    true, predicted = true[np.isfinite(true)], predicted[np.isfinite(true)]
    each = np.array([pearson(t.true[:, target], t.predicted[:, target]) for t in trials])
    squared_error = np.mean((true - predicted) ** 2) if len(true) else np.nan
    variance = np.nan if is_constant(true) else true.var()
    return {
        "r": pearson(true, predicted),
        "r_trial": float(np.nanmean(each)) if np.isfinite(each).any() else np.nan,
        "r2": float(1 - squared_error / variance),
        "rmse": float(np.sqrt(squared_error)),
        "amplitude_ratio": float(np.sqrt(predicted.var() / variance)) if len(true) else np.nan,
    }


def classification_scores(trials: Sequence[Decoded]) -> dict[str, float]:
    """Accuracy, and the mean recall of the classes that occur in ``trials``."""
    true = np.array([trial.true[0].argmax() for trial in trials])
    correct = true == np.array([trial.predicted[0].argmax() for trial in trials])
    recalls = [correct[true == label].mean() for label in np.unique(true)]
    return {"accuracy": float(correct.mean()), "balanced_accuracy": float(np.mean(recalls))}
