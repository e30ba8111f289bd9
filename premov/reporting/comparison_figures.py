"""A comparison's figures: the scores by model and target, and the learning curve."""

from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.labels import PRETRAINED
from premov.evaluation.across_runs.run_settings import MINUTES, natural
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_paper import studies, study_name
from premov.reporting.comparison_tables import grid_layout, has_truths, shows_template
from premov.reporting.run_figures import panels

_MARKERS = "Dos^vP"


def scores_figure(comparison: Comparison) -> tuple[Figure, str]:
    """A panel per target, and the caption. Along x are the swept settings, or else the models."""
    columns, swept = grid_layout(comparison)
    scores = comparison.scores.assign(column=comparison.scores["label"].map(columns))
    scores["x"] = [*map(tuple, scores[swept or ["column"]].to_numpy())]
    ticks = list(scores["x"].unique())
    ticks = sorted(ticks, key=lambda tick: [*map(natural, tick)]) if swept else ticks
    names = [fill(", ".join(tick), 16, max_lines=4, placeholder="...") for tick in ticks]
    targets, models = list(scores["target"].unique()), list(scores["column"].unique())
    crowded = len(names) * max(len(line) for name in names for line in name.split("\n")) > 36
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
                "D-" if swept == ["window.lag_ms"] else "D",
                color=f"C{i}",
                ms=5,
            )
        if shows_template(comparison, rows):
            template = rows.groupby("x")["template_r"].mean()
            levels = [template.get(tick, np.nan) for tick in ticks]
            edges = np.arange(len(ticks) + 1) - 0.5
            ax.stairs(levels, edges, baseline=None, color="#666666", ls="--")
            has_template = True
        ax.set(title=target, xlabel=", ".join(swept), xlim=(-0.5, len(ticks) - 0.5))
        ax.set_xticks(range(len(ticks)), names, rotation=90 if len(ticks) > 10 and crowded else 0)
        ax.grid(axis="y", color="#e8ebee")
    for ax in axes[:, 0]:
        ax.set_ylabel(f"Test {comparison.metric}")
    if swept:
        _legend(figure, handles.values(), models, n_characters=120)
    caption = [
        captions.measured(comparison, comparison.summary),
        captions.seeds(comparison.people["n_seeds"]),
        "A dot is a person, and a diamond their mean.",
    ]
    if has_template:
        caption.append("The dashed line is the r of the average movement, which uses no EEG.")
    if has_truths(comparison):
        figure.supxlabel(captions.OTHER_TRUTHS, fontsize=8)  # as the figure may travel alone
        caption.append("Not all were scored on the same truth: the tables mark them.")
    return _laid_out(figure), " ".join([*caption, *captions.cautions(comparison.summary)])


def learning_curve(comparison: Comparison) -> pd.DataFrame:
    """The rows of ``overall``, each with its ``line`` and its ``minutes``, or none if not swept.

    All the data counts as infinite ``minutes``, and a pretrained model has learned from 0.
    """
    curve = comparison.overall
    if MINUTES not in curve or (curve[MINUTES] == "null").all():
        return pd.DataFrame()
    lines = curve["label"].map(lambda text: comparison.labels[text].text(without=[MINUTES]))
    minutes = curve[MINUTES].replace("null", "inf").astype(float)
    curve = curve.assign(line=lines, minutes=minutes.mask(lines.str.startswith(PRETRAINED), 0))
    is_swept = curve.groupby("line")["minutes"].nunique().max() > 1
    return curve if is_swept else pd.DataFrame()


def learning_figure(comparison: Comparison, curve: pd.DataFrame) -> tuple[Figure, str]:
    """A panel for each of the paper's tables that has a curve, and the caption."""
    parts = [curve.loc[study.index] for study in studies(comparison)]
    parts = [part for part in parts if (part[MINUTES] != "null").any()]
    shown = pd.concat(parts)
    lines = list(shown["line"].unique())
    figure = Figure((5.5, 0.6 + 3.2 * len(parts)))
    handles: dict[str, Any] = {}
    for ax, part in zip(figure.subplots(len(parts), squeeze=False).flat, parts, strict=True):
        handles |= _draw_curves(ax, part, lines)
        ax.set_ylabel(f"Test {comparison.metric}")
        ax.set_title(study_name(comparison, part))
    _legend(figure, [handles[line] for line in lines], lines, n_characters=66)
    sentences = [
        "Learning curve.",
        captions.measured(comparison, shown),
        captions.seeds(shown["n_seeds"]),
        f"Points are means, and bars show ± the {captions.spread(comparison)}.",
        *captions.models(comparison, shown),
    ]
    if np.isinf(shown["minutes"]).any():
        sentences.append('The points at "all" used all the training data, and are not to scale.')
    if (shown["minutes"] == 0).any():
        sentences.append("A dashed line is a pretrained model.")
    return _laid_out(figure), " ".join([*sentences, *captions.cautions(shown)])


def _draw_curves(ax: Axes, curve: pd.DataFrame, lines: Sequence[str]) -> dict[str, Any]:
    ticks = sorted(set(curve["minutes"]) - {0, np.inf})
    places = dict(zip(ticks, np.log(ticks), strict=True))
    span = np.log(ticks[-1] / ticks[0]) or 1
    if np.isinf(curve["minutes"]).any():
        places[np.inf] = np.log(ticks[-1]) + 0.35 * span
    handles: dict[str, Any] = {}
    for line, rows in curve.sort_values("minutes").groupby("line"):
        i = lines.index(line)
        colour = f"C{i}"
        if rows["minutes"].iloc[0] == 0:
            handles[line] = ax.axhline(rows["mean"].iloc[0], color=colour, ls="--", lw=1)
            continue
        x = rows["minutes"].map(places) + 0.015 * span * (i - (len(lines) - 1) / 2)
        known = np.isfinite(rows["minutes"])
        ax.plot(x, rows["mean"], ":", color=colour, lw=1)
        ax.plot(x[known], rows["mean"][known], color=colour)
        marker = _MARKERS[i % len(_MARKERS)]  # for a print in grey
        handles[line] = ax.errorbar(
            x, rows["mean"], rows["spread"], fmt=marker, color=colour, ms=4.5, elinewidth=0.8
        )
    ax.set_xticks([*places.values()], [f"{m:g}".replace("inf", "all") for m in places])
    ax.set_xlabel("Minutes of training data (log scale)")
    ax.grid(axis="y", color="#e8ebee")
    return handles


def _laid_out(figure: Figure) -> Figure:
    """Laid out once, and not again for each format, above a strip for the mark of simulation."""
    ConstrainedLayoutEngine(rect=(0, 0.02, 1, 0.98)).execute(figure)
    return figure


def _legend(
    figure: Figure, handles: Iterable[Artist], names: Sequence[str], n_characters: int
) -> None:
    """Above the panels, in as many columns as fit a line of ``n_characters``."""
    n_columns = max(n_characters // (max(map(len, names)) + 8), 1)
    figure.legend(handles, names, loc="outside upper center", ncols=n_columns)
