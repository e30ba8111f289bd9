"""Whether a decoder knows this trial's movement, only the typical one, or nothing.

docs/audit.md explains the controls and gives their measured error rates.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.metrics import is_constant, pearson
from premov.evaluation.nulls import Null, mean_trial, pad, repairing_null, rotation_null
from premov.evaluation.statistics import ALPHA, holm

# Where folds train on each other, a chance likeness of two trials counts twice: once when each
# is tested. That doubles a score's variance, and shuffling finished predictions cannot see it.
CROSS_VALIDATION_WIDENING = np.sqrt(2)
_FEW_TRIALS = 10
_NULL_BINS = 30


def audit(
    folds: Sequence[DecodedFold], targets: Sequence[str], *, has_trials: bool, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Audit one subject's test predictions. Without ``has_trials`` the trials are mere blocks.

    The first table has a row per target. ``p_timing`` and ``p_trial`` are corrected over all the
    subject's tests (Holm); ``r``, ``template_r`` and ``residual_r`` are means over folds; ``note``
    explains each NaN. The second holds a histogram of each null distribution: ``target, test,
    observed, score, share``.
    """
    rng = np.random.default_rng(seed)
    trials = _each_trial_once(folds)
    runs = [trial.run for trial in trials]
    widen = CROSS_VALIDATION_WIDENING if len(folds) > 1 else 1.0
    n_draws = max(1999, 200 * len(targets))  # the smallest p must survive the correction

    rows, histograms = [], []
    for i, target in enumerate(targets):
        true = [trial.true[:, i].astype(float) for trial in trials]
        predicted = [trial.predicted[:, i] for trial in trials]
        timing = rotation_null(true, predicted, widen, n_draws, rng)
        pairing = None
        if timing and has_trials:
            pairing = repairing_null(true, predicted, runs, widen, n_draws, rng)
        scores = np.array([_fold_scores(fold, i, has_trials) for fold in folds])
        r, template_r, residual_r = mean_trial(scores)
        rows.append(
            {
                "target": target,
                "template_r": template_r,
                "residual_r": residual_r,
                "r": r,
                "p_timing_raw": timing.p if timing else np.nan,
                "p_trial_raw": pairing.p if pairing else np.nan,
                "n_trials": len(trials),
                "has_trials": has_trials,
                "note": _note(true, runs, has_trials, timing, pairing),
            }
        )
        for test, null in (("timing", timing), ("trial", pairing)):
            histograms += [(target, test, *row) for row in _histogram(null)] if null else []

    table = pd.DataFrame(rows)
    p_timing, p_trial = holm(table[["p_timing_raw", "p_trial_raw"]].to_numpy()).T
    verdict = np.select([p_trial <= ALPHA, p_timing <= ALPHA], ["trial_specific", "timing"], "none")
    table.insert(1, "verdict", verdict)
    table.insert(2, "p_timing", p_timing)
    table.insert(3, "p_trial", p_trial)
    return table, pd.DataFrame(histograms, columns=["target", "test", "observed", "score", "share"])


def _each_trial_once(folds: Sequence[DecodedFold]) -> list[Decoded]:
    """A repeated split tests a trial again, which is no new evidence: average its predictions."""
    repeats = defaultdict(list)
    for fold in folds:
        for trial in fold.test:
            if len(trial.true):
                repeats[trial.run, trial.recording, trial.trial].append(trial)
    return [
        replace(same[0], predicted=np.mean([t.predicted for t in same], axis=0, dtype=float))
        for same in repeats.values()
    ]


def _fold_scores(fold: DecodedFold, target: int, has_trials: bool) -> tuple[float, float, float]:
    """The fold's r, its template's r, and r with the template regressed out of both sides."""
    true = np.concatenate([trial.true[:, target] for trial in fold.test]).astype(float)
    predicted = np.concatenate([trial.predicted[:, target] for trial in fold.test]).astype(float)
    r = pearson(true, predicted)
    if not has_trials or not fold.learned_from:
        return r, np.nan, np.nan
    mean = mean_trial(pad([trial[:, target] for trial in fold.learned_from]))
    known, defined = np.isfinite(true + predicted), np.flatnonzero(np.isfinite(mean))
    if not known.any() or not len(defined):
        return r, np.nan, np.nan
    # Past the longest training trial, the template holds its last value.
    samples = np.concatenate([np.arange(len(trial.true)) for trial in fold.test])
    template = np.interp(samples[known], defined, mean[defined])
    true, predicted = true[known], predicted[known]
    residual_r = pearson(_without(template, true), _without(template, predicted))
    return r, pearson(true, template), residual_r


def _without(template: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Regress rather than subtract: a decoder's copy of the template is a shrunken one."""
    rest = values - values.mean()
    if not is_constant(template):
        centred = template - template.mean()
        rest = rest - centred * (centred @ rest) / (centred @ centred)
    return rest if np.ptp(rest) > 1e-9 * np.abs(values).max() else np.zeros_like(rest)


def _note(
    true: Sequence[np.ndarray],
    runs: Sequence[str],
    has_trials: bool,
    timing: Null | None,
    pairing: Null | None,
) -> str:
    if timing is None:
        values = np.concatenate(true)
        side = "target" if is_constant(values[np.isfinite(values)]) else "prediction"
        return f"The {side} is constant or unknown in the test data, so no control applies."
    if not has_trials:
        return (
            "The recording has no trials: p_timing comes from block shifts, and the template, "
            "residual_r and p_trial do not apply."
        )
    if pairing is None:
        return "No run holds two test trials that differ in shape, so p_trial does not apply."
    if len(runs) - len(set(runs)) < _FEW_TRIALS:
        return "Few test trials share a run, so p_trial has little power. Try split=kfold."
    return ""


def _histogram(null: Null) -> list[tuple[float, float, float]]:
    limits = null.draws.min() - 1e-6, null.draws.max() + 1e-6
    counts, edges = np.histogram(null.draws, _NULL_BINS, limits)
    centres = (edges[:-1] + edges[1:]) / 2
    return [(null.observed, c, n / counts.sum()) for c, n in zip(centres, counts, strict=True)]
