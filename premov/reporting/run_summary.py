"""A run's results, as the tables and sentences that the terminal and the report share."""

from dataclasses import replace

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.run_scores import REST_METRICS, all_cautions
from premov.notes import listing
from premov.reporting.classifiers import class_tables
from premov.reporting.findings import most_common, read_audit
from premov.reporting.rest_tables import device_table, rest_table
from premov.reporting.run_properties import is_device, source_saw_test
from premov.reporting.text_tables import MEAN_ROW, Table, number, p_value, quantity
from premov.storage.run_folder import RunFolder

_AUDIT_COLUMNS = {  # the audit's columns that the table of scores shows
    "template_r": (
        "template r",
        "the baseline with no EEG, which always predicts the mean training trajectory. It scores "
        "well when the trials are stereotyped.",
    ),
    "condition_r": (
        "condition r",
        "the baseline with no EEG that is given each trial's condition, such as left or right, "
        "and predicts that condition's mean trajectory.",
    ),
    "beyond_r": (
        "residual r",
        "the decoder's r once the mean trajectory is regressed out, by condition if there are "
        "several. Near 0, it captures no more than that mean.",
    ),
    "causal_r": (
        "causal r",
        "the r of a linear decoder with causal filters, which online decoding requires.",
    ),
}
_CONTROL_FITS = {
    "r_uncleaned": "the r of the same model without artefact removal (ICA and EOG regression).",
    "r_slow": "the r from slow cortical potentials alone.",
    "r_rhythms": "the r from band power, such as mu and beta, alone.",
    "r_without_source": "the r of the same model trained from scratch on this subject, without "
    "the stored decoder (the source).",
    "r_source_alone": "the r of the source when it is scaled to this subject's EEG, but not "
    "fine-tuned.",
}
_WITHOUT_DEVICE = ("r_slow", "r_rhythms", "r_source_alone")
_METRICS = {
    "r": "the Pearson correlation between the decoded and the measured movement.",
    "r_trial": "r within each trial, averaged over the trials.",
    "r2": "the share of the movement's variance that is explained. 1 is perfect, and below 0 is "
    "worse than predicting the mean.",
    "rmse": "the root mean square error.",
    "amplitude_ratio": "the SD of the decoded movement divided by that of the measured one.",
}


def title(run: RunFolder) -> str:
    config, manifest = run.config, run.manifest
    decoded = "cues" if manifest.cues else config["target"]
    if manifest.classes:
        decoded = "classes"
    return f"Decoding {decoded} from {config['data']['name']} data with {config['model']['name']}"


def mean_scores(run: RunFolder) -> pd.DataFrame:
    """Average the test scores over folds: a row per subject and target, a column per metric."""
    results = run.table("results")
    test = results[results["split"] == "test"]
    means = test.groupby(["subject", "target", "metric"], sort=False)["value"].mean()
    return means.unstack(sort=False)


def result_tables(run: RunFolder, detailed: bool = False) -> list[Table]:
    """Tabulate the scores beside their controls. ``detailed`` adds the other metrics."""
    if run.manifest.classes:
        return class_tables(mean_scores(run), run.table("chance"), run.config["split"]["name"])
    selected = run.table("selected")
    return [_score_table(run, detailed), *([] if selected.empty else [_selected_table(selected)])]


def only_means(table: Table, max_subjects: int) -> Table:
    """Reduce many subjects to their means, each with its most common verdict and the cautions."""
    cells = pd.DataFrame(table.rows, columns=table.header)
    is_mean = cells.iloc[:, 0] == MEAN_ROW
    if not is_mean.any() or cells.iloc[:, 0].nunique() <= max_subjects + 1:
        return table
    means = cells[is_mean].copy()
    for column, summarise in (("verdict", most_common), ("cautions", all_cautions)):
        if column in cells:
            means[column] = means["target"].map(cells.groupby("target")[column].agg(summarise))
    return replace(table, rows=means.to_numpy().tolist())


