"""A comparison's figures: the scores of each model or setting, and the learning curve."""

from collections.abc import Iterable, Sequence
from textwrap import fill, shorten
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_settings import LAG, MINUTES, Origin, natural
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_captions import printed_label
from premov.reporting.comparison_paper import study_name
from premov.reporting.comparison_ranking import left_out, shortlist
from premov.reporting.comparison_tables import (
    column_names,
    families,
    grid_layout,
    has_truths,
    in_print_order,
    shows_template,
)
from premov.reporting.printed_names import printed_key, printed_value
from premov.reporting.run_figures import WIDTH, panels

_MARKERS = "Dos^vP"
_MAX_LINES = 8  # in a legend
_MAX_ROWS = 20  # in the ranking
_MAX_PANELS = 6
# How many characters of tick labels fit below a panel, with three in a row and with one.
_NARROW, _WIDE = 40, 120
_DOTS = "A dot is a subject, and a diamond their mean."


def scores_figure(comparison: Comparison, rankings: list[pd.DataFrame]) -> tuple[Figure, str]:
    """Draw a panel per target or, where that would be crowded, the ranking. Add its caption."""
    figure, sentences = _target_panels(comparison) or _ranking_panels(comparison, rankings)
    caption = [
        captions.measured(comparison, comparison.summary),
        captions.seeds(comparison.people["n_seeds"]),
        *sentences,
    ]
    if comparison.summary["best"].any():
        caption.append("A ring marks the best on validation.")
    if has_truths(comparison):
        figure.supxlabel(captions.DIFFERENT_TRUTH, fontsize=8)  # it may be shared without a caption
        caption.append("Not all were scored on the same ground truth: the tables mark them.")
    caption += captions.data_changes(comparison, comparison.scores)
    return _laid_out(figure), " ".join([*caption, *captions.cautions(comparison.summary)])


