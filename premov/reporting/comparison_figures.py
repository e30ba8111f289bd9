"""A comparison's figures: the scores of each model or setting, and the learning curve."""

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
from premov.evaluation.across_runs.run_settings import MINUTES, Origin, natural
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_paper import studies, study_name
from premov.reporting.comparison_tables import (
    grid_layout,
    has_truths,
    shows_template,
)
from premov.reporting.run_figures import panels

_MARKERS = "Dos^vP"
# Figures go into papers, so they use published names. Tables keep those that --baseline takes.
_MODEL_NAMES = {
    "mlr": "mLR",
    "mlr_gradient": "mLR (gradient descent)",
    "pls": "PLS",
    "premovnet_mlp": "PreMovNet-I",
    "premovnet_cnn_lstm": "PreMovNet-II",
}
_AXIS_LABELS = {
    "window.lag_ms": "Lag (ms)",
    "window.gap_ms": "Gap (ms)",
    MINUTES: "Training data (min)",
}


def scores_figure(comparison: Comparison) -> tuple[Figure, str]:
    """Draw a panel per target, with swept settings or else models along x, and its caption."""
    columns, swept = grid_layout(comparison)
    scores = comparison.scores.assign(column=comparison.scores["label"].map(columns))
    scores["x"] = [*map(tuple, scores[swept or ["column"]].to_numpy())]
    ticks = list(scores["x"].unique())
    if swept:
        ticks.sort(key=lambda tick: [*map(natural, tick)])
        names = [", ".join(tick) for tick in ticks]
    else:
        names = [_published_name(model) for (model,) in ticks]
    names = [fill(name, 16, max_lines=4, placeholder="...") for name in names]
    x_label = ", ".join(_AXIS_LABELS.get(key, key) for key in swept)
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
        ax.set(title=target, xlabel=x_label, xlim=(-0.5, len(ticks) - 0.5))
        ax.set_xticks(range(len(ticks)), names, rotation=90 if len(ticks) > 10 and crowded else 0)
        ax.grid(axis="y", color="#e8ebee")
    for ax in axes[:, 0]:
        ax.set_ylabel(_y_label(comparison))
    if swept:
        _legend(figure, handles.values(), models, n_characters=120)
    caption = [
        captions.measured(comparison, comparison.summary),
        captions.seeds(comparison.people["n_seeds"]),
        "A dot is a subject, and a diamond their mean.",
    ]
    if has_template:
        caption.append("The dashed line is the r of the mean trajectory, which uses no EEG.")
    if has_truths(comparison):
        figure.supxlabel(captions.DIFFERENT_TRUTH, fontsize=8)  # it may be shared without a caption
        caption.append("Not all were scored on the same ground truth: the tables mark them.")
    caption += captions.data_changes(comparison.scores)
    return _laid_out(figure), " ".join([*caption, *captions.cautions(comparison.summary)])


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


def learning_figure(comparison: Comparison, curve: pd.DataFrame) -> tuple[Figure, str]:
    """Draw a panel for each of the paper's tables that has a curve, and its caption."""
    parts = [curve.loc[study.index] for study in studies(comparison)]
    parts = [part for part in parts if (part[MINUTES] != "null").any()]
    shown = pd.concat(parts)
    lines = list(shown["line"].unique())
    figure = Figure((5.5, 0.6 + 3.2 * len(parts)))
    handles: dict[str, Any] = {}
    for ax, part in zip(figure.subplots(len(parts), squeeze=False).flat, parts, strict=True):
        handles |= _draw_curves(ax, part, lines)
        ax.set_ylabel(_y_label(comparison))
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
    scores = comparison.scores
    sentences += captions.data_changes(scores[scores["label"].isin(shown["label"])])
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
    ConstrainedLayoutEngine(rect=(0, 0.02, 1, 0.98)).execute(figure)
    return figure


def _legend(
    figure: Figure, handles: Iterable[Artist], names: Sequence[str], n_characters: int
) -> None:
    """Put the models' legend above the panels, in as many columns as fit ``n_characters``."""
    names = [_published_name(name) for name in names]
    n_columns = max(n_characters // (max(map(len, names)) + 8), 1)
    figure.legend(handles, names, loc="outside upper center", ncols=n_columns)


def _published_name(label: str) -> str:
    """Respell the model in a label, as in ``adapted PreMovNet-II, 150 ms window``."""
    family, comma, settings = label.partition(", ")
    origin, space, model = family.rpartition(" ")
    return origin + space + _MODEL_NAMES.get(model, model) + comma + settings


def _y_label(comparison: Comparison) -> str:
    spelled = {"r2": "R²", "rmse": "RMSE", "rmse_rest": "RMSE at rest"}
    return f"Test {spelled.get(comparison.metric, comparison.metric.replace('_', ' '))}"
