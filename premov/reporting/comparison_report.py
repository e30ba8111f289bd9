"""A comparison's folder: ``report.html``, its figure, and tables as CSV, Markdown and LaTeX."""

from pathlib import Path
from textwrap import shorten

import numpy as np
from matplotlib.figure import Figure

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_settings import natural
from premov.reporting.comparison_tables import (
    OTHER_TRUTHS,
    best_lines,
    comparison_tables,
    has_truths,
    model_labels,
)
from premov.reporting.methods import methods_paragraph
from premov.reporting.page import Section, figure_style, save_figure, write_page
from premov.reporting.run_figures import panels
from premov.reporting.text_tables import Table, latex, latex_text, markdown, markdown_text
from premov.storage.files import write_table, write_text
from premov.storage.run_folder import RunFolder


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """Write every file into ``folder``, in place of any of the same name."""
    write_table(folder / "scores.csv", comparison.scores.assign(metric=comparison.metric))
    write_table(folder / "summary.csv", comparison.summary.assign(metric=comparison.metric))
    write_table(folder / "differences.csv", comparison.differences.assign(metric=comparison.metric))
    tables, best = comparison_tables(comparison), best_lines(comparison)
    remarks = [*best, *comparison.notes]
    parts = [*map(markdown, tables), *(f"- {markdown_text(line)}" for line in remarks), ""]
    write_text(folder / "tables.md", "\n".join(parts))
    parts = [*map(latex, tables), *(f"% {latex_text(line)}" for line in remarks), ""]
    write_text(folder / "tables.tex", "\n".join(parts))

    caption = f"Test {comparison.metric}: a dot per subject, and a diamond for their mean."
    with figure_style():
        figure, has_template = _scores_figure(comparison)
        if has_template:
            caption += " The dashed line is the r of the average movement, which uses no EEG."
        if has_truths(comparison):
            figure.supxlabel(OTHER_TRUTHS, fontsize=8)  # in the figure, as it may travel alone
            caption += " Not all were scored on the same truth: the table of scores marks them."
        picture = save_figure(figure, folder / "figures/scores.png", caption, comparison.simulated)

    runs = comparison.scores.drop_duplicates("run")[["run", "model", *comparison.settings]]
    listing = Table(f"{len(runs)} runs", list(runs), runs.to_numpy().tolist())
    methods = [
        f"As in {path}: {methods_paragraph(RunFolder(Path(path)))}"
        for path in runs.drop_duplicates("model")["run"]
    ]
    sections = [
        Section("Results", [*best, *tables, picture]),
        Section("Methods", ["Each model's first run is described here.", *methods]),
        Section("Runs", [listing], folded=True),
    ]
    title = f"Comparison of {', '.join(runs['model'].unique())}"
    write_page(folder / "report.html", title, comparison.simulated, comparison.notes, sections)


def _short(value: str) -> str:
    """A long list, such as every channel's name, would leave no room for the panels."""
    return shorten(value, 30, placeholder=" ...]") if value.startswith("[") else value


def _scores_figure(comparison: Comparison) -> tuple[Figure, bool]:
    """A panel per target: the settings along x and a colour per model, or the models along x."""
    labels, settings = model_labels(comparison)
    along = settings or ["model"]
    scores = comparison.scores.assign(x=[*map(tuple, comparison.scores[along].to_numpy())])
    ticks = list(scores["x"].unique())
    ticks = sorted(ticks, key=lambda tick: [*map(natural, tick)]) if settings else ticks
    names = [", ".join(map(_short, filter(None, tick))) or "-" for tick in ticks]
    targets = list(scores["target"].unique())
    crowded = len(names) * max(map(len, names)) > 30
    n_columns = 1 if crowded else min(len(targets), 3)
    figure, axes = panels(
        -(-len(targets) // n_columns), n_columns, 1.8 if crowded else 2.8, sharey=True
    )
    figure.set_layout_engine("constrained")
    for ax in axes.flat[len(targets) :]:
        ax.remove()
    handles, has_template = {}, False
    for ax, target in zip(axes.flat, targets, strict=False):
        rows = scores[scores["target"] == target]
        for i, model in enumerate(labels):
            points = rows[rows["model"] == model].groupby(["x", "subject"])["test"].mean()
            means = points.groupby("x").mean()
            shift = 0.5 * (i - (len(labels) - 1) / 2) / len(labels) if settings else 0
            x = [ticks.index(tick) + shift for tick, _ in points.index]
            ax.plot(x, points, "o", color=f"C{i}", ms=3.5, alpha=0.45, mew=0)
            (handles[labels[model]],) = ax.plot(
                np.arange(len(ticks)) + shift,
                [means.get(tick, np.nan) for tick in ticks],
                "D-" if settings == ["window.lag_ms"] else "D",
                color=f"C{i}",
                ms=5,
            )
        # The template is scored inside the trials, so it is no level for an r over more than that.
        like_r = "r_in_trials" if rows["between_trials"].any() else "r"
        if comparison.metric in (like_r, "r_in_trials") and rows["template_r"].notna().any():
            template = rows.groupby("x")["template_r"].mean()
            levels = [template.get(tick, np.nan) for tick in ticks]
            edges = np.arange(len(ticks) + 1) - 0.5
            ax.stairs(levels, edges, baseline=None, color="#666666", ls="--")
            has_template = True
        ax.set(title=target, xlabel=", ".join(along), xlim=(-0.5, len(ticks) - 0.5))
        ax.set_xticks(range(len(ticks)), names, rotation=30 if len("".join(names)) > 90 else 0)
        ax.grid(axis="y", color="#e8ebee")
    for ax in axes[:, 0]:
        ax.set_ylabel(f"Test {comparison.metric}")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=min(len(labels), 4))
    return figure, has_template