def held_out_subjects(run: RunFolder) -> list[str]:
    """Report a pooled model's validation score on its held-out subjects."""
    results = run.table("results").query("split == 'val' and metric in ('r', 'accuracy')")
    if not (run.config["pool"] and run.config["split"]["val_subjects"]) or results.empty:
        return []
    if (n_subjects := results["subject"].nunique()) == mean_scores(run).index.levshape[0]:
        return []
    means = results.groupby("target", sort=False)["value"].mean()
    scores = ", ".join(f"{target} {number(value)}" for target, value in means.items())
    noun = "subject" if n_subjects == 1 else "subjects"
    return [f"Validation {results['metric'].iloc[0]}, on {n_subjects} held-out {noun}: {scores}."]


def rest_tables(run: RunFolder) -> list[Table]:
    """Tabulate the scores at rest and those of a device, for a run that has them."""
    scores = mean_scores(run)
    tables = [rest_table(run, scores), *([device_table(run, scores)] if is_device(run) else [])]
    return [table for table in tables if table.rows]


def scored_between_trials(run: RunFolder) -> bool:
    """Return whether r covers the inter-trial interval, which the audit does not."""
    scores = mean_scores(run)
    if "r_in_trials" not in scores:
        return False
    # Separately stored trials can have a few extra samples without having any rest.
    tolerance = 0.005 if scores["rmse_rest"].isna().all() else 1e-9
    return not np.allclose(scores["r"], scores["r_in_trials"], 0, tolerance, equal_nan=True)


def audit_table(audit: pd.DataFrame, between_trials: bool = False) -> Table:
    """Tabulate the p values and controls. ``between_trials`` says that other scores cover more."""
    tests = ("p_timing", "p_condition", "p_trial")
    fits = {
        "linear_r": "all inputs r",
        "eye_r": "eyes r",
        "no_eye_r": "without eyes r",
        "causal_r": "causal r",
        "model_r": "model r",
        "r_eyes_replaced": "eyes replaced",
        "r_edge_replaced": "edge replaced",
    }
    rows = [
        [row["subject"], row["target"]]
        + [p_value(row[test]) for test in tests]
        + [number(row[fit]) for fit in fits]
        for _, row in audit.iterrows()
    ]
    first = "p timing" if audit["has_trials"].any() else "p tracking"
    return Table(
        "Controls, inside the trials only" if between_trials else "Controls",
        ["subject", "target", first, "p condition", "p trial", *fits.values()],
        rows,
        "The p values come from permutation tests, and are corrected for multiple comparisons "
        "within each subject. Below 0.05 is evidence that the decoder captures when the hand "
        "moves (timing), where it goes in free movement (tracking), the condition (condition), "
        "or how trials of one condition differ (trial).\n"
        "The next four columns give the r of ridge regression on different inputs.\n"
        "all inputs r: on the same inputs as the decoder.\n"
        "eyes r: on the eye (EOG) or frontal channels alone, before artefacts are removed.\n"
        "without eyes r: on the inputs, with those channels regressed out.\n"
        "causal r: on the inputs, through causal filters.\n"
        "model r: the model's own r, before any smoothing and before a device's limits.\n"
        "eyes replaced, edge replaced: that r when ocular activity, or high-frequency "
        "activity from the edge of the cap, is replaced by a time-shifted copy.",
    )


def note_tables(run: RunFolder) -> list[Table]:
    """Condense ``notes.csv`` into what was excluded, the warnings, and the fitted choices."""
    notes = run.table("notes").reindex(columns=["subject", "fold", "kind", "item", "reason"])
    left_out, warnings, choices = [], [], []
    for (subject, kind, reason), rows in notes.groupby(["subject", "kind", "reason"]):
        items, folds = _names(rows["item"], 40), _names(rows["fold"], 10)
        if kind == "warning":
            warnings.append([subject, items, reason])
        elif kind != "choice":
            left_out.append([subject, kind, items, folds, reason])
    for (subject, item), rows in notes[notes["kind"] == "choice"].groupby(["subject", "item"]):
        by_fold = [f"{row.reason} (fold {row.fold})" for row in rows.itertuples()]
        choices.append([subject, item, listing(by_fold, 10)])
    nothing = "" if left_out else "No trial, channel or ICA component was left out."
    tables = [
        Table("Left out", ["subject", "kind", "which", "folds", "why"], left_out, nothing),
        Table("Warnings", ["subject", "about", "warning"], warnings),
        Table("Chosen by the fits", ["subject", "what", "choice"], choices),
    ]
    return [table for table in tables if table.rows or table.caption]


