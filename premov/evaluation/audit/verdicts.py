"""The audit's verdict: does a decoder capture single trials, conditions, timing, or nothing?

docs/audit.md explains the controls and gives their measured error rates.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import StrEnum

import numpy as np
import pandas as pd

from premov.evaluation.audit.conditions import UNKNOWN, come_in_blocks, find_conditions
from premov.evaluation.audit.nulls import (
    CROSS_VALIDATION_WIDENING,
    Null,
    permutation_null,
    timing_null,
    tracking_null,
)
from premov.evaluation.decoded import Decoded, DecodedFold, Movement, mean_trial, pad
from premov.evaluation.metrics import is_constant, pearson, regression_scores
from premov.evaluation.statistics import ALPHA, holm

_TESTS = ("timing", "condition", "trial")
_FEW_TRIALS = 10
# With enough data, any effect is significant, so a verdict also needs a minimum effect size.
MIN_R = 0.1
_MIN_SIMILARITY = 0.1  # between measured and decoded residuals, for condition and trial_specific
_WEAK_EFFECT = (
    f"An r below {MIN_R} is too low for a verdict, although it is significant. The effect is "
    "weak, or masked by drift."
)
_BLOCKED_DESIGN = (
    "Trials of the same movement come in blocks, so the audit cannot tell decoding from drift. "
    "A weak verdict then says little about the decoder. Record the movements in random order."
)
_LOW_POWER = (
    "Few test trials share a run and a condition, so p_trial has little power to show that the "
    "decoder follows each trial. Try split=kfold."
)


class IdenticalTrials(StrEnum):
    """The values of ``note`` which say that the trials do not vary, as is normal for cues.

    Reports recognise them in a stored audit.csv, so the values are part of that format.
    """

    OVERALL = "Every test trial has the same course, so timing is the most that the audit can show."
    WITHIN_CONDITION = (
        "No run holds two test trials of one condition that differ in shape, so p_trial does not "
        "apply."
    )


def audit(
    folds: Sequence[DecodedFold],
    targets: Sequence[str],
    units: Sequence[str],
    *,
    has_trials: bool,
    seed: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Audit one subject's test predictions. Without ``has_trials`` the trials are blocks.

    The first table has a row per target. Its p values are corrected over all the subject's tests,
    its correlations are means over folds, and ``note`` explains what does not apply. The
    second holds a histogram of each null distribution: ``target, test, observed, score, share``.
    """
    rng = np.random.default_rng(seed)
    widen = CROSS_VALIDATION_WIDENING if len(folds) > 1 else 1.0
    if not has_trials and (with_trials := _without_blocks(folds)):
        folds, has_trials = with_trials, True
    trials = _average_repeats(folds)
    n_draws = max(1999, 300 * len(targets))  # the smallest p must survive the correction
    conditions = _conditions(folds, units) if has_trials else [{} for _ in targets]

    rows, histograms, similarities = [], [], []
    for i, target in enumerate(targets):
        nulls = _nulls(trials, i, conditions[i], has_trials, widen, n_draws, rng)
        rows.append(
            {
                "target": target,
                **_correlations(folds, i, conditions[i], has_trials),
                **{f"p_{test}_raw": nulls[test].p if test in nulls else np.nan for test in _TESTS},
                "n_conditions": len(set(conditions[i].values()) - {UNKNOWN}),
                "n_trials": len(trials),
                "has_trials": has_trials,
                "note": _note(trials, i, conditions[i], has_trials, nulls),
            }
        )
        similarities.append([nulls[test].observed if test in nulls else 0 for test in _TESTS[1:]])
        for test, null in nulls.items():
            histograms += [(target, test, null.observed, *bar) for bar in null.histogram()]

    table = pd.DataFrame(rows)
    p_timing, p_condition, p_trial = _corrected(table[[f"p_{t}_raw" for t in _TESTS]].to_numpy())
    condition_matches, trial_matches = np.transpose(similarities) >= _MIN_SIMILARITY
    verdict = np.select(
        [
            (p_trial <= ALPHA) & trial_matches,
            (p_condition <= ALPHA) & condition_matches,
            p_timing <= ALPHA,
        ],
        ["trial_specific", "condition", "timing" if has_trials else "tracking"],
        "none",
    )
    is_weak = (verdict != "none") & (table["r"] < MIN_R).to_numpy()
    verdict[is_weak] = "none"
    table.loc[is_weak, "note"] = _WEAK_EFFECT
    is_undecided = np.isin(verdict, ("none", "timing")) & (table["r"] >= MIN_R).to_numpy()
    is_undecided &= table["note"].isin(["", _LOW_POWER]).to_numpy()  # any other note explains it
    if is_undecided.any() and has_trials and _is_blocked(folds, units):
        table.loc[is_undecided, "note"] = _BLOCKED_DESIGN
    table = table.assign(
        verdict=verdict, p_timing=p_timing, p_condition=p_condition, p_trial=p_trial
    )
    leading = ["target", "verdict", "p_timing", "p_trial"]
    table = table[[*leading, *table.columns.drop(leading)]]
    return table, pd.DataFrame(histograms, columns=["target", "test", "observed", "score", "share"])


