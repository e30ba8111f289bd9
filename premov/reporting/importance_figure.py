"""Rows of ``importance.csv`` as a scalp map, a band profile and a lag profile for each target."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from premov.reporting.importance_tables import clear_items, is_explained, over_subjects
from premov.reporting.page import CHANCE, DECODED, MEASURED
from premov.reporting.run_figures import panel_grid, panels
from premov.reporting.scalp import scalp_map

_WHAT = "is replaced by the same EEG from another time"
_LIMIT = "This shows what the decoder uses, which need not be where the signal comes from."
IMPORTANCE_CAPTION = (
    f"How far r falls when one channel, band or range of lags {_WHAT}, with 95% intervals. The "
    f"clearest channels are named, and a grey bar may be chance. {_LIMIT}"
)
GROUP_CAPTION = f"The mean of the subjects, with intervals across them. {IMPORTANCE_CAPTION}"
MAP_CAPTION = (
    f"How far r falls when one channel {_WHAT}, in a minute of test data. The clearest channels "
    f"are named. {_LIMIT} premov explain uses more data, and adds bands and lags."
)
_MOST_BARS = 12  # for channels whose places are unknown
_LEAST_TOP = 0.05  # of each scale, so that noise is not drawn as strong as signal


def importance_figure(importance: pd.DataFrame, most_targets: int) -> Figure:
    """For one subject, or for the mean of several."""
    targets = dict(list(over_subjects(importance).groupby("target", sort=False))[:most_targets])
    if not is_explained(importance):
        figure, maps = panel_grid(len(targets), 1.8, gap=0.55)
        for ax, (target, rows) in zip(maps, targets.items(), strict=True):
            _map(ax, rows, target)
        return figure
    figure, axes = panels(len(targets), 3, 1.9, gap=1.2)
    figure.subplots_adjust(left=0.1, bottom=0.95 / figure.get_figheight(), wspace=0.4)
    for (scalp, bands, lags), (target, rows) in zip(axes, targets.items(), strict=True):
        _map(scalp, rows[rows["kind"] == "channel"], f"{target}: channels")
        _profile(bands, rows[rows["kind"] == "band"], f"{target}: bands", "Frequency (Hz)")
        _profile(lags, rows[rows["kind"] == "lag"], f"{target}: lags", "Time before the hand (ms)")
    return figure


def _map(ax: Axes, rows: pd.DataFrame, title: str) -> None:
    drops = rows.set_index("item")["r_drop"].fillna(0)
    limits, named = (0, max(drops.max(), _LEAST_TOP)), set(clear_items(rows, 4)["item"])
    if image := scalp_map(ax, drops, limits, "Reds", named):
        ax.figure.colorbar(image, ax=ax, shrink=0.8)
    else:
        top = rows.nlargest(_MOST_BARS, "r_drop")
        at, names = np.arange(len(top)), [name[-14:] for name in top["item"]]
        ax.barh(at, top["r_drop"], color=np.where(top["is_clear"], DECODED, CHANCE))
        ax.hlines(at, top["ci_low"], top["ci_high"], color=MEASURED, lw=1)
        ax.set_yticks(at, names, fontsize=7)
        ax.set(
            xlabel="Fall in r", ylim=(len(top), -1), xlim=(None, max(ax.get_xlim()[1], limits[1]))
        )
    ax.set_title(title)


def _profile(ax: Axes, rows: pd.DataFrame, title: str, label: str) -> None:
    at, drops = np.arange(len(rows)), rows["r_drop"].to_numpy()
    ax.bar(at, drops, color=np.where(rows["is_clear"], DECODED, CHANCE))
    ax.vlines(at, rows["ci_low"], rows["ci_high"], color=MEASURED, lw=1)
    ax.axhline(0, color=MEASURED, lw=0.6)
    ax.set_xticks(at, rows["item"], rotation=40, ha="right", rotation_mode="anchor")
    ax.set(title=title, xlabel=label, ylabel="Fall in r")
    ax.set_ylim(top=max(ax.get_ylim()[1], _LEAST_TOP))
