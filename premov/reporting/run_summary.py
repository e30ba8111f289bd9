"""What a run found, in the tables and sentences that the terminal and the report share."""

from dataclasses import replace

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.run_scores import REST_METRICS
from premov.notes import listing
from premov.reporting.classifiers import class_tables
from premov.reporting.device_table import device_table
from premov.reporting.findings import read_audit
from premov.reporting.rest_summary import rest_table
from premov.reporting.tested_time import is_device, source_saw_test
from premov.reporting.text_tables import R_MEANING, Table, number, p_value, quantity
from premov.storage.run_folder import RunFolder

_BESIDE_R = {  # the audit's columns that the table of scores shows
    "template_r": (
        "template r",
        "what you would score with no EEG, by always giving the average movement of the training "
        "trials. When the trials are alike, that alone scores well.",
    ),
    "condition_r": (
        "condition r",
        "what you would score with no EEG if you were told each trial's kind, such as left or "
        "right, and gave the average movement of that kind.",
    ),
    "beyond_r": (
        "residual r",
        "the decoder's r once the average movement is taken away, or each kind's own average if "
        "there are several kinds. Near 0, it knows no more than that average.",
    ),
    "causal_r": (
        "causal r",
        "the r of a simple linear decoder whose filters use only past EEG, as a live one must.",
    ),
}
_OTHER_FITS = {
    "r_uncleaned": "the r of the same model when blinks and other artefacts are left in the EEG "
    "(no ICA and no EOG regression).",
    "r_slow": "the r from slow changes of voltage alone.",
    "r_rhythms": "the r from the power of rhythms, such as mu and beta, alone.",
    "r_without_source": "the r of the same model when it learns from this subject's trials alone, "
    "without the stored decoder (the source) to start from.",
    "r_source_alone": "the r of the source when it is scaled to this subject's EEG, but learns "
    "nothing from their movements.",
}
_WITHOUT_DEVICE = ("r_slow", "r_rhythms", "r_source_alone")
_OTHER_METRICS = {
    "r_trial": "r within each trial, averaged over the trials.",
    "r2": "the share of the movement's variance that is explained. 1 is perfect, and below 0 is "
    "worse than always giving the mean.",
    "rmse": "the typical distance between decoded and measured values (root mean square error).",
    "amplitude_ratio": "the size of the decoded movement over that of the measured one.",
}


def title(run: RunFolder) -> str:
    config, manifest = run.config, run.manifest
    decoded = "classes" if manifest.classes else "cues" if manifest.cues else config["target"]
    return f"Decoding {decoded} from {config['data']['name']} data with {config['model']['name']}"


def mean_scores(run: RunFolder) -> pd.DataFrame:
    """Test scores as means over folds: a row per subject and target, a column per metric."""
    results = run.table("results")
    test = results[results["split"] == "test"]
    means = test.groupby(["subject", "target", "metric"], sort=False)["value"].mean()
    return means.unstack(sort=False)


def result_tables(run: RunFolder, detailed: bool = False) -> list[Table]:
    """The scores beside their controls. ``detailed`` adds a regression's other metrics."""
    if run.manifest.classes:
        return class_tables(mean_scores(run), run.table("chance"), run.config["split"]["name"])
    selected = run.table("selected")
    return [_score_table(run, detailed), *([] if selected.empty else [_selected_table(selected)])]


def only_means(table: Table, most_subjects: int) -> Table:
    """The table, without each subject's own rows if there are more than so many."""
    means = [row for row in table.rows if row[0] == "(mean)"]
    is_long = len({row[0] for row in table.rows}) > most_subjects + 1
    return replace(table, rows=means) if means and is_long else table


def new_people(run: RunFolder) -> list[str]:
    """How a pool did on the people whom it held out for validation."""
    results = run.table("results").query("split == 'val' and metric in ('r', 'accuracy')")
    if not (run.config.get("pool") and run.config["split"].get("val_subjects")) or results.empty:
        return []
    if (n_people := results["subject"].nunique()) == mean_scores(run).index.levshape[0]:
        return []
    means = results.groupby("target", sort=False)["value"].mean()
    scores = ", ".join(f"{target} {number(value)}" for target, value in means.items())
    who = "person" if n_people == 1 else "people"
    return [f"Validation {results['metric'].iloc[0]}, on {n_people} held-out {who}: {scores}."]


def rest_tables(run: RunFolder) -> list[Table]:
    """The scores at rest and those of a device, for a run that has them."""
    scores = mean_scores(run)
    tables = [rest_table(run, scores), *([device_table(run, scores)] if is_device(run) else [])]
    return [table for table in tables if table.rows]


def scored_between_trials(run: RunFolder) -> bool:
    """Whether r covers more than the trials, which are all that the audit sees."""
    scores = mean_scores(run)
    if "r_in_trials" not in scores:
        return False
    # Trials that were stored one by one can have a few samples to spare, and no rest.
    unseen = 0.005 if scores["rmse_rest"].isna().all() else 1e-9
    return not np.allclose(scores["r"], scores["r_in_trials"], 0, unseen, equal_nan=True)