def _selected_table(selected: pd.DataFrame) -> Table:
    shares = 100 * pd.crosstab(selected["target"], selected["feature"], normalize="index")
    bands = sorted(shares.columns, key=lambda band: float(band.partition("-")[0]))
    rows = [
        [target, *(f"{share:.0f}" for share in shares.loc[target, bands])]
        for target in selected["target"].unique()
    ]
    caption = "Per cent of the selected filters in each band, over all subjects and folds."
    return Table("Selected bands", ["target", *bands], rows, caption)


def _describe_test_data(run: RunFolder) -> str:
    split = run.config["split"]["name"]
    if "source" in run.config:
        return f"A stored decoder was scored on these data, with no training (split={split})."
    text = f"The scores are from test data, which were kept out of training (split={split})."
    if source_saw_test(run):
        text = f"The scores are from test data (split={split}), but the source had seen some."
    results = run.table("results")
    if results.loc[results["split"] == "test"].groupby("subject")["fold"].nunique().max() > 1:
        text += " Each is a mean over folds, and each fold tests another part of the data."
    return text


def _score_table(run: RunFolder, detailed: bool) -> Table:
    scores, audit, manifest = mean_scores(run), read_audit(run), run.manifest
    in_trials = scores.get("r_in_trials")
    scores = scores.drop(columns=list(REST_METRICS), errors="ignore")
    if not detailed:
        shown = ["r", *_CONTROL_FITS, *(["r2", "rmse"] if audit.empty else [])]
        scores = scores[[metric for metric in shown if metric in scores]]
    meanings = _METRICS | _CONTROL_FITS
    caption = [_describe_test_data(run), *(f"{m}: {meanings[m]}" for m in scores if m in meanings)]
    if is_device(run) and (unguarded := [m for m in _WITHOUT_DEVICE if m in scores]):
        caption.append(f"{', '.join(unguarded)}: without the device's rest detector and limits.")
    if scored_between_trials(run):
        # r in trials comes last, so that it stands beside the controls.
        others = [metric for metric in scores if metric != "r"]
        scores = scores[others].assign(**{"r overall": scores["r"], "r in trials": in_trials})
        overall = ", ".join([*others, "r overall"])
        caption.append(f"{overall}: over the trials and the time between them.")
        caption.append("r in trials: this r is from inside the trials only.")
        if not audit.empty:
            caption[-1] += " The columns to its right are too, so compare them with this r."
    labels = pd.DataFrame(index=scores.index)
    if not audit.empty:
        audit = audit.set_index(["subject", "target"])
        for column, (heading, meaning) in _AUDIT_COLUMNS.items():
            if audit[column].notna().any() and (column != "causal_r" or manifest.lookahead_ms):
                scores[heading] = audit[column]
                caption.append(f"{heading}: {meaning}")
        labels["verdict"] = audit["verdict"]
        caption.append(
            "verdict: what the audit's permutation tests show that the decoder captures."
        )
        if (audit["cautions"] != "").any():
            labels["cautions"] = audit["cautions"]
            caption.append(
                "cautions: reasons to doubt the score. The boxes at the top explain each."
            )
    units = dict(zip(manifest.targets, manifest.units, strict=False))

    def cells(target: str, values: pd.Series) -> list[str]:
        return [
            quantity(value, units.get(target, "")) if metric == "rmse" else number(value)
            for metric, value in values.items()
        ]

    rows = [[*key, *cells(key[1], values), *labels.loc[key]] for key, values in scores.iterrows()]
    if len(scores.index.unique("subject")) > 1:
        for target, values in scores.groupby("target", sort=False).mean().iterrows():
            rows.append([MEAN_ROW, target, *cells(target, values), *("" for _ in labels)])
    return Table("Scores", ["subject", "target", *scores, *labels], rows, "\n".join(caption))


def _names(column: pd.Series, limit: int) -> str:
    names = [name for name in column.unique() if name]
    return listing(names, limit) if names else ""
