"""`compare`: runs' mean scores, their paired differences from a baseline, and the best setting."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from premov.errors import PremovError
from premov.evaluation.across_runs.bootstrap import resample, standard_error
from premov.evaluation.across_runs.pairing import (
    baseline_rank,
    number_truths,
    paired_differences,
    with_data_versions,
)
from premov.evaluation.across_runs.run_scores import (
    WITH_UNITS,
    Condition,
    Pooled,
    Score,
    all_cautions,
    as_loss,
    audit_notes,
    caution_notes,
    read_scores,
)
from premov.evaluation.across_runs.run_settings import (
    MINUTES,
    TUNED,
    Label,
    column_name,
    defines_task,
    differing,
    family,
    label_runs,
    natural,
)
from premov.notes import listing

_REST_METRIC_NOTE = (
    "Lower is better, but an output that never moves does well at rest too: compare r also."
)
_METRIC_NOTES = {
    "rmse_rest": _REST_METRIC_NOTE,
    "speed_rest": _REST_METRIC_NOTE,
    "path_ratio": "path_ratio is the decoded path length divided by the measured one. Far above 1 "
    "the output jitters, and far below 1 it hardly moves. A wrong path can have the right length, "
    "so no best is named.",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. Each table starts with ``model``, the ``settings``, and ``target``.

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
    columns of its difference. In every table, ``label`` names the model and its settings, and
    ``labels`` holds the parts of each. ``settings`` are the keys that differ between the runs, and
    ``caution_notes`` are those of the ``notes`` that explain a caution.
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
    caution_notes: tuple[str, ...] = ()


def compare(paths: Sequence[Path], metric: str | None = None, baseline: str = "mlr") -> Comparison:
    """Compare runs with each other and with a baseline.

    Args:
        paths: Run folders and sweep folders.
        metric: A metric of ``results.csv``. The default is r, or a classifier's balanced accuracy,
            unless all runs were tuned for another.
        baseline: A model, the class of a network of your own, or a ``label`` of the tables.

    Returns:
        The tables, as pandas frames.
    """
    scores, metric, notes = read_scores(paths, metric)
    cautions = caution_notes(scores)
    notes = [*cautions, *audit_notes(scores), *notes]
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
    table = pd.DataFrame(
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
    by_subject = table.groupby([*columns, "subject"], sort=False)[["val", "test"]].mean()
    summary = by_subject.groupby(columns, sort=False).agg(
        mean=("test", "mean"),
        spread=("test", "std"),
        n_subjects=("test", "count"),
        val=("val", "mean"),
    )
    if one_subject:
        tested = ([score.trials for score in group] for group in pooled.values())
        summary["spread"] = [standard_error(resample(runs, metric), runs) for runs in tested]
    best = (
        set() if metric == "path_ratio" else _best_conditions(pooled, keys, truths, metric, notes)
    )
    if metric in _METRIC_NOTES:
        notes.append(_METRIC_NOTES[metric])
    summary["best"] = [condition in best for condition, _ in pooled]
    summary["cautions"] = table.groupby(columns, sort=False)["cautions"].agg(all_cautions)
    summary["truth"] = [truths[condition] for condition, _ in pooled]
    summary["label"] = [group[0].label for group in pooled.values()]
    differences, unpaired = paired_differences(pooled, names, baseline, metric)
    notes += [*_pooling_notes(pooled, metric), *_repeated_minutes(table), *unpaired]
    people, overall = _over_targets(pooled, names, truths, baseline, metric, one_subject)
    return Comparison(
        metric,
        baseline,
        tuple(names[1:]),
        table,
        summary.reset_index(),
        differences,
        one_subject,
        simulated=any(score.simulated for score in scores),
        notes=tuple(dict.fromkeys(notes)),
        runs=tuple(dict.fromkeys(score.run.path for score in scores)),
        people=people,
        overall=overall,
        labels=labels,
        caution_notes=tuple(cautions),
    )


def _over_targets(
    pooled: Pooled,
    names: Sequence[str],
    truths: Mapping[Condition, int],
    baseline: str,
    metric: str,
    one_subject: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Average over targets, giving the tables ``people`` and ``overall`` of a `Comparison`."""
    groups = _join_targets(pooled, metric)
    by_subject, overall = [], []
    for (condition, target), group in groups.items():
        keys = {**dict(zip(names, condition, strict=True)), "target": target}
        keys["label"] = group[0].label
        rows, by_seed = _subject_rows(group)
        by_subject += [keys | row for row in rows]
        means = pd.Series([row["mean"] for row in rows])
        spread, trials = means.std(), [score.trials for score in group]
        if one_subject:
            has_one_score = len(means) == means.count() == 1
            spread = standard_error(resample(trials, metric), trials) if has_one_score else np.nan
        overall.append(
            {
                **keys,
                "mean": means.mean(),
                "spread": spread,
                # Only seeds that all subjects have, or subject effects would inflate the SD.
                "seed_sd": by_seed.dropna(how="all").dropna(axis=1).mean().std(),
                "n_subjects": means.count(),
                "n_seeds": by_seed.shape[1],
                "cautions": all_cautions(" ".join(score.cautions) for score in group),
                "truth": truths[condition],
            }
        )
    differences, _ = paired_differences(groups, names, baseline, metric)  # noted for each target
    tests = differences.drop(columns=[*names, "baseline"])
    return pd.DataFrame(by_subject), pd.DataFrame(overall).merge(tests, "left", ["label", "target"])


