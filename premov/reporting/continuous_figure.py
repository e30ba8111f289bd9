"""A continuous minute of test data with its rests, as a device would have been driven."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from premov.recording import true_runs
from premov.reporting.page import DECODED, MEASURED
from premov.reporting.run_figures import panels
from premov.reporting.tested_time import longest_stretch

_SHOWN_S = 60
_REST, _MOVING, _FAULT = "#e1e5ea", "#009e73", "#d55e00"
_MISTAKES = {"false_start": ("false start", "v"), "missed": ("missed movement", "X")}
Spans = list[tuple[float, float]]  # each one's start and duration, in seconds


def continuous_figure(
    predictions: pd.DataFrame, events: pd.DataFrame, labels: Mapping[str, str], sfreq: float
) -> tuple[Figure, str]:
    """The figure and its caption, from one subject's rows. Only a device has ``events``."""
    stretch = longest_stretch(predictions, sfreq)
    recording, fold, start_s = stretch[["recording", "fold", "time_s"]].iloc[0]
    samples = np.round((stretch["time_s"].to_numpy() - start_s) * sfreq).astype(int)
    n_shown = min(samples[-1] + 1, round(_SHOWN_S * sfreq))
    # A skipped sample becomes a row of NaN, so that no line is drawn across it.
    rows = stretch.set_axis(samples).loc[lambda table: ~table.index.duplicated()]
    rows, time_s = rows.reindex(range(n_shown)), start_s + np.arange(n_shown) / sfreq

    def spans(flag: str) -> Spans:
        runs = true_runs(rows.reindex(columns=[flag])[flag].eq(True).to_numpy())
        return [(time_s[start], (stop - start) / sfreq) for start, stop in runs]

    figure, axes = panels(len(labels) + (not events.empty), 1, 1.15, gap=0.15, sharex=True)
    figure.subplots_adjust(left=0.11)
    rests = spans("at_rest")
    for ax in axes.flat:
        ax.broken_barh(rests, (0, 1), transform=ax.get_xaxis_transform(), color=_REST, lw=0)
    for ax, (target, label) in zip(axes.flat, labels.items(), strict=False):
        ax.plot(time_s, rows[target], color=MEASURED, lw=1.3, label="measured")
        ax.plot(time_s, rows[f"{target}_pred"], color=DECODED, lw=1.1, label="decoded")
        ax.set_ylabel(label)
    handles = [*axes[0, 0].lines, *([Patch(color=_REST, label="hand at rest")] if rests else [])]

    caption = f"The first minute of the longest continuous stretch of test data, in {recording}."
    if n_shown < round(_SHOWN_S * sfreq):
        caption = (
            "The test data hold no continuous minute, so this is their longest continuous "
            f"stretch: {n_shown / sfreq:.1f} s of {recording}."
        )
    caption += " It was picked by its length alone, not by how well it was decoded."
    caption += " Grey marks where the hand rests." if rests else " It holds no rest."
    if rows["time_s"].isna().any():
        caption += " A gap is where the hand was not measured, or the EEG was left out."
    if not events.empty:
        own = events[(events["recording"] == recording) & (events["fold"] == fold)]
        own = own[(own["time_s"] <= time_s[-1]) & (own["time_s"] + own["duration_s"] > start_s)]
        _flags(axes[-1, 0], spans("moving"), own)
        handles += axes[-1, 0].lines
        caption += (
            " Green: the decoder says that the hand is moving. Orange: the EEG is not valid, so "
            "the output does not follow it."
        )
        in_fold = predictions[predictions["fold"] == fold]
        if (in_fold["moving"] == in_fold["valid"]).all():
            caption += " This decoder never said that the hand rests, so green is no detection."
            axes[-1, 0].set_yticks([0, 1], ["EEG not valid", '"moving": on\nwhenever valid'])
    axes[-1, 0].set(xlabel="Time in the recording (s)", xlim=(start_s, start_s + n_shown / sfreq))
    axes[-1, 0].locator_params(axis="x", nbins=8)
    figure.legend(handles=handles, loc="upper center", ncols=len(handles))
    return figure, caption


def _flags(ax: Axes, moving: Spans, events: pd.DataFrame) -> None:
    """A row for each of the two flags, with the detector's mistakes marked above them."""
    faults = events[events["event"] == "not_valid"]
    not_valid = list(zip(faults["time_s"], faults["duration_s"], strict=True))
    for row, (bars, colour) in enumerate(((not_valid, _FAULT), (moving, _MOVING))):
        ax.broken_barh(bars, (row - 0.3, 0.6), color=colour, lw=0.4)  # a short one keeps its edge
    for event, (label, marker) in _MISTAKES.items():
        if len(times_s := events.loc[events["event"] == event, "time_s"]):
            ax.plot(times_s, np.full(len(times_s), 1.65), marker, color=MEASURED, label=label)
    ax.set_yticks([0, 1], ["EEG not valid", 'says "moving"'])
    ax.set_ylim(-0.6, 2)
