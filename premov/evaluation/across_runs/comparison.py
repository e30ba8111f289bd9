"""Runs side by side: mean and spread, paired differences from a baseline, and the best setting."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd

from premov.errors import PremovError
from premov.evaluation.across_runs.audit_notes import all_cautions, audit_notes
from premov.evaluation.across_runs.pairing import number_truths, why_not_paired, with_data_versions
from premov.evaluation.across_runs.resampling import count_trials, resample, standard_error
from premov.evaluation.across_runs.run_scores import Score, read_scores
from premov.evaluation.across_runs.run_settings import defines_task, differing, natural
from premov.evaluation.statistics import Difference, holm, paired_t, t_difference
from premov.notes import listing

Pairs = dict[str, tuple[list[Score], list[Score]]]  # by subject: our scores, and the baseline's
Condition = tuple[str, ...]  # the model, then the value of each setting that differs

_LOWER_IS_BETTER = ("rmse", "rmse_rest", "speed_rest")
_AT_REST = "Lower is better, but an output that never moves does well at rest too: compare r also."
_READING = {
    "rmse_rest": _AT_REST,
    "speed_rest": _AT_REST,
    "path_ratio": "path_ratio is the length of the output's path over the hand's. Far above 1 the "
    "output jitters, and far below 1 it hardly moves. A wrong path can have the right length, so "
    "no best is named.",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each table starts with ``model``, the ``settings`` that differ, and ``target``.

    ``scores`` has a row per run and subject: ``subject, val, test, verdict, template_r, run,
    cautions, older_audit, truth, between_trials``. ``summary`` pools them: ``mean, spread,
    n_subjects, val, best, cautions, truth``. The spread is the SD across subjects, or with
    ``one_subject`` a standard error over trials. ``cautions`` holds the audits' words, between
    spaces. Only scores with the same ``truth`` number were scored against the same measured
    values. ``differences`` holds the fields of `Difference`, its ``unit`` (subjects or trials),
    ``p_holm`` and the ``baseline``.
    """

    metric: str
    baseline: str
    settings: tuple[str, ...]
    scores: pd.DataFrame
    summary: pd.DataFrame
    differences: pd.DataFrame
    one_subject: bool
    simulated: bool
    notes: tuple[str, ...]
    runs: tuple[Path, ...]


def compare(paths: Sequence[Path], metric: str | None = None, baseline: str = "mlr") -> Comparison:
    """Compare the runs and sweeps at ``paths`` on ``metric``: by default r or balanced accuracy."""
    scores, metric, notes = read_scores(paths, metric)
    notes = [*audit_notes(scores), *notes]
    scores = with_data_versions(scores, notes)
    models = sorted({score.settings["model"] for score in scores})
    if baseline not in (*models, "mlr"):
        raise PremovError(f"No run has model={baseline}. Set --baseline to {' or '.join(models)}.")
    if baseline not in models:
        notes.append(
            "No run has model=mlr, the usual baseline, so no difference between models is tested. "
            "Add such a run, or name another model with --baseline."
        )

    keys = ["model", *differing([score.settings for score in scores])]
    pooled: dict[tuple[Condition, str], list[Score]] = defaultdict(list)
    for score in sorted(scores, key=lambda score: _order(score, keys, baseline)):
        pooled[_condition(score, keys), score.target].append(score)
    by_condition: dict[Condition, list[Score]] = defaultdict(list)
    for (condition, _), group in pooled.items():
        by_condition[condition] += group
    truths = number_truths(by_condition, notes)
    # The setting `target` (position, speed) must not collide with the column (x, y, z).
    names = ["kinematics" if key == "target" else key for key in keys]
    columns = [*names, "target"]

    one_subject = all(len({s.subject for s in group}) == 1 for group in pooled.values())
    each = pd.DataFrame(
        {
            **dict(zip(columns, (*condition, target), strict=True)),
            "subject": score.subject,
            "val": score.val,
            "test": score.test,
            "verdict": score.verdict,
            "template_r": score.template_r,
            "run": str(score.run.path),
            "cautions": " ".join(score.cautions),
            "older_audit": score.older_audit,
            "truth": truths[condition],
            "between_trials": score.between_trials,
        }
        for (condition, target), group in pooled.items()
        for score in group
    )
    by_subject = each.groupby([*columns, "subject"], sort=False)[["val", "test"]].mean()
    summary = by_subject.groupby(columns, sort=False).agg(
        mean=("test", "mean"),
        spread=("test", "std"),
        n_subjects=("test", "count"),
        val=("val", "mean"),
    )
    if one_subject:
        summary["spread"] = [
            standard_error(resample([s.trials for s in group], metric), group[0].trials)
            for group in pooled.values()
        ]
    best = set() if metric == "path_ratio" else _best(pooled, keys, truths, metric, notes)
    if metric in _READING:
        notes.append(_READING[metric])
    summary["best"] = [condition in best for condition, _ in pooled]
    summary["cautions"] = each.groupby(columns, sort=False)["cautions"].agg(all_cautions)
    summary["truth"] = [truths[condition] for condition, _ in pooled]
    if undefined := sorted({s.target for s in scores if np.isnan(s.test)}):
        why = "the target or its prediction is constant"
        why = "the test data hold no rest" if metric.endswith("_rest") else why
        notes.append(
            f"{metric} is undefined in some runs for {', '.join(undefined)}: {why}. "
            "Those scores are left out."
        )
    if len({frozenset(s.subject for s in group) for group in pooled.values()}) > 1:
        notes.append("The means do not all cover the same subjects: see n_subjects in summary.csv.")

    differences = pd.DataFrame(
        _differences(pooled, names, baseline, metric, notes),
        columns=[*columns, *(field.name for field in fields(Difference)), "unit", "baseline"],
    )
    differences["p_holm"] = holm(differences["p"].to_numpy(float))
    return Comparison(
        metric,
        baseline,
        tuple(names[1:]),
        each,
        summary.reset_index(),
        differences,
        one_subject,
        simulated=any(score.simulated for score in scores),
        notes=tuple(dict.fromkeys(notes)),
        runs=tuple(dict.fromkeys(score.run.path for score in scores)),
    )


