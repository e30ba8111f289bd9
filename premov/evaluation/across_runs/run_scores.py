"""Reading run folders as one `Score` per run, subject and target, with notes on their audits."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from premov.checks.policy import REPAIR_NAMES
from premov.compat import Legacy
from premov.errors import PremovError
from premov.evaluation.across_runs.bootstrap import scored_rows, trial_sums
from premov.evaluation.across_runs.ground_truth import Truth, read_truth
from premov.evaluation.across_runs.run_settings import MINUTES, family, flatten
from premov.evaluation.across_runs.tuned_settings import with_winners
from premov.evaluation.audit.cautions import find_cautions
from premov.notes import Code, listing
from premov.storage.run_folder import RunFolder, find_notes, find_runs

REST_METRICS = ("r_in_trials", "rmse_rest", "speed_rest", "path_ratio")
"""The metrics that only a run with ``include_rest`` has."""
METRICS = (
    *("r", "r_trial", "r2", "rmse", "amplitude_ratio", *REST_METRICS),
    *("balanced_accuracy", "accuracy"),
)
WITH_UNITS = ("rmse", "rmse_rest", "speed_rest")
"""The error metrics, which have units and for which lower is better."""

Scores = TypeVar("Scores", pd.Series, pd.DataFrame)
Condition = tuple[str, ...]  # the model, then the value of each setting that differs

_CAUTION_MEANINGS = {
    "eyes": "the score may come, wholly or in part, from eye movements and not from the brain",
    "muscle": "the score may come, wholly or in part, from muscles and not from the brain",
    "seen": "the decoder was scored on its own training trials, so this is not a test score",
    "future": "much of the score is lost when the filters read no future sample, so a live "
    "decoder would not reach it",
}
OLDER_AUDIT = (
    "could not tell condition from trial_specific, and gave no cautions, so its trial_specific "
    "may only mean that the decoder identifies the condition"
)
# A config holds these keys only where they differ from these defaults.
_UNSTORED = {"data.checks": "true", **{f"data.repair.{name}": "null" for name in REPAIR_NAMES}}


@dataclass(frozen=True, eq=False)
class Score:
    """One run's score for one subject and target. ``val`` and ``test`` are means over folds.

    ``trials`` is what `trial_sums` returns. ``data_hash`` identifies the subject's data, and is ""
    if the run did not record it. ``code_hash`` identifies a user's network. ``verdict`` is ""
    without an audit, and ``older_audit`` marks an audit that predates cautions. ``between_trials``
    is whether the inter-trial interval was scored, which no audit covers. ``label`` depends on the
    other runs of the comparison.
    """

    run: RunFolder
    settings: dict[str, str]
    simulated: bool
    subject: str
    target: str
    val: float
    test: float
    trials: pd.DataFrame
    truth: Truth
    data_hash: str
    verdict: str
    template_r: float
    cautions: tuple[str, ...]
    older_audit: bool
    between_trials: bool
    seed: int
    code_hash: str
    label: str = ""


Pooled = dict[tuple[Condition, str], list[Score]]  # by condition and target


def read_scores(paths: Sequence[Path], metric: str | None) -> tuple[list[Score], str, list[str]]:
    """Return the scores under ``paths``, their metric, and a note on each excluded run."""
    runs = {run.path.resolve(): run for path in paths for run in find_runs(Path(path))}
    results, notes = {}, []
    for run in runs.values():
        try:
            manifest = run.manifest
            if manifest.status == "finished" and not run.has_scores:
                notes.append(f"{run.path} is left out: it has no scores.")
            elif manifest.status == "finished":
                results[run] = _table(run, "results", "subject split target metric value")
            elif manifest.status == "failed":
                notes.append(f"{run.path} failed and is left out: {manifest.error}")
            else:
                notes.append(f"{run.path} is left out: it is still running, or was interrupted.")
        except PremovError as error:
            notes.append(f"{run.path} is left out. {error}")

    available = [m for m in METRICS if any((t["metric"] == m).any() for t in results.values())]
    if available and metric not in (None, *available):
        remedy = ", or train with include_rest=true" if metric in REST_METRICS else ""
        raise PremovError(
            f"No run has the metric {metric}. Choose from {', '.join(available)}{remedy}."
        )
    metric = metric or _searched_metric(results) or (available or METRICS)[0]
    scores = []
    for run, table in results.items():
        try:
            scores += _read_run(run, table[table["metric"] == metric], metric)
        except PremovError as error:
            notes.append(f"{run.path} is left out. {error}")
    networks = [run.manifest for run in results if (run.path / "curves.csv").exists()]
    if len({Legacy.NO_RECIPE in manifest.legacy for manifest in networks}) > 1:
        notes.append(
            "Some networks were trained by an earlier premov, with no refit and no augmentation. "
            "Train them again for a fair comparison."
        )
    if not scores:
        cause = "There is no finished run to compare. Give a folder that premov train completed."
        raise PremovError("\n".join([cause, *notes]))
    tuned = with_winners({s.run: s.settings for s in scores if s.settings["tune"]})
    return [replace(s, settings=tuned.get(s.run, s.settings)) for s in scores], metric, notes


def as_loss(scores: Scores, metric: str) -> Scores:
    """Transform a metric's scores so that lower is better."""
    if metric in ("amplitude_ratio", "path_ratio"):
        return (scores - 1).abs()
    return scores if metric in WITH_UNITS else -scores


