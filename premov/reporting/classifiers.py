"""A classifier's scores beside their chance levels, its confusion matrices and time courses."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from premov.reporting.page import CHANCE, DECODED
from premov.reporting.run_figures import panel_grid
from premov.reporting.text_tables import MEAN_ROW, Table, number, p_value

LIMIT = "limit"
"""The heading of the significance threshold for the score to its left."""
_HEADINGS = {
    "accuracy": "accuracy",
    "accuracy_limit": LIMIT,
    "balanced_accuracy": "balanced",
    "balanced_accuracy_limit": LIMIT,
    "accuracy_by_block": "by block",
    "balanced_accuracy_by_block": "balanced by block",
    "balanced_accuracy_uncleaned": "balanced uncleaned",
    "peak": "peak",
    "peak_limit": LIMIT,
}
_MEANINGS = {
    "accuracy": "the share of the trials that were classified correctly.",
    "accuracy_limit": "the significance threshold for the score to its left. With this many "
    "trials, chance exceeds it 5% of the time.",
    "balanced_accuracy": "the mean recall over classes, so a rare class counts as much as a "
    "common one.",
    "accuracy_by_block": "the accuracy when whole blocks or runs are held out. If it is much "
    "lower, the classifier may have learned slow drift, and not the classes.",
    "balanced_accuracy_uncleaned": "the balanced accuracy without artefact removal.",
    "peak": "the highest accuracy over time, reached at the time under at (s). p comes from a "
    "permutation test. Both p and the limit are corrected for searching over time.",
}


def class_tables(scores: pd.DataFrame, chance: pd.DataFrame, split: str) -> list[Table]:
    """Tabulate ``scores``, means by subject and target. Several problems also get a grid."""
    table = scores.join(chance.set_index(["subject", "target"]))
    shown = [column for column in _HEADINGS if column in table]
    has_peak = "peak" in table
    rows = []
    for key, row in table.iterrows():
        percentages = [number(100 * row[column], ".1f") for column in shown]
        peak = [number(row["peak_s"]), p_value(row["p_peak"])] if has_peak else []
        rows.append([*key, f"{row['n_trials']:.0f}", *percentages, *peak])
    header = ["subject", "classes", "trials", *map(_HEADINGS.__getitem__, shown)]
    caption = [
        f"The scores are in per cent, on the test trials (split={split}). With several folds, "
        "each score is their mean.",
        *(f"{_HEADINGS[column]}: {_MEANINGS[column]}" for column in shown if column in _MEANINGS),
    ]
    if has_peak:
        header = [*header, "at (s)", "p"]
    tables = [Table("Scores", header, rows, "\n".join(caption))]
    if len(table.index.unique("target")) > 1:
        grid = 100 * table["peak" if has_peak else "accuracy"].unstack(sort=False)
        lines = list(grid.iterrows())
        if len(grid) > 1:
            lines.append((MEAN_ROW, grid.mean()))
        rows = [[name, *(number(value, ".1f") for value in row)] for name, row in lines]
        title = "Peak accuracy over time" if has_peak else "Accuracy"
        tables.append(Table(title, ["subject", *grid.columns], rows, f"{title}, in per cent."))
    return tables


def confusions(predictions: pd.DataFrame) -> Figure:
    """Draw a confusion matrix for each problem, with each true class's row summing to 1."""
    problems = dict(list(predictions.groupby("problem", sort=False)))
    figure, axes = panel_grid(len(problems), 1.7, gap=0.95)
    for ax, (problem, rows) in zip(axes, problems.items(), strict=True):
        classes = sorted({*rows["label"], *rows["label_pred"]})
        shares = pd.crosstab(rows["label"], rows["label_pred"], normalize="index")
        shares = shares.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
        ax.imshow(shares, cmap="Blues", clim=(0, 1))
        for (i, j), share in np.ndenumerate(shares) if len(classes) < 7 else ():
            colour = "white" if share > 0.55 else "black"
            ax.text(j, i, f"{share:.0%}", ha="center", va="center", color=colour)
        ax.set_xticks(range(len(classes)), classes)
        ax.set_yticks(range(len(classes)), classes)
        ax.set(title=problem, xlabel="Decoded", ylabel="True")
    return figure


def courses(course: pd.DataFrame, chance: pd.DataFrame) -> Figure:
    """Draw the accuracy over time for each problem, with its chance levels."""
    problems = dict(list(course.groupby("target", sort=False)))
    figure, axes = panel_grid(len(problems), 1.4, gap=0.85)
    for ax, (problem, rows) in zip(axes, problems.items(), strict=True):
        limits = chance[chance["target"] == problem].iloc[0]
        ax.axhspan(0, 100 * limits["accuracy_limit"], color=CHANCE, alpha=0.4, lw=0)
        ax.axhline(100 * limits["peak_limit"], color="#666666", ls="--", lw=1)
        ax.plot(rows["time_s"], 100 * rows["accuracy"], color=DECODED)
        ax.set(title=problem, xlabel="Time (s)", ylim=(25, 100))
    axes[0].set_ylabel("Accuracy (%)")
    return figure
