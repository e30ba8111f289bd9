"""A bootstrap over test trials, computed from each trial's sufficient statistics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.ground_truth import TRIAL
from premov.evaluation.audit.nulls import CROSS_VALIDATION_WIDENING

N_RESAMPLES = 2000
# For a metric on a subset of the samples: the plain metric, and the column that masks them.
_MASKED_METRICS = {"r_in_trials": ("r", "in_trial"), "rmse_rest": ("rmse", "at_rest")}
_PATH_METRICS = ("speed_rest", "path_ratio")


def scored_rows(predictions: pd.DataFrame, target: str) -> pd.DataFrame:
    """Select the rows of ``predictions.csv`` that count for this target or class problem."""
    if f"{target}_pred" in predictions:
        return predictions.dropna(subset=[target, f"{target}_pred"])
    if "problem" in predictions:
        return predictions[predictions["problem"] == target]
    return predictions


def trial_sums(
    predictions: pd.DataFrame, target: str, metric: str = "r", sfreq: float = np.nan
) -> pd.DataFrame:
    """Reduce one subject's ``predictions.csv`` to a row of sums per trial, for ``metric``.

    For regression, ``a`` sums the measured values and ``b`` the decoded ones. Only the path metrics
    need ``sfreq``.
    """
    rows = scored_rows(predictions, target)
    if f"{target}_pred" not in rows:
        hits = rows.assign(correct=rows["label"] == rows["label_pred"])
        return hits.set_index(TRIAL)[["label", "correct"]].sort_index()
    if metric in _PATH_METRICS:
        return _path_sums(rows, target, metric, sfreq)
    centre = rows[target].mean()  # avoids cancellation when the mean is far from 0
    a, b = rows[target] - centre, rows[f"{target}_pred"] - centre
    n = 1.0
    if metric in _MASKED_METRICS:  # as weights, so that a trial with no such row is still drawn
        n = rows[_MASKED_METRICS[metric][1]].astype(float)
        a, b = n * a, n * b
    terms = rows[TRIAL].assign(n=n, a=a, b=b, aa=a * a, bb=b * b, ab=a * b)
    return terms.groupby(TRIAL).sum()


def resample(runs: Sequence[pd.DataFrame], metric: str) -> np.ndarray:
    """Return the metric [resamples], averaged over folds and runs, for bootstrapped trials.

    Runs that tested the same trials get the same draws, so their difference is paired.
    """
    if (names := _trial_names(runs)).empty:
        return np.full(N_RESAMPLES, np.nan)
    probabilities = np.full(len(names), 1 / len(names))
    counts = (
        np.random.default_rng(0).multinomial(len(names), probabilities, N_RESAMPLES).astype(float)
    )
    return np.asarray(np.mean([_resample(sums, names, counts, metric) for sums in runs], axis=0))


def standard_error(resamples: np.ndarray, runs: Sequence[pd.DataFrame]) -> float:
    """Return the SD of ``resamples``, widened under cross-validation."""
    resamples = resamples[np.isfinite(resamples)]
    if len(resamples) < 2 or count_trials(runs) < 2:
        return np.nan
    widen = CROSS_VALIDATION_WIDENING if len(runs[0].index.unique("fold")) > 1 else 1
    return float(widen * resamples.std(ddof=1))


def count_trials(runs: Sequence[pd.DataFrame]) -> int:
    return len(_trial_names(runs))


def _path_sums(rows: pd.DataFrame, target: str, metric: str, sfreq: float) -> pd.DataFrame:
    """Sum the decoded ``path``, and its denominator ``over``: rest time or measured path."""
    trials = rows.groupby(TRIAL)
    is_counted = trials["time_s"].diff() < 1.5 / sfreq  # no step spans a lost marker
    path, over = trials[f"{target}_pred"].diff().abs(), trials[target].diff().abs()
    if metric == "speed_rest":
        is_counted &= rows["at_rest"] & trials["at_rest"].shift(fill_value=False)
        over = pd.Series(1 / sfreq, rows.index)
    terms = rows[TRIAL].assign(path=path.where(is_counted, 0), over=over.where(is_counted, 0))
    return terms.groupby(TRIAL).sum()


def _trial_names(runs: Sequence[pd.DataFrame]) -> pd.Index:
    """List the distinct trials. One that several folds, runs or targets tested is drawn once."""
    first, *others = (sums.index for sums in runs)
    return first.append(others).droplevel("fold").unique()


def _resample(sums: pd.DataFrame, names: pd.Index, counts: np.ndarray, metric: str) -> np.ndarray:
    """Score one run, given how often each of ``names`` is drawn: ``counts`` [resamples, trials]."""
    trial = names.get_indexer(sums.index.droplevel("fold"))
    total, weight = np.zeros(N_RESAMPLES), np.zeros(N_RESAMPLES)
    with np.errstate(divide="ignore", invalid="ignore"):
        for rows in sums.groupby("fold").indices.values():
            drawn = counts[:, trial[rows]]  # [resamples, the fold's trials]
            score = _score(sums.iloc[rows], drawn, metric)
            share = np.where(np.isfinite(score), drawn.mean(axis=1), 0)
            total += share * np.where(share > 0, score, 0)
            weight += share
        return total / weight


def _score(sums: pd.DataFrame, drawn: np.ndarray, metric: str) -> np.ndarray:
    def mean(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.asarray(drawn[:, mask] @ values[mask] / drawn[:, mask].sum(axis=1))

    if "label" in sums:
        labels = sums["label"].to_numpy() if metric == "balanced_accuracy" else np.zeros(len(sums))
        correct = sums["correct"].to_numpy(float)
        recalls = np.array([mean(correct, labels == c) for c in np.unique(labels)])
        # A resample may lack a class.
        return np.asarray(np.nansum(recalls, axis=0) / np.isfinite(recalls).sum(axis=0))
    if metric in _PATH_METRICS:
        return np.asarray(drawn @ sums["path"].to_numpy() / (drawn @ sums["over"].to_numpy()))
    if metric in _MASKED_METRICS:
        metric = _MASKED_METRICS[metric][0]
    terms = sums[["n", "a", "b", "aa", "bb", "ab"]].to_numpy()
    if metric == "r_trial":
        trial_r = _regression_score(terms, "r")
        return mean(trial_r, np.isfinite(trial_r))
    return _regression_score(drawn @ terms, metric)


def _regression_score(terms: np.ndarray, metric: str) -> np.ndarray:
    a, b, aa, bb, ab = terms[:, 1:].T / terms[:, 0]
    var_a, var_b = (np.where(xx - x**2 > 1e-12 * xx, xx - x**2, 0) for x, xx in ((a, aa), (b, bb)))
    squared_error = np.maximum(aa - 2 * ab + bb, 0)
    scores = {
        "r": (ab - a * b) / np.sqrt(var_a * var_b),
        "r2": 1 - squared_error / var_a,
        "rmse": np.sqrt(squared_error),
        "amplitude_ratio": np.sqrt(var_b / var_a),
    }
    return np.asarray(scores[metric])
