"""Whether a decoder knows this trial's movement, its kind, only the typical one, or nothing.

docs/audit.md explains the controls and gives their measured error rates.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from premov.evaluation.audit.conditions import UNKNOWN, find_conditions
from premov.evaluation.audit.nulls import CROSS_VALIDATION_WIDENING, Null
from premov.evaluation.audit.permutations import permutation_null
from premov.evaluation.audit.shifts import timing_null, tracking_null
from premov.evaluation.audit.templates import template_scores
from premov.evaluation.folds import Decoded, DecodedFold, Movement
from premov.evaluation.metrics import is_constant, pearson, regression_scores
from premov.evaluation.statistics import ALPHA, holm
from premov.evaluation.trial_arrays import mean_trial

_TESTS = ("timing", "condition", "trial")
_FEW_TRIALS = 10
# With enough data, any faint link is beyond chance. So a verdict also needs this r, and the higher
# ones this match between how the trials differ and how their predictions do.
LEAST_R, _LEAST_MATCH = 0.1, 0.1
_TOO_FAINT = (
    f"An r below {LEAST_R} is too low for a verdict, although the link is beyond chance. The link "
    "is faint, or a drift hides it."
)
ALIKE = (
    "Every test trial has the same course, so timing is the most that the audit can show.",
    "No run holds two test trials of one condition that differ in shape, so p_trial does not "
    "apply.",
)


def audit(
    folds: Sequence[DecodedFold],
    targets: Sequence[str],
    units: Sequence[str],
    *,
    has_trials: bool,
    seed: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Audit one subject's test predictions. Without ``has_trials`` the trials are mere blocks.

    The first table has a row per target. Its p values are corrected over all the subject's tests,
    its correlations are means over folds, and ``note`` explains what does not apply. The
    second holds a histogram of each null distribution: ``target, test, observed, score, share``.
    """
    rng = np.random.default_rng(seed)
    widen = CROSS_VALIDATION_WIDENING if len(folds) > 1 else 1.0
    if not has_trials and (real := _without_blocks(folds)):
        folds, has_trials = real, True
    trials = _each_trial_once(folds)
    n_draws = max(1999, 300 * len(targets))  # the smallest p must survive the correction
    conditions = _conditions(folds, units) if has_trials else [{} for _ in targets]

    rows, histograms, matches = [], [], []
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
        matches.append([nulls[test].observed if test in nulls else 0 for test in _TESTS[1:]])
        for test, null in nulls.items():
            histograms += [(target, test, null.observed, *bar) for bar in null.histogram()]

    table = pd.DataFrame(rows)
    p_timing, p_condition, p_trial = _corrected(table[[f"p_{t}_raw" for t in _TESTS]].to_numpy())
    is_match = np.transpose(matches) >= _LEAST_MATCH
    verdict = np.select(
        [(p_trial <= ALPHA) & is_match[1], (p_condition <= ALPHA) & is_match[0], p_timing <= ALPHA],
        ["trial_specific", "condition", "timing" if has_trials else "tracking"],
        "none",
    )
    is_faint = (verdict != "none") & (table["r"] < LEAST_R).to_numpy()
    verdict[is_faint], table.loc[is_faint, "note"] = "none", _TOO_FAINT
    table = table.assign(
        verdict=verdict, p_timing=p_timing, p_condition=p_condition, p_trial=p_trial
    )
    first = ["target", "verdict", "p_timing", "p_trial"]
    table = table[[*first, *table.columns.drop(first)]]
    return table, pd.DataFrame(histograms, columns=["target", "test", "observed", "score", "share"])


def _without_blocks(folds: Sequence[DecodedFold]) -> list[DecodedFold]:
    """Where only some recordings lack trials, the hand still did a task. Its trials are judged."""
    if not any(trial.is_block for fold in folds for trial in (*fold.learned_from, *fold.test)):
        return []
    real = [
        replace(
            fold,
            learned_from=tuple(trial for trial in fold.learned_from if not trial.is_block),
            test=tuple(trial for trial in fold.test if not trial.is_block),
        )
        for fold in folds
    ]
    return [fold for fold in real if fold.test]


