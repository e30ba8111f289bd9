"""Run folders read back as scores, one for each run, subject and target."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from premov.config.older_configs import with_newer_keys
from premov.errors import PremovError
from premov.evaluation.across_runs.resampling import scored_rows, trial_sums
from premov.evaluation.across_runs.run_settings import MINUTES, flatten
from premov.evaluation.across_runs.truth import Truth, read_truth
from premov.evaluation.audit.cautions import find_cautions
from premov.notes import SEEN
from premov.storage.run_folder import RunFolder, find_runs

REST_METRICS = ("r_in_trials", "rmse_rest", "speed_rest", "path_ratio")
"""Those that only a run with ``include_rest`` has."""
METRICS = (
    *("r", "r_trial", "r2", "rmse", "amplitude_ratio", *REST_METRICS),
    *("balanced_accuracy", "accuracy"),
)
WITH_UNITS = ("rmse", "rmse_rest", "speed_rest")
"""The errors, of which less is better."""


@dataclass(frozen=True, eq=False)
class Score:
    """``val`` and ``test`` are means over folds. ``trials`` is what `trial_sums` returns.

    ``data_hash`` stands for the subject's data, and is "" where the run did not record it.
    ``verdict`` is "" with no audit. ``older_audit`` is one that gave no cautions yet.
    ``between_trials`` is whether time outside the trials was scored, which no audit sees.
    ``code_hash`` stands for the user's own network. ``label`` depends on the other runs.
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


Condition = tuple[str, ...]  # the model, then the value of each setting that differs
Pooled = dict[tuple[Condition, str], list[Score]]  # by condition and target


def read_scores(paths: Sequence[Path], metric: str | None) -> tuple[list[Score], str, list[str]]:
    """The scores under ``paths``, their metric, and a note on each run that is left out."""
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

    found = [m for m in METRICS if any((t["metric"] == m).any() for t in results.values())]
    if found and metric not in (None, *found):
        remedy = ", or train with include_rest=true" if metric in REST_METRICS else ""
        raise PremovError(
            f"No run has the metric {metric}. Choose from {', '.join(found)}{remedy}."
        )
    metric = metric or (found or METRICS)[0]
    scores = []
    for run, table in results.items():
        try:
            scores += _scores(run, table[table["metric"] == metric], metric)
        except PremovError as error:
            notes.append(f"{run.path} is left out. {error}")
    networks = [run.manifest for run in results if (run.path / "curves.csv").exists()]
    if len({manifest.refitted is None for manifest in networks}) > 1:
        notes.append(
            "Some networks were trained by an earlier premov, with no refit and no augmentation. "
            "Train them again for a fair comparison."
        )
    if not scores:
        cause = "There is no finished run to compare. Give a folder that premov train completed."
        raise PremovError("\n".join([cause, *notes]))
    return scores, metric, notes


def _scores(run: RunFolder, results: pd.DataFrame, metric: str) -> list[Score]:
    if results.empty:
        raise PremovError(f"It has no {metric}. Choose another --metric to compare it.")
    config, manifest = with_newer_keys(run.config), run.manifest
    is_stored = "source" in config
    if run.table("curves").empty:  # a closed-form fit or none, on which these had no effect
        for group in ("trainer", "optimizer", "scheduler", "loss", "augment"):
            config.pop(group, None)
        if not is_stored:
            config.pop("ensemble", None)
    # A stored, adapted or explained decoder's score is no further seed of one that was trained.
    settings = {"source": "", "adapted_from": "", "command": ""} | flatten(config)
    if is_stored:
        settings[MINUTES] = "null"  # it learned from none of them, whatever the key says
    scored = "label label_pred" if manifest.classes else "time_s"
    with_rest = config["include_rest"] and not manifest.classes
    scored += " in_trial at_rest" if with_rest else ""
    predictions = _table(run, "predictions", f"subject recording trial fold {scored}")
    audit_table = run.table("audit")
    is_older = not audit_table.empty and "cautions" not in audit_table
    if is_older:
        audit_table["cautions"] = find_cautions(audit_table)
    audits = {(row["subject"], row["target"]): row for row in audit_table.to_dict("records")}
    hashes = config["data_files"] if isinstance(config.get("data_files"), dict) else {}
    noted = {(note.subject, note.item) for note in run.table("notes").itertuples()}
    units = dict(zip(manifest.targets, manifest.units, strict=False))
    scores = []
    for (subject, target), rows in results.groupby(["subject", "target"], sort=False):
        val, test = (rows.loc[rows["split"] == split, "value"].mean() for split in ("val", "test"))
        own = scored_rows(predictions[predictions["subject"] == subject], target)
        audit = audits.get((subject, target), {})
        cautions = audit.get("cautions", "").split()
        if (subject, SEEN) in noted:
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
                trials=trial_sums(own, target, metric, manifest.sfreq),
                truth=read_truth(own, target, units.get(target, ""), manifest.sfreq),
                data_hash=hashes.get(subject, ""),
                verdict=audit.get("verdict", ""),
                template_r=audit.get("template_r", np.nan),
                cautions=tuple(cautions),
                older_audit=bool(audit) and is_older,
                between_trials=with_rest and not own["in_trial"].all(),
                seed=config.get("seed", 0),
                code_hash=str(config.get("network_code", "")),
            )
        )
    return scores


def _table(run: RunFolder, name: str, columns: str) -> pd.DataFrame:
    table = run.table(name)
    if missing := [column for column in columns.split() if column not in table]:
        raise PremovError(
            f"{name}.csv is missing or lacks {missing[0]}. Train again with premov rerun."
        )
    return table