def template_scores(
    fold: DecodedFold, target: int, conditions: Mapping[int, int] | None = None
) -> tuple[float, float]:
    """Return the template's r, and the decoder's partial r with the template regressed out.

    The template is the onset-locked mean of the training trials. If ``conditions`` maps each
    trial's position to its condition, there is one template per condition.
    """
    if not fold.learned_from:
        return np.nan, np.nan
    training = pad([trial.true[:, target] for trial in fold.learned_from])
    overall, means = mean_trial(training), {}
    if conditions:
        labels = np.array([conditions[trial.position] for trial in fold.learned_from])
        means = {label: mean_trial(training[labels == label]) for label in set(labels.tolist())}
    parts = []
    for trial in fold.test:
        mean = means.get(conditions[trial.position], overall) if conditions else overall
        parts.append(_extended(mean, len(trial.true)))
    template = np.concatenate(parts)
    true = np.concatenate([trial.true[:, target] for trial in fold.test]).astype(float)
    predicted = np.concatenate([trial.predicted[:, target] for trial in fold.test]).astype(float)
    known = np.isfinite(true + predicted + template)
    if not known.any():
        return np.nan, np.nan
    true, predicted, template = true[known], predicted[known], template[known]
    return pearson(true, template), pearson(
        _regress_out(template, true), _regress_out(template, predicted)
    )


def _extended(mean: np.ndarray, n_samples: int) -> np.ndarray:
    """Extend the template to ``n_samples``, interpolating gaps and holding its last value."""
    defined = np.flatnonzero(np.isfinite(mean))
    if not len(defined):
        return np.full(n_samples, np.nan)
    return np.asarray(np.interp(np.arange(n_samples), defined, mean[defined]))