def _corrected(p: np.ndarray) -> np.ndarray:
    """From [targets, tests] to [tests, targets]. The tests share the 5% equally.

    Holm's method then corrects each over the targets. Over all at once, it would hand the share
    of a test that is easily passed to the boldest claim.
    """
    n_tests = np.isfinite(p).any(axis=0).sum()
    return np.minimum([n_tests * holm(column) for column in p.T], 1)


def _each_trial_once(folds: Sequence[DecodedFold]) -> list[Decoded]:
    """A repeated split tests a trial again, which is no new evidence: average its predictions."""
    repeats = defaultdict(list)
    for fold in folds:
        for trial in fold.test:
            if len(trial.true):
                repeats[trial.position].append(trial)
    return [
        replace(same[0], predicted=np.mean([t.predicted for t in same], axis=0, dtype=float))
        for _, same in sorted(repeats.items())
    ]


def _conditions(folds: Sequence[DecodedFold], units: Sequence[str]) -> list[dict[int, int]]:
    """For each target, each trial's condition by its position. Empty if all are of one kind."""
    learned = {trial.position: trial for fold in folds for trial in fold.learned_from}
    trials: dict[int, Movement] = {t.position: t for fold in folds for t in fold.test} | learned
    if not learned:
        return [{} for _ in units]
    training = np.array([position in learned for position in trials])
    return [
        dict(zip(trials, kinds, strict=True)) if kinds.any() else {}
        for kinds in find_conditions(list(trials.values()), training, units)
    ]


def _nulls(
    trials: Sequence[Decoded],
    target: int,
    conditions: Mapping[int, int],
    has_trials: bool,
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> dict[str, Null]:
    """The tests that apply, by name."""
    true = [trial.true[:, target].astype(float) for trial in trials]
    predicted = [trial.predicted[:, target] for trial in trials]
    if np.isnan(pearson(np.concatenate(true), np.concatenate(predicted))):
        return {}
    if not has_trials:
        return {"timing": tracking_null(true, predicted, widen, n_draws, rng)}
    nulls = {"timing": timing_null(true, predicted, widen, n_draws, rng)}
    runs = [trial.run for trial in trials]
    kinds = np.array([conditions.get(trial.position, 0) for trial in trials])
    unknown = kinds == UNKNOWN
    kinds[unknown] -= np.arange(unknown.sum())  # each is alone in its kind, so it is never paired
    shuffled_within = {"trial": kinds}
    if len(set(zip(runs, kinds, strict=True))) > len(set(runs)):
        shuffled_within = {"condition": np.zeros_like(kinds), "trial": kinds}
    for test, groups in shuffled_within.items():
        if null := permutation_null(true, predicted, runs, groups, widen, n_draws, rng):
            nulls[test] = null
    return nulls


def _correlations(
    folds: Sequence[DecodedFold], target: int, conditions: Mapping[int, int], has_trials: bool
) -> dict[str, float]:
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
    if not nulls:
        values = np.concatenate([trial.true[:, target] for trial in trials])
        side = "target" if is_constant(values[np.isfinite(values)]) else "prediction"
        return f"The {side} is constant or unknown in the test data, so no control applies."
    if not has_trials:
        return (
            "The recording has no trials, so it was tested as one free movement. If the hand "
            "repeats a task, set data.trials: the decoder may know only the task's timing."
        )
    n_groups = len({(trial.run, conditions.get(trial.position)) for trial in trials})
    if conditions and "condition" not in nulls and n_groups > len({trial.run for trial in trials}):
        return ALIKE[0]
    if conditions and "condition" not in nulls:
        return (
            "No run holds test trials of two conditions, so knowing the condition cannot be told "
            "from knowing the run. Mix the conditions within a run."
        )
    if "trial" not in nulls:
        return ALIKE[1]
    if len(trials) - n_groups < _FEW_TRIALS:
        return (
            "Few test trials share a run and a condition, so p_trial has little power to show "
            "that the decoder follows each trial. Try split=kfold."
        )
    return ""