def _condition(score: Score, keys: Sequence[str]) -> Condition:
    return tuple(score.settings.get(key, "") for key in keys)


def _order(score: Score, keys: Sequence[str], baseline: str) -> list[tuple[float, str]]:
    return [(score.settings["model"] != baseline, ""), *map(natural, _condition(score, keys))]


def _best(
    pooled: dict[tuple[Condition, str], list[Score]],
    keys: Sequence[str],
    truths: dict[Condition, int],
    metric: str,
    notes: list[str],
) -> set[Condition]:
    """For each task and truth, the condition that validates best on the subjects all share."""
    tasks: dict[tuple[Condition, int], list[tuple[Condition, str, str, float]]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        task = tuple(value for key, value in zip(keys, condition, strict=True) if defines_task(key))
        tasks[task, truths[condition]] += [(condition, s.subject, target, s.val) for s in group]
    best = set()
    for rows in tasks.values():
        table = pd.DataFrame(rows, columns=["condition", "subject", "target", "val"])
        if table["condition"].nunique() == 1:
            continue
        val = table.pivot_table("val", ["subject", "target"], "condition").dropna()
        if val.empty or val.shape[1] < table["condition"].nunique():
            notes.append("No best is named where the runs share no validation scores.")
            continue
        loss = val if metric in _LOWER_IS_BETTER else -val
        if metric == "amplitude_ratio":
            loss = (val - 1).abs()
        best.add(loss.mean().idxmin())
    return best


def _differences(
    pooled: dict[tuple[Condition, str], list[Score]],
    names: Sequence[str],
    baseline: str,
    metric: str,
    notes: list[str],
) -> list[tuple[object, ...]]:
    """Each condition against the baseline with the same test data and the most like settings."""
    baselines = {key: group for key, group in pooled.items() if key[0][0] == baseline}
    rows = []
    unpaired: dict[Path, list[tuple[Score, str]]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        if condition[0] == baseline or not baselines:
            continue
        candidates = [other for other, its_target in baselines if its_target == target]
        candidates.sort(key=lambda other: np.not_equal(other, condition).sum())
        matches = ((other, _pair(group, baselines[other, target])) for other in candidates)
        other, pairs = next((match for match in matches if match[1]), ((), {}))
        nearest = [s for c in ([other] if pairs else candidates) for s in baselines[c, target]]
        for score in group:
            if score.subject not in pairs:
                unpaired[score.run.path].append((score, _why_alone(score, nearest, baseline)))
        if pairs:
            unlike = [f"{n}={v}" for n, v, c in zip(names, other, condition, strict=True) if v != c]
            label = " ".join([baseline, *(text for text in unlike[1:] if not text.endswith("="))])
            difference, unit = _difference(list(pairs.values()), metric)
            rows.append((*condition, target, *asdict(difference).values(), unit, label))
    for path, alone in unpaired.items():
        subjects = listing(list(dict.fromkeys(score.subject for score, _ in alone)), 4)
        targets = listing(list(dict.fromkeys(score.target for score, _ in alone)), 4)
        notes.append(f"{path} ({targets} of subject {subjects}) cannot be paired{alone[0][1]}")
    return rows


def _pair(ours: list[Score], theirs: list[Score]) -> Pairs:
    """Both sides' scores, for each subject whose runs were all scored on the same truth."""
    pairs = {}
    for subject in dict.fromkeys(score.subject for score in ours):
        a, b = ([score for score in side if score.subject == subject] for side in (ours, theirs))
        if b and not why_not_paired(a[0], b[0]):  # the runs of one side share their truth
            pairs[subject] = a, b
    return pairs


def _why_alone(score: Score, baselines: Sequence[Score], baseline: str) -> str:
    """The end of the sentence that says why this score has no partner among ``baselines``."""
    for other in baselines:
        if other.subject == score.subject:
            reason = why_not_paired(score, other)
            return f" with {other.run.path}: {reason}. Train {baseline} on the same data and truth."
    return (
        f": no comparable {baseline} run has {score.target} of subject {score.subject}. "
        f"Train {baseline} on the same data and split."
    )


def _difference(
    pairs: Sequence[tuple[list[Score], list[Score]]], metric: str
) -> tuple[Difference, str]:
    each = np.array([np.mean([s.test for s in a]) - np.mean([s.test for s in b]) for a, b in pairs])
    if len(pairs) > 1:
        return paired_t(each[np.isfinite(each)]), "subjects"
    ours, theirs = (resample([score.trials for score in side], metric) for side in pairs[0])
    trials = pairs[0][0][0].trials
    error = standard_error(ours - theirs, trials) if np.isfinite(each[0]) else np.nan
    return t_difference(float(each[0]), error, count_trials(trials)), "trials"