def _regress_out(template: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Regress the template out. Subtracting it would be wrong, as decoders shrink it."""
    residual = values - values.mean()
    if not is_constant(template):
        centred = template - template.mean()
        residual = residual - centred * (centred @ residual) / (centred @ centred)
    return residual if np.ptp(residual) > 1e-9 * np.abs(values).max() else np.zeros_like(residual)


def _without_blocks(folds: Sequence[DecodedFold]) -> list[DecodedFold]:
    """Drop the blocks if only some recordings lack trials, so that the task is still audited."""
    if not any(trial.is_block for fold in folds for trial in (*fold.learned_from, *fold.test)):
        return []
    with_trials = [
        replace(
            fold,
            learned_from=tuple(trial for trial in fold.learned_from if not trial.is_block),
            test=tuple(trial for trial in fold.test if not trial.is_block),
        )
        for fold in folds
    ]
    return [fold for fold in with_trials if fold.test]


def _corrected(p: np.ndarray) -> np.ndarray:
    """Correct p [targets, tests] for multiple comparisons, and return it as [tests, targets].

    The tests share alpha equally (Bonferroni), and Holm's method corrects each over the targets.
    Holm's method over all at once would pass the alpha of an easy test on to the strongest claim.
    """
    n_tests = np.isfinite(p).any(axis=0).sum()
    return np.minimum([n_tests * holm(column) for column in p.T], 1)


def _average_repeats(folds: Sequence[DecodedFold]) -> list[Decoded]:
    """Average the predictions of a trial that is tested repeatedly, so that it counts once."""
    repeats = defaultdict(list)
    for fold in folds:
        for trial in fold.test:
            if len(trial.true):
                repeats[trial.position].append(trial)
    return [
        replace(copies[0], predicted=np.mean([t.predicted for t in copies], axis=0, dtype=float))
        for _, copies in sorted(repeats.items())
    ]


def _conditions(folds: Sequence[DecodedFold], units: Sequence[str]) -> list[dict[int, int]]:
    """Map trial positions to conditions, for each target. A single condition gives {}."""
    fitted_on = {trial.position: trial for fold in folds for trial in fold.learned_from}
    trials: dict[int, Movement] = {t.position: t for fold in folds for t in fold.test} | fitted_on
    if not fitted_on:
        return [{} for _ in units]
    training = np.array([position in fitted_on for position in trials])
    return [
        dict(zip(trials, labels, strict=True)) if labels.any() else {}
        for labels in find_conditions(list(trials.values()), training, units)
    ]


def _is_blocked(folds: Sequence[DecodedFold], units: Sequence[str]) -> bool:
    """Tell whether like movements come in blocks, among the training and the test trials."""
    trials = {trial.position: trial for fold in folds for trial in (*fold.learned_from, *fold.test)}
    return come_in_blocks([trials[position] for position in sorted(trials)], units)


def _nulls(
    trials: Sequence[Decoded],
    target: int,
    conditions: Mapping[int, int],
    has_trials: bool,
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> dict[str, Null]:
    """Compute the null distribution of each test that applies, by the test's name."""
    true = [trial.true[:, target].astype(float) for trial in trials]
    predicted = [trial.predicted[:, target] for trial in trials]
    if np.isnan(pearson(np.concatenate(true), np.concatenate(predicted))):
        return {}
    if not has_trials:
        return {"timing": tracking_null(true, predicted, widen, n_draws, rng)}
    nulls = {"timing": timing_null(true, predicted, widen, n_draws, rng)}
    runs = [trial.run for trial in trials]
    labels = np.array([conditions.get(trial.position, 0) for trial in trials])
    unknown = labels == UNKNOWN
    labels[unknown] -= np.arange(unknown.sum())  # singleton groups, which are never permuted
    shuffled_within = {"trial": labels}
    if len(set(zip(runs, labels, strict=True))) > len(set(runs)):
        shuffled_within = {"condition": np.zeros_like(labels), "trial": labels}
    for test, groups in shuffled_within.items():
        if null := permutation_null(true, predicted, runs, groups, widen, n_draws, rng):
            nulls[test] = null
    return nulls


def _correlations(
    folds: Sequence[DecodedFold], target: int, conditions: Mapping[int, int], has_trials: bool
) -> dict[str, float]:
    """Average the decoder's and the templates' correlations over the folds."""
    names = ("template_r", "residual_r", "r", "condition_r", "condition_residual_r")
    scores = np.full((len(folds), len(names)), np.nan)
    for row, fold in zip(scores, folds, strict=True):
        row[2] = regression_scores(fold.test, target)["r"]
        if has_trials:
            row[:2] = template_scores(fold, target)
        if conditions:
            row[3:] = template_scores(fold, target, conditions)
    return dict(zip(names, mean_trial(scores), strict=True))


def _note(
    trials: Sequence[Decoded],
    target: int,
    conditions: Mapping[int, int],
    has_trials: bool,
    nulls: Mapping[str, Null],
) -> str:
    """Explain which test does not apply or lacks power, or return ""."""
    if not nulls:
        values = np.concatenate([trial.true[:, target] for trial in trials])
        side = "target" if is_constant(values[np.isfinite(values)]) else "prediction"
        return f"The {side} is constant or unknown in the test data, so no control applies."
    if not has_trials:
        return (
            "The recording has no trials, so it was tested as one free movement. If the hand "
            "repeats a task, set data.trials: the decoder may capture only the task's timing."
        )
    n_groups = len({(trial.run, conditions.get(trial.position)) for trial in trials})
    if conditions and "condition" not in nulls and n_groups > len({trial.run for trial in trials}):
        return IdenticalTrials.OVERALL.value
    if conditions and "condition" not in nulls:
        return (
            "No run holds test trials of two conditions, so condition is confounded with run. "
            "Mix the conditions within a run."
        )
    if "trial" not in nulls:
        return IdenticalTrials.WITHIN_CONDITION.value
    if len(trials) - n_groups < _FEW_TRIALS:
        return _LOW_POWER
    return ""