def all_cautions(cells: Iterable[str]) -> str:
    """Merge these ``cautions`` cells into one sorted, space-separated string."""
    return " ".join(sorted({word for cell in cells for word in cell.split()}))


def caution_sentence(word: str) -> str:
    meaning = _CAUTION_MEANINGS.get(word, "the run's own report says what this means")
    return f"Caution ({word}): {meaning}."


def caution_notes(scores: Sequence[Score]) -> list[str]:
    """Explain each caution that occurs, and name the runs that have it."""
    notes = []
    for word in sorted({word for score in scores for word in score.cautions}):
        where = _describe_runs([score for score in scores if word in score.cautions])
        notes.append(f"{caution_sentence(word)} This holds for {where}.")
    return notes


def audit_notes(scores: Sequence[Score]) -> list[str]:
    """Name the runs whose audit is older, partial or missing."""
    notes = []
    if older := [score for score in scores if score.older_audit]:
        notes.append(
            f"An older audit judged {_run_paths(older)}. It {OLDER_AUDIT}. "
            "Train again into a new folder for the current audit."
        )
    if with_rest := [score for score in scores if score.verdict and score.between_trials]:
        notes.append(
            f"The inter-trial interval was scored too in {_run_paths(with_rest)}. The verdicts "
            "and the template r are from inside the trials only, as --metric r_in_trials is."
        )
    unaudited = [score for score in scores if not score.verdict]
    if unaudited and len(unaudited) < len(scores):
        models = listing(list(dict.fromkeys(family(score.settings) for score in unaudited)), 4)
        notes.append(f"Some runs ({models}) have no audit, so they cannot have a caution.")
    return notes


def _searched_metric(runs: Iterable[RunFolder]) -> str | None:
    """Return the ``tune.metric`` of these runs, if all were tuned for the same."""
    metrics = set()
    for run in runs:
        with suppress(PremovError):  # `_read_run` names a damaged config
            metrics.add(run.config.get("tune", {}).get("metric"))
        if None in metrics:
            break
    return metrics.pop() if len(metrics) == 1 else None