def _selected_table(selected: pd.DataFrame) -> Table:
    shares = 100 * pd.crosstab(selected["target"], selected["feature"], normalize="index")
    bands = sorted(shares.columns, key=lambda band: float(band.partition("-")[0]))
    rows = [
        [target, *(f"{share:.0f}" for share in shares.loc[target, bands])]
        for target in selected["target"].unique()
    ]
    caption = "Per cent of the selected filters in each band, over all subjects and folds."
    return Table("Selected bands", ["target", *bands], rows, caption)


def _scored_on(run: RunFolder) -> str:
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
        shown = ["r", *_OTHER_FITS, *(["r2", "rmse"] if audit.empty else [])]
        scores = scores[[metric for metric in shown if metric in scores]]
    meanings = {"r": R_MEANING, **_OTHER_METRICS, **_OTHER_FITS}
    caption = [_scored_on(run), *(f"{m}: {meanings[m]}" for m in scores if m in meanings)]
    if is_device(run) and (bare := [m for m in _WITHOUT_DEVICE if m in scores]):
        caption.append(f"{', '.join(bare)}: without the device's detector of rest and its limits.")
    if scored_between_trials(run):
        # Last of the decoder's own scores, so that it is the one beside the controls.
        others = [metric for metric in scores if metric != "r"]
        scores = scores[others].assign(**{"r overall": scores["r"], "r in trials": in_trials})
        overall = ", ".join([*others, "r overall"])
        caption.append(f"{overall}: over the trials and the time between them.")
        caption.append("r in trials: this r is from inside the trials only.")
        if not audit.empty:
            caption[-1] += " The columns to its right are too, so compare them with this r."
    words = pd.DataFrame(index=scores.index)
    if not audit.empty:
        audit = audit.set_index(["subject", "target"])
        for column, (heading, meaning) in _BESIDE_R.items():
            if audit[column].notna().any() and (column != "causal_r" or manifest.lookahead_ms):
                scores[heading] = audit[column]
                caption.append(f"{heading}: {meaning}")
        words["verdict"] = audit["verdict"]
        caption.append("verdict: what premov's checks (the audit) show that the decoder knows.")
        if (audit["cautions"] != "").any():
            words["cautions"] = audit["cautions"]
            caption.append(
                "cautions: reasons to doubt the score. The boxes at the top explain each."
            )
    units = dict(zip(manifest.targets, manifest.units, strict=False))

    def cells(target: str, values: pd.Series) -> list[str]:
        return [
            quantity(value, units.get(target, "")) if metric == "rmse" else number(value)
            for metric, value in values.items()
        ]

    rows = [[*key, *cells(key[1], values), *words.loc[key]] for key, values in scores.iterrows()]
    if len(scores.index.unique("subject")) > 1:
        for target, values in scores.groupby("target", sort=False).mean().iterrows():
            rows.append(["(mean)", target, *cells(target, values), *("" for _ in words)])
    return Table("Scores", ["subject", "target", *scores, *words], rows, "\n".join(caption))


def audit_table(audit: pd.DataFrame, between_trials: bool = False) -> Table:
    """``between_trials`` is whether the run's other scores cover more time than these do."""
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
        "Each p says how often luck alone would do this well, allowing for the number of tests "
        "of that subject. Below 0.05 is evidence that the decoder knows when the hand moves "
        "(timing), where it goes in free movement (tracking), which kind of movement it makes "
        "(condition), or how one trial differs from others of its kind (trial).\n"
        "The next four columns give the r of a simple linear decoder (ridge regression) on "
        "different inputs.\n"
        "all inputs r: on the same inputs as the decoder.\n"
        "eyes r: on the eye (EOG) or frontal channels alone, before artefacts are removed.\n"
        "without eyes r: on the inputs, less all that those channels can predict of them.\n"
        "causal r: on the inputs, through filters that use only past EEG.\n"
        "model r: the model's own r, before any smoothing and before a device's limits.\n"
        "eyes replaced, edge replaced: that r when what comes from the eyes, or the "
        "fast activity from the edge of the cap, is replaced by that of another time.",
    )


def note_tables(run: RunFolder) -> list[Table]:
    """``notes.csv`` condensed: what was left out, the warnings, and what the fits chose."""
    notes = run.table("notes").reindex(columns=["subject", "fold", "kind", "item", "reason"])
    left_out, warnings, choices = [], [], []
    for (subject, kind, reason), same in notes.groupby(["subject", "kind", "reason"]):
        which, folds = _names(same["item"], 40), _names(same["fold"], 10)
        if kind == "warning":
            warnings.append([subject, which, reason])
        elif kind != "choice":
            left_out.append([subject, kind, which, folds, reason])
    for (subject, item), same in notes[notes["kind"] == "choice"].groupby(["subject", "item"]):
        by_fold = [f"{row.reason} (fold {row.fold})" for row in same.itertuples()]
        choices.append([subject, item, listing(by_fold, 10)])
    nothing = "" if left_out else "No trial, channel or ICA component was left out."
    tables = [
        Table("Left out", ["subject", "kind", "which", "folds", "why"], left_out, nothing),
        Table("Warnings", ["subject", "about", "warning"], warnings),
        Table("Chosen by the fits", ["subject", "what", "choice"], choices),
    ]
    return [table for table in tables if table.rows or table.caption]


def _names(column: pd.Series, limit: int) -> str:
    names = [name for name in column.unique() if name]
    return listing(names, limit) if names else ""
