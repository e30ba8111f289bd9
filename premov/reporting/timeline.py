"""The figure of the EEG, the targets, the trials and all that is excluded, on one time axis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from premov.reporting.page import CHANCE, DECODED, MEASURED

CAPTION = (
    "The recordings end to end. Each trace is drawn to its own scale, and cut off where it leaves "
    "its row. At most twelve good channels are shown. Orange marks what is left out: a "
    "stretch of EEG, a stretch with no target, or a whole channel or trial."
)
_LEFT_OUT, _TRIAL = "#d55e00", "#009e73"
_MAX_NAMES = 12  # of recordings, above the axis


def timeline_figure(timeline: pd.DataFrame) -> Figure:
    """Draw one subject's rows of the table that `premov.preprocessing.timeline` makes."""
    timeline, starts_s = _end_to_end(timeline)
    traces = timeline[timeline["kind"].isin(["eeg", "left out channel", "target"])]
    rows = dict(list(traces.groupby(["kind", "name"], sort=False)))
    order = sorted(rows, key=lambda key: key[0] == "target")
    height = 0.24 * (len(order) + 1) + 1.3
    figure = Figure((10, height))
    figure.subplots_adjust(0.13, 0.5 / height, 0.99, 1 - 0.7 / height)
    ax = figure.subplots()
    colours = {"eeg": MEASURED, "left out channel": _LEFT_OUT, "target": DECODED}
    for row, key in enumerate(order):
        _draw_trace(ax, rows[key], -row, colours[key[0]])

    def bars(kind: str, bottom: float, size: float, colour: str, alpha: float) -> None:
        intervals = timeline[timeline["kind"] == kind]
        spans = list(
            zip(intervals["start_s"], intervals["stop_s"] - intervals["start_s"], strict=True)
        )
        # The edge keeps a short stretch visible in a long recording.
        ax.broken_barh(spans, (bottom, size), color=colour, alpha=alpha, lw=0.3)

    bars("trial", -len(order) - 0.25, 0.5, _TRIAL, 0.8)
    bars("left out trial", -len(order) - 0.25, 0.5, _LEFT_OUT, 0.8)
    bars("left out", -len(order) - 0.5, len(order) + 1, _LEFT_OUT, 0.25)
    n_targets = sum(kind == "target" for kind, _ in order)
    bars("no target", -len(order) + 0.5, n_targets, _LEFT_OUT, 0.25)
    ax.set_yticks(-np.arange(len(order) + 1), [*(name[:18] for _, name in order), "trials"])
    ax.set(xlabel="Time (s)", xlim=(0, timeline["stop_s"].max()), ylim=(-len(order) - 0.5, 0.5))
    if len(starts_s) <= _MAX_NAMES:
        ax.vlines(starts_s.iloc[1:], *ax.get_ylim(), color=CHANCE, lw=0.8)
        n_characters = 110 // len(starts_s)
        for name, start_s in starts_s.items():
            ax.text(start_s, 0.6, f" {name[-n_characters:]}", fontsize=8, va="bottom")
    legend = {"EEG": MEASURED, "target": DECODED, "trial": _TRIAL, "left out": _LEFT_OUT}
    handles = [Patch(color=colour, label=label) for label, colour in legend.items()]
    figure.legend(handles=handles, loc="upper center", ncols=len(legend))
    return figure


def _end_to_end(timeline: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Put the recordings end to end on one time axis, and return where each starts."""
    recordings = timeline[timeline["kind"] == "recording"].groupby("recording", sort=False)
    first_s, last_s = recordings["start_s"].min(), recordings["stop_s"].max()
    starts_s = (last_s - first_s).cumsum().shift(fill_value=0)
    shift_s = timeline["recording"].map(starts_s - first_s)
    moved = {column: timeline[column] + shift_s for column in ("start_s", "stop_s")}
    return timeline.assign(**moved), starts_s


def _draw_trace(ax: Axes, bins: pd.DataFrame, centre: float, colour: str) -> None:
    """Draw each bin's range, scaled to the typical bins so that an electrode pop stands out."""
    low, high = bins["low"].to_numpy(float), bins["high"].to_numpy(float)
    if bins["kind"].iloc[0] == "eeg":  # an electrode's offset differs from one run to the next
        offset = bins.groupby("recording")["low"].transform("median").to_numpy(float)
        low, high = low - offset, high - offset
    if not np.isfinite(low).any():
        return
    bottom, top = np.nanpercentile(low, 5), np.nanpercentile(high, 95)
    low, high = ((v - (bottom + top) / 2) / (top - bottom or 1) * 0.65 for v in (low, high))
    time_s = (bins["start_s"] + bins["stop_s"]) / 2
    edges = (centre + values.clip(-0.5, 0.5) for values in (low, high))
    ax.fill_between(time_s, *edges, color=colour, lw=0.4)