def _target_panels(comparison: Comparison) -> tuple[Figure, list[str]] | None:
    """Draw swept settings, or else models, along x. Return None if their names would not fit."""
    columns, swept = grid_layout(comparison)
    scores = comparison.scores.assign(column=comparison.scores["label"].map(columns))
    scores["x"] = [*map(tuple, scores[swept or ["column"]].to_numpy())]
    ticks = list(in_print_order(comparison, scores)["x"].unique())
    printed = column_names(comparison, columns, swept)
    if swept:
        ticks.sort(key=lambda tick: [*map(natural, tick)])
        names = [", ".join(map(printed_value, swept, tick)) for tick in ticks]
    else:
        names = [printed[model] for (model,) in ticks]
    names = [fill(name, 16) for name in names]
    x_label = ", ".join(map(printed_key, swept))
    targets, models = list(scores["target"].unique()), list(printed)
    width = len(names) * (1 + max(len(line) for name in names for line in name.split("\n")))
    crowded = width > _NARROW or len(x_label) > _NARROW
    if (
        max(width, len(x_label)) > _WIDE
        or max(name.count("\n") for name in names) > 3
        or len(models) > _MAX_LINES
        or len(targets) > (3 if crowded else _MAX_PANELS)
    ):
        return None
    best = comparison.summary.query("best")["label"]
    n_columns = 1 if crowded else min(len(targets), 3)
    figure, axes = panels(
        -(-len(targets) // n_columns), n_columns, 1.8 if crowded else 2.8, sharey=True
    )
    for ax in axes.flat[len(targets) :]:
        ax.remove()
    handles, has_template = {}, False
    for ax, target in zip(axes.flat, targets, strict=False):
        rows = scores[scores["target"] == target]
        for i, model in enumerate(models):
            points = rows[rows["column"] == model].groupby(["x", "subject"])["test"].mean()
            means = points.groupby("x").mean()
            shift = 0.5 * (i - (len(models) - 1) / 2) / len(models) if swept else 0
            x = [ticks.index(tick) + shift for tick, _ in points.index]
            ax.plot(x, points, "o", color=f"C{i}", ms=3.5, alpha=0.45, mew=0)
            (handles[model],) = ax.plot(
                np.arange(len(ticks)) + shift,
                [means.get(tick, np.nan) for tick in ticks],
                "D-" if swept == [LAG] else "D",
                color=f"C{i}",
                ms=5,
            )
            for tick in rows.loc[
                (rows["column"] == model) & rows["label"].isin(best), "x"
            ].unique():
                _ring(ax, ticks.index(tick) + shift, means[tick])
        if shows_template(comparison, rows):
            template = rows.groupby("x")["template_r"].mean()
            levels = [template.get(tick, np.nan) for tick in ticks]
            edges = np.arange(len(ticks) + 1) - 0.5
            ax.stairs(levels, edges, baseline=None, color="#666666", ls="--")
            has_template = True
        ax.set(title=target, xlabel=x_label, xlim=(-0.5, len(ticks) - 0.5))
        ax.set_xticks(range(len(ticks)), names)
        ax.grid(axis="y", color="#e8ebee")
    for ax in axes[:, 0]:
        ax.set_ylabel(_y_label(comparison))
    if swept:
        _legend(figure, handles.values(), [printed[model] for model in models], n_characters=120)
    template_line = "The dashed line is the r of the mean trajectory, which uses no EEG."
    return figure, [_DOTS, *([template_line] if has_template else [])]


def _ranking_panels(
    comparison: Comparison, rankings: list[pd.DataFrame]
) -> tuple[Figure, list[str]]:
    """Draw a row for each of the best settings, in a panel for each study."""
    n_rows = max(_MAX_ROWS // len(rankings), 4)
    parts = [shortlist(comparison, ranking, n_rows) for ranking in rankings]
    names = [[fill(printed_label(comparison, text), 72) for text in p["label"]] for p in parts]
    heights = [len(part) * (0.1 + 0.15 * max(n.count("\n") + 1 for n in part)) for part in names]
    figure = Figure((WIDTH, sum(heights) + 0.9 * len(parts) + 0.3))
    axes = figure.subplots(len(parts), squeeze=False, height_ratios=heights)
    models = list(families(comparison, in_print_order(comparison, comparison.overall)).unique())
    for ax, part, part_names in zip(axes.flat, parts, names, strict=True):
        by_subject = comparison.people.merge(part[["label", "target"]])
        for y, row in enumerate(part.itertuples()):
            colour = f"C{models.index(comparison.labels[row.label].family)}"
            points = by_subject.loc[by_subject["label"] == row.label, "mean"]
            ax.plot(points, [y] * len(points), "o", color=colour, ms=3.5, alpha=0.45, mew=0)
            ax.plot(row.mean, y, "D", color=colour, ms=5)
            if row.best:
                _ring(ax, row.mean, y)
        ax.set_yticks(range(len(part)), part_names)
        ax.set(xlabel=_y_label(comparison), ylim=(len(part) - 0.5, -0.5))
        ax.set_title(shorten(study_name(comparison, part), 60, placeholder=" ..."))
        ax.grid(color="#e8ebee")
    sentences = [_DOTS, "Settings are in order of validation score, with a colour for each model."]
    return figure, [*sentences, *left_out(pd.concat(parts), comparison.overall)]


def _ring(ax: Axes, x: float, y: float) -> None:
    ax.plot(x, y, "o", ms=12, mfc="none", color="#222222", zorder=3)


def learning_curve(comparison: Comparison) -> pd.DataFrame:
    """Return ``overall`` with each row's ``line`` and ``minutes``, or nothing if not swept.

    All the data counts as infinite ``minutes``, and a pretrained model as 0.
    """
    curve = comparison.overall
    if MINUTES not in curve or (curve[MINUTES] == "null").all():
        return pd.DataFrame()
    lines = curve["label"].map(lambda text: comparison.labels[text].text(without=[MINUTES]))
    minutes = curve[MINUTES].replace("null", "inf").astype(float)
    is_pretrained = [comparison.labels[text].origin is Origin.PRETRAINED for text in curve["label"]]
    curve = curve.assign(line=lines, minutes=minutes.mask(is_pretrained, 0))
    is_swept = curve.groupby("line")["minutes"].nunique().max() > 1
    return curve if is_swept else pd.DataFrame()


def learning_figure(
    comparison: Comparison, rankings: list[pd.DataFrame], curve: pd.DataFrame
) -> tuple[Figure, str]:
    """Draw a panel for each of the paper's tables that has a curve, and its caption."""
    parts = [curve.loc[ranking.index] for ranking in rankings]
    parts = [part for part in parts if (part[MINUTES] != "null").any()]
    every = pd.concat(parts)
    # Lines with several points come before those that were trained on all the data only.
    parts = [part.sort_values(MINUTES, key=lambda m: m == "null", kind="stable") for part in parts]
    best = [shortlist(comparison, part.drop_duplicates("line"), _MAX_LINES) for part in parts]
    parts = [part[part["line"].isin(pd.concat(best)["line"])].sort_index() for part in parts]
    shown = in_print_order(comparison, pd.concat(parts))
    names = {
        row.line: printed_label(comparison, row.label, [MINUTES]) for row in shown.itertuples()
    }
    lines = list(names)
    figure = Figure((5.5, 0.3 + 0.18 * len(lines) + 3.2 * len(parts)))
    handles: dict[str, Any] = {}
    for ax, part in zip(figure.subplots(len(parts), squeeze=False).flat, parts, strict=True):
        handles |= _draw_curves(ax, part, lines)
        ax.set_ylabel(_y_label(comparison))
        ax.set_title(study_name(comparison, part))
    _legend(figure, [handles[line] for line in lines], [*names.values()], n_characters=66)
    sentences = [
        "Learning curve.",
        captions.measured(comparison, shown),
        captions.seeds(shown["n_seeds"]),
        f"Points are means, and bars show ± the {captions.spread(comparison)}.",
        *captions.models(comparison, shown),
        *left_out(shown, every),
    ]
    if np.isinf(shown["minutes"]).any():
        sentences.append('The points at "all" used all the training data, and are not to scale.')
    if (shown["minutes"] == 0).any():
        sentences.append("A dashed line is a pretrained model.")
    scores = comparison.scores
    sentences += captions.data_changes(comparison, scores[scores["label"].isin(shown["label"])])
    return _laid_out(figure), " ".join([*sentences, *captions.cautions(shown)])


def _draw_curves(ax: Axes, curve: pd.DataFrame, lines: Sequence[str]) -> dict[str, Any]:
    ticks = sorted(set(curve["minutes"]) - {0, np.inf})
    positions = dict(zip(ticks, np.log(ticks), strict=True))
    span = np.log(ticks[-1] / ticks[0]) or 1
    if np.isinf(curve["minutes"]).any():
        positions[np.inf] = np.log(ticks[-1]) + 0.35 * span
    handles: dict[str, Any] = {}
    for line, rows in curve.sort_values("minutes").groupby("line"):
        i = lines.index(line)
        colour = f"C{i}"
        if rows["minutes"].iloc[0] == 0:
            handles[line] = ax.axhline(rows["mean"].iloc[0], color=colour, ls="--", lw=1)
            continue
        x = rows["minutes"].map(positions) + 0.015 * span * (i - (len(lines) - 1) / 2)
        is_finite = np.isfinite(rows["minutes"])
        ax.plot(x, rows["mean"], ":", color=colour, lw=1)
        ax.plot(x[is_finite], rows["mean"][is_finite], color=colour)
        marker = _MARKERS[i % len(_MARKERS)]  # for greyscale print
        handles[line] = ax.errorbar(
            x, rows["mean"], rows["spread"], fmt=marker, color=colour, ms=4.5, elinewidth=0.8
        )
    ax.set_xticks([*positions.values()], [f"{m:g}".replace("inf", "all") for m in positions])
    ax.set_xlabel("Minutes of training data (log scale)")
    ax.grid(axis="y", color="#e8ebee")
    return handles


def _laid_out(figure: Figure) -> Figure:
    """Lay the figure out once for all formats, leaving a strip for the "simulated data" mark."""
    strip = 0.18 / figure.get_figheight()
    ConstrainedLayoutEngine(rect=(0, strip, 1, 1 - strip)).execute(figure)
    return figure


def _legend(
    figure: Figure, handles: Iterable[Artist], names: Sequence[str], n_characters: int
) -> None:
    """Put the models' legend above the panels, in as many columns as fit ``n_characters``."""
    names = [fill(name, n_characters) for name in names]
    n_columns = max(n_characters // (max(map(len, names)) + 8), 1)
    figure.legend(handles, names, loc="outside upper center", ncols=n_columns)


def _y_label(comparison: Comparison) -> str:
    spelled = {"r2": "R²", "rmse": "RMSE", "rmse_rest": "RMSE at rest"}
    return f"Test {spelled.get(comparison.metric, comparison.metric.replace('_', ' '))}"
