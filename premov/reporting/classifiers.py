"""A classifier's scores beside their chance limits, its confusions and its time courses."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from premov.reporting.page import CHANCE, DECODED
from premov.reporting.run_figures import panel_grid
from premov.reporting.text_tables import Table, number, p_value

_COLUMNS = {
    "accuracy": "accuracy",
    "accuracy_limit": "limit",
    "balanced_accuracy": "balanced",
    "balanced_accuracy_limit": "limit",
    "accuracy_by_block": "by block",
    "balanced_accuracy_by_block": "balanced by block",
    "balanced_accuracy_uncleaned": "balanced uncleaned",
    "peak": "peak",
    "peak_limit": "limit",
}
_MEANINGS = {
    "accuracy": "the share of the trials whose class was named correctly.",
    "accuracy_limit": "what the score to its left must exceed to be better than guessing. With "
    "this many trials, luck alone exceeds it 5% of the time.",
    "balanced_accuracy": "the mean of each class's accuracy, so a rare class counts as much as a "
    "common one.",
    "accuracy_by_block": "the accuracy when whole blocks or runs are kept out of training. If it "
    "is much lower, the classifier may have learned slow drift, and not the classes.",
    "balanced_accuracy_uncleaned": "the balanced accuracy when blinks and other artefacts are left "
    "in the EEG.",
    "peak": "the accuracy at the best moment of the trial, which is given under at (s). p says how "
    "often luck alone would reach it. Both p and the limit allow for picking the best moment.",
}


def class_tables(scores: pd.DataFrame, chance: pd.DataFrame, split: str) -> list[Table]:
    """``scores`` are means by subject and target. Several problems also get a grid of them."""
    table = scores.join(chance.set_index(["subject", "target"]))
    shown, timed = [column for column in _COLUMNS if column in table], "peak" in table
    rows = [
        [*key, f"{row['n_trials']:.0f}", *(number(100 * row[column], ".1f") for column in shown)]
        + ([number(row["peak_s"]), p_value(row["p_peak"])] if timed else [])
        for key, row in table.iterrows()
    ]
    header = ["subject", "classes", "trials", *map(_COLUMNS.__getitem__, shown)]
    caption = [
        f"The scores are in per cent, on the test trials (split={split}). If several parts of the "
        "data (folds) were tested in turn, each score is their mean.",
        *(f"{_COLUMNS[column]}: {_MEANINGS[column]}" for column in shown if column in _MEANINGS),
    ]
    if timed:
        header = [*header, "at (s)", "p"]
    tables = [Table("Scores", header, rows, "\n".join(caption))]
    if len(table.index.unique("target")) > 1:
        grid = 100 * table["peak" if timed else "accuracy"].unstack(sort=False)
        lines = list(grid.iterrows())
        if len(grid) > 1:
            lines.append(("(mean)", grid.mean()))
        rows = [[name, *(number(value, ".1f") for value in row)] for name, row in lines]
        what = "Peak accuracy over time" if timed else "Accuracy"
        tables.append(Table(what, ["subject", *grid.columns], rows, f"{what}, in per cent."))
    return tables


def confusions(predictions: pd.DataFrame) -> Figure:
    """A panel for each problem. A row holds the shares of one true class."""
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