def _join_targets(pooled: Pooled, metric: str) -> Pooled:
    """Merge each condition's targets, as in ``x, y, z``, where their mean is meaningful.

    A target that no model has a score for, such as z in a plane, is left out. Any other undefined
    score makes the mean undefined, since leaving it out would flatter that model.
    """
    scores = [score for group in pooled.values() for score in group]
    scored = {(score.subject, score.target) for score in scores if not np.isnan(score.test)}
    comparable: dict[tuple[Condition, str, int], list[Score]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        for score in group:
            if (score.subject, target) in scored or not scored:
                unit = score.truth.unit if metric in WITH_UNITS else ""
                n_contrasts = target.count(" vs ")  # which sets a classifier's chance level
                comparable[condition, unit, n_contrasts].append(score)
    order = list(dict.fromkeys(score.target for score in scores))
    return {
        (condition, ", ".join(sorted({score.target for score in group}, key=order.index))): group
        for (condition, *_), group in comparable.items()
    }


def _subject_rows(group: Sequence[Score]) -> tuple[list[dict[str, object]], pd.DataFrame]:
    """Return a row for each subject, and the scores [subjects, seeds]."""
    rows, by_seed = [], {}
    for subject in dict.fromkeys(score.subject for score in group):
        scores = [score for score in group if score.subject == subject]
        seeds = {s.seed: np.mean([t.test for t in scores if t.seed == s.seed]) for s in scores}
        by_seed[subject] = seeds
        rows.append(
            {
                "subject": subject,
                "mean": np.mean([score.test for score in scores]),
                "seed_sd": pd.Series(seeds).std(),
                "n_seeds": len(seeds),
                "cautions": all_cautions(" ".join(score.cautions) for score in scores),
            }
        )
    return rows, pd.DataFrame(by_seed).T


def _labelled(scores: Sequence[Score]) -> tuple[list[Score], dict[str, Label]]:
    runs = {score.run: score.settings for score in scores}
    labels = dict(zip(runs, label_runs(list(runs.values())), strict=True))
    labelled = [replace(score, label=labels[score.run].text()) for score in scores]
    return labelled, {label.text(): label for label in labels.values()}


def _baseline_notes(scores: Sequence[Score], baseline: str) -> list[str]:
    """Explain why no difference is tested, if ``baseline`` matches no model or all of them."""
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
    """Name what makes the means less comparable than they look."""
    notes, groups = [], list(pooled.values())
    if undefined := sorted({s.target for group in groups for s in group if np.isnan(s.test)}):
        if metric == "balanced_accuracy":
            why = "a class has no test trial"
        elif metric.endswith("_rest"):
            why = "the test data hold no rest"
        else:
            why = "the target or its prediction is constant"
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
    """Warn of a false plateau, where ``split.train_minutes`` exceeds a subject's data."""
    if MINUTES not in scores:
        return []
    ascending = scores.dropna(subset="test").sort_values(MINUTES, key=lambda m: m.map(natural))
    same_score = ascending.groupby(["model", "subject", "target", "seed", "test"])[MINUTES]
    repeated = ascending[same_score.transform("last") != ascending[MINUTES]]
    if repeated.empty:
        return []
    minutes, subjects = (listing(list(repeated[key].unique()), 4) for key in (MINUTES, "subject"))
    return [
        f"For subject {subjects}, {MINUTES}={minutes} scores exactly as more minutes do. If they "
        "have no more data than that, the learning curve levels off for that reason alone."
    ]


def _best_conditions(
    pooled: Pooled,
    keys: Sequence[str],
    truths: dict[Condition, int],
    metric: str,
    notes: list[str],
) -> set[Condition]:
    """Pick each task's and ground truth's best condition, on shared subjects' validation scores."""
    tasks: dict[tuple[Condition, int], list[tuple[Condition, str, str, float]]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        if group[0].settings["source"]:
            continue  # a stored decoder has no validation trials here
        if any(v == TUNED and defines_task(key) for key, v in group[0].settings.items()):
            notes.append(
                f"{group[0].label} cannot be the best: its search chose different values of "
                "window.gap_ms, and each is another task."
            )
            continue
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
        best.add(as_loss(val, metric).mean().idxmin())
    return best
