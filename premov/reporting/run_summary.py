"""What a run found, in the tables and sentences that the terminal and the report share."""

import numpy as np
import pandas as pd

from premov.notes import listing
from premov.reporting.classifiers import class_tables
from premov.reporting.tables import Table, number, p_value
from premov.run_folder import RunFolder

VERDICTS = {
    "trial_specific": "knows something of the individual trial; residual r says how much",
    "timing": "follows the typical time course; no evidence of more",
    "none": "no evidence of a link between EEG and movement",
}
# The eye channels explain a result if, alone, they reach this share of the same fit on all inputs.
EYE_SHARE = 0.8


def title(run: RunFolder) -> str:
    config, manifest = run.config, run.manifest
    decoded = "classes" if manifest.classes else config["target"]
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


def _selected_table(selected: pd.DataFrame) -> Table:
    shares = 100 * pd.crosstab(selected["target"], selected["feature"], normalize="index")
    bands = sorted(shares.columns, key=lambda band: float(band.partition("-")[0]))
    rows = [
        [target, *(f"{share:.0f}" for share in shares.loc[target, bands])]
        for target in selected["target"].unique()
    ]
    caption = "Per cent of the selected filters in each band, over all subjects and folds."
    return Table("Selected bands", ["target", *bands], rows, caption)


def _score_table(run: RunFolder, detailed: bool) -> Table:
    scores, audit, manifest = mean_scores(run), run.table("audit"), run.manifest
    if not detailed:
        shown = ["r", "r_uncleaned", *(["r2", "rmse"] if audit.empty else [])]
        scores = scores[[metric for metric in shown if metric in scores]]
    header = ["subject", "target", *scores]
    units = dict(zip(manifest.targets, manifest.units, strict=False))
    if not audit.empty:
        header += ["template r", "residual r", "verdict"]
        scores = scores.join(audit.set_index(["subject", "target"])[["template_r", "residual_r"]])
    verdicts = {(row.subject, row.target): row.verdict for row in audit.itertuples()}

    def cells(target: str, values: pd.Series) -> list[str]:
        return [
            f"{value:.3g} {units.get(target, '')}".strip() if metric == "rmse" else number(value)
            for metric, value in values.items()
        ]

    rows = [
        [*key, *cells(key[1], values), *([verdicts.get(key, "")] if verdicts else [])]
        for key, values in scores.iterrows()
    ]
    if len(scores.index.unique("subject")) > 1:
        for target, values in scores.groupby("target", sort=False).mean().iterrows():
            rows.append(["(mean)", target, *cells(target, values), *([""] if verdicts else [])])
    caption = [f"Held-out test data, mean over folds (split={run.config['split']['name']})."]
    if "r_uncleaned" in scores:
        caption.append("r_uncleaned: fitted again with no ICA and no EOG regression.")
    if verdicts:
        caption.append("Template: the training trials' mean trajectory, which uses no EEG.")
        caption += [f"{v}: {text}." for v, text in VERDICTS.items() if v in verdicts.values()]
    return Table("Scores", header, rows, "\n".join(caption))


def audit_table(audit: pd.DataFrame) -> Table:
    controls = ["linear_r", "eye_r", "no_eye_r"]
    return Table(
        "Controls",
        ["subject", "target", "p timing", "p trial", "all inputs r", "eyes r", "without eyes r"],
        [
            [
                *(row["subject"], row["target"], p_value(row["p_timing"]), p_value(row["p_trial"])),
                *(number(row.get(name, np.nan)) for name in controls),
            ]
            for _, row in audit.iterrows()
        ],
        "p values are corrected over each subject's tests (Holm). The last three columns are one "
        "ridge fit on the decoder's inputs, on the EOG or frontal channels alone before artefact "
        "removal, and on the inputs without those channels.",
    )


def cautions(run: RunFolder) -> list[str]:
    """What a reader must know before quoting the scores."""
    manifest, audit, notes = run.manifest, run.table("audit"), run.table("notes")
    lines = []
    if manifest.lookahead_ms > 0:
        lines.append(
            f"The pipeline reads {manifest.lookahead_ms:.0f} ms into the future, so live output "
            "would be that late. Use preprocess=causal for a live decoder."
        )
    if not audit.empty:
        lines += _eyes(audit)
        for note, rows in audit[audit["note"].notna() & (audit["note"] != "")].groupby(
            "note", sort=False
        ):
            lines.append(f"{_where(rows, audit)}{note}")
    elif not manifest.classes:
        lines.append("The audit is off, so r may reflect no more than the typical movement.")
    results = run.table("results")
    test = results[(results["split"] == "test") & (results["metric"] == "r")]
    explained = not notes.empty and any("r is NaN" in str(reason) for reason in notes["reason"])
    if len(undefined := test[test["value"].isna()]) and not explained:
        lines.append(
            f"{_where(undefined, test)}r is undefined in {len(undefined)} of {len(test)} scores, "
            "where the target or its prediction is constant or unknown. Means leave those out."
        )
    if not notes.empty:
        warnings = notes[notes["kind"] == "warning"].groupby("reason", sort=False)["item"]
        texts = [
            f"{listing(items, 4)}: {reason}"
            if (items := [i for i in rows.unique() if i])
            else reason
            for reason, rows in warnings
        ]
        lines += texts[:5] + [f"notes.csv has {len(texts) - 5} more warnings."] * (len(texts) > 5)
    return lines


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


def _eyes(audit: pd.DataFrame) -> list[str]:
    eye_r, linear_r = audit.reindex(columns=["eye_r", "linear_r"]).to_numpy(float).T
    reference = np.where(np.isnan(linear_r), audit["r"], np.fmax(linear_r, audit["r"] / 2))
    explained = audit[(audit["verdict"] != "none") & (eye_r > 0) & (eye_r >= EYE_SHARE * reference)]
    return [
        f"The eyes may explain {target} (subject {listing(list(rows['subject']), 4)}): eye "
        f"channels alone give r = {number(rows['eye_r'].mean())}, against "
        f"{number(rows['linear_r'].mean())} from all inputs and "
        f"{number(rows['no_eye_r'].mean())} without them."
        for target, rows in explained.groupby("target", sort=False)
    ]


def _where(rows: pd.DataFrame, everything: pd.DataFrame) -> str:
    """The subjects and targets of ``rows`` as a prefix, unless that is all of them."""
    parts = [
        f"{column} {listing(list(rows[column].unique()), 4)}"
        for column in ("subject", "target")
        if rows[column].nunique() < everything[column].nunique()
    ]
    return f"For {' and '.join(parts)}: " if parts else ""