def _read_run(run: RunFolder, results: pd.DataFrame, metric: str) -> list[Score]:
    if results.empty:
        raise PremovError(f"It has no {metric}. Choose another --metric to compare it.")
    config, manifest = run.config, run.manifest
    is_stored = "source" in config
    if run.table("curves").empty:  # no network was trained, so these settings had no effect
        for group in ("trainer", "optimizer", "scheduler", "loss", "augment"):
            config.pop(group, None)
        if not is_stored:
            config.pop("ensemble", None)
    # These keys keep evaluated, adapted and explained decoders apart from trained ones.
    settings = {"source": "", "adapted_from": "", "command": ""} | _UNSTORED | flatten(config)
    settings["tune"] = "true" if "search" in config else ""
    settings.pop("tune.legacy", None)
    if settings.get("tune.metric") in ("null", "r", "balanced_accuracy"):  # the default
        settings["tune.metric"] = ""
    if settings["tune"]:
        run.table("tuning")  # leaves the run out if the record of its winners is damaged
    if is_stored:
        settings[MINUTES] = "null"  # a stored decoder used no training data here
    columns = "label label_pred" if manifest.classes else "time_s"
    with_rest = config["include_rest"] and not manifest.classes
    columns += " in_trial at_rest" if with_rest else ""
    predictions = _table(run, "predictions", f"subject recording trial fold {columns}")
    audit_table = run.table("audit")
    is_older = Legacy.AUDIT_WITHOUT_CONDITIONS in manifest.legacy
    if is_older:
        audit_table["cautions"] = find_cautions(audit_table)
    audits = {(row["subject"], row["target"]): row for row in audit_table.to_dict("records")}
    hashes = config["data_files"] if isinstance(config.get("data_files"), dict) else {}
    trained_on_test = {subject for subject, _ in find_notes(run, Code.TRAINED_ON_TEST)}
    units = dict(zip(manifest.targets, manifest.units, strict=False))
    scores = []
    for (subject, target), rows in results.groupby(["subject", "target"], sort=False):
        val, test = (rows.loc[rows["split"] == split, "value"].mean() for split in ("val", "test"))
        scored_samples = scored_rows(predictions[predictions["subject"] == subject], target)
        audit = audits.get((subject, target), {})
        cautions = audit.get("cautions", "").split()
        if subject in trained_on_test:
            cautions.append("seen")
        scores.append(
            Score(
                run,
                settings,
                manifest.simulated,
                subject,
                target,
                val,
                test,
                trials=trial_sums(scored_samples, target, metric, manifest.sfreq),
                truth=read_truth(scored_samples, target, units.get(target, ""), manifest.sfreq),
                data_hash=hashes.get(subject, ""),
                verdict=audit.get("verdict", ""),
                template_r=audit.get("template_r", np.nan),
                cautions=tuple(cautions),
                older_audit=bool(audit) and is_older,
                between_trials=with_rest and not scored_samples["in_trial"].all(),
                seed=config["seed"],
                code_hash=str(config.get("network_code", "")),
            )
        )
    return scores


def _table(run: RunFolder, name: str, columns: str) -> pd.DataFrame:
    """Read a run's table, which must have the space-separated ``columns``."""
    table = run.table(name)
    if missing := [column for column in columns.split() if column not in table]:
        raise PremovError(
            f"{name}.csv is missing or lacks {missing[0]}. Train again with premov rerun."
        )
    return table


def _run_paths(scores: Sequence[Score]) -> str:
    return listing(list(dict.fromkeys(str(score.run.path) for score in scores)), 3)


def _describe_runs(scores: Sequence[Score]) -> str:
    """List the runs of these scores, each with its model, targets and subjects."""
    runs = []
    for run in dict.fromkeys(score.run for score in scores):
        run_scores = [score for score in scores if score.run == run]
        subjects = listing(list(dict.fromkeys(score.subject for score in run_scores)), 4)
        targets = listing(list(dict.fromkeys(score.target for score in run_scores)), 4)
        runs.append(
            f"{family(run_scores[0].settings)} in {run.path} ({targets} of subject {subjects})"
        )
    return listing(runs, 3) + (" runs, which scores.csv lists" if len(runs) > 3 else "")
