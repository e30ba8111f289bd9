"""Runs side by side: mean and spread, paired differences from a baseline, and the best setting."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from premov.errors import PremovError
from premov.evaluation.across_runs.audit_notes import all_cautions, audit_notes
from premov.evaluation.across_runs.differences import baseline_rank, paired_differences
from premov.evaluation.across_runs.labels import Label, family, label_runs
from premov.evaluation.across_runs.over_targets import over_targets
from premov.evaluation.across_runs.pairing import number_truths, with_data_versions
from premov.evaluation.across_runs.resampling import resample, standard_error
from premov.evaluation.across_runs.run_scores import (
    WITH_UNITS,
    Condition,
    Pooled,
    Score,
    read_scores,
)
from premov.evaluation.across_runs.run_settings import (
    MINUTES,
    column_name,
    defines_task,
    differing,
    natural,
)
from premov.notes import listing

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
    cautions, older_audit, truth, between_trials, seed``. ``summary`` pools them: ``mean, spread,
    n_subjects, val, best, cautions, truth``. The spread is the SD across subjects, or with
    ``one_subject`` a standard error over trials. ``cautions`` holds the audits' words, between
    spaces. Only scores with the same ``truth`` number were scored against the same measured
    values. ``differences`` holds the fields of `Difference`, its ``unit`` (subjects or trials),
    ``p_holm`` and the ``baseline``.

    ``people`` and ``overall`` are means over the targets that ``target`` lists. ``people`` has a
    row per model and subject: ``subject, mean, seed_sd, n_seeds, cautions``. ``overall``
    has a row per model: ``mean, spread, seed_sd, n_subjects, n_seeds, cautions, truth`` and the
    columns of its difference. In every table, ``label`` is the model's name in the report, and
    ``labels`` holds the parts of each.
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
    people: pd.DataFrame = field(default_factory=pd.DataFrame)
    overall: pd.DataFrame = field(default_factory=pd.DataFrame)
    labels: dict[str, Label] = field(default_factory=dict)


def compare(paths: Sequence[Path], metric: str | None = None, baseline: str = "mlr") -> Comparison:
    """Compare runs with each other and with a baseline.

    Args:
        paths: Run folders and sweep folders.
        metric: A metric of ``results.csv``. The default is r, or a classifier's balanced accuracy.
        baseline: A model, the class of a network of your own, or a ``label`` of the tables.

    Returns:
        The tables, as pandas frames.
    """
    scores, metric, notes = read_scores(paths, metric)
    notes = [*audit_notes(scores), *notes]
    scores, labels = _labelled(with_data_versions(scores, notes))
    notes += _baseline_notes(scores, baseline)

    keys = ["model", *differing([score.settings for score in scores])]
    pooled: Pooled = defaultdict(list)
    for score in sorted(scores, key=lambda score: _order(score, keys, baseline)):
        pooled[_condition(score, keys), score.target].append(score)
    by_condition: dict[Condition, list[Score]] = defaultdict(list)
    for (condition, _), group in pooled.items():
        by_condition[condition] += group
    truths = number_truths(by_condition, notes)
    names = [column_name(key) for key in keys]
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
            "seed": score.seed,
            "label": score.label,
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
        tested = ([score.trials for score in group] for group in pooled.values())
        summary["spread"] = [standard_error(resample(runs, metric), runs) for runs in tested]
    best = set() if metric == "path_ratio" else _best(pooled, keys, truths, metric, notes)
    if metric in _READING:
        notes.append(_READING[metric])
    summary["best"] = [condition in best for condition, _ in pooled]
    summary["cautions"] = each.groupby(columns, sort=False)["cautions"].agg(all_cautions)
    summary["truth"] = [truths[condition] for condition, _ in pooled]
    summary["label"] = [group[0].label for group in pooled.values()]
    differences, unpaired = paired_differences(pooled, names, baseline, metric)
    notes += [*_pooling_notes(pooled, metric), *_repeated_minutes(each), *unpaired]
    people, overall = over_targets(pooled, names, truths, baseline, metric, one_subject)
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
        people=people,
        overall=overall,
        labels=labels,
    )


def _labelled(scores: Sequence[Score]) -> tuple[list[Score], dict[str, Label]]:
    runs = {score.run: score.settings for score in scores}
    labels = dict(zip(runs, label_runs(list(runs.values())), strict=True))
    labelled = [replace(score, label=labels[score.run].text()) for score in scores]
    return labelled, {label.text(): label for label in labels.values()}


def _baseline_notes(scores: Sequence[Score], baseline: str) -> list[str]:
    """Why no difference is tested, if ``baseline`` names none of the models or all of them."""
    ranks = {baseline_rank(score, baseline) for score in scores}
    models = sorted({family(score.settings) for score in scores})
    remedy = f"Set --baseline to {' or '.join(models)}."
    if ranks == {np.inf} and baseline != "mlr":
        raise PremovError(f"No run has model={baseline}. {remedy}")
    if len(ranks) > 1 or len(models) == 1:
        return []
    cause = "No run has model=mlr" if ranks == {np.inf} else f"Every run has model={baseline}"
    return [f"{cause}, so no difference between models is tested. {remedy}"]


def _condition(score: Score, keys: Sequence[str]) -> Condition:
    return tuple(score.settings.get(key, "") for key in keys)


def _order(score: Score, keys: Sequence[str], baseline: str) -> list[tuple[float, str]]:
    model, *settings = map(natural, _condition(score, keys))
    rank = baseline_rank(score, baseline)
    return [(rank, ""), model, natural(family(score.settings)), *settings]


def _pooling_notes(pooled: Pooled, metric: str) -> list[str]:
    """What makes the means less comparable than they look."""
    notes, groups = [], list(pooled.values())
    if undefined := sorted({s.target for group in groups for s in group if np.isnan(s.test)}):
        why = "the target or its prediction is constant"
        why = "the test data hold no rest" if metric.endswith("_rest") else why
        why = "a class has no test trial" if metric == "balanced_accuracy" else why
        notes.append(
            f"{metric} is undefined in some runs for {', '.join(undefined)}: {why}. "
            "Those scores are left out."
        )
    if len({frozenset(s.subject for s in group) for group in groups}) > 1:
        notes.append("The means do not all cover the same subjects: see n_subjects in summary.csv.")
    for group in groups:
        if len({score.code_hash for score in group} - {""}) > 1:
            notes.append(
                f"The code of {family(group[0].settings)} changed between runs that are pooled "
                "here. Leave out the older runs, or give each version a class of its own."
            )
    return notes


def _repeated_minutes(scores: pd.DataFrame) -> list[str]:
    """Asking for more minutes than there are gives all of them, and a curve that seems to level."""
    if MINUTES not in scores:
        return []
    ascending = scores.dropna(subset="test").sort_values(MINUTES, key=lambda m: m.map(natural))
    alike = ascending.groupby(["model", "subject", "target", "seed", "test"])[MINUTES]
    repeated = ascending[alike.transform("last") != ascending[MINUTES]]
    if repeated.empty:
        return []
    minutes, subjects = (listing(list(repeated[key].unique()), 4) for key in (MINUTES, "subject"))
    return [
        f"For subject {subjects}, {MINUTES}={minutes} scores exactly as more minutes do. If they "
        "have no more data than that, the learning curve levels off for that reason alone."
    ]


def _best(
    pooled: Pooled,
    keys: Sequence[str],
    truths: dict[Condition, int],
    metric: str,
    notes: list[str],
) -> set[Condition]:
    """For each task and truth, the condition that validates best on the subjects all share."""
    tasks: dict[tuple[Condition, int], list[tuple[Condition, str, str, float]]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        if group[0].settings["source"]:
            continue  # a stored decoder has no validation trials here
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
        loss = val if metric in WITH_UNITS else -val
        if metric == "amplitude_ratio":
            loss = (val - 1).abs()
        best.add(loss.mean().idxmin())
    return best
