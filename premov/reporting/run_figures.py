"""A run's figures, drawn from its tables: trajectories, null distributions and scalp maps.

Most take one subject's rows. Margins are set by hand, in inches, since an automatic layout would
draw each figure twice.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import cast

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from premov.channels import MONTAGE, canonical
from premov.evaluation.decoded import pad
from premov.recording import true_spans
from premov.reporting.importance_tables import clear_items, is_explained, over_subjects
from premov.reporting.page import CHANCE, DECODED, MEASURED
from premov.reporting.text_tables import p_value

WIDTH = 10
_MAX_COLUMNS = 600  # of a trial-by-time image

_MIN_TOPOMAP_CHANNELS = 8

_SHOWN_S = 60  # of continuous output
_MAX_DROPOUT_S = 1.0  # the longest tracking gap between two trials that counts as continuous
_REST, _MOVING, _FAULT = "#e1e5ea", "#009e73", "#d55e00"
_DETECTION_ERRORS = {"false_start": ("false start", "v"), "missed": ("missed movement", "X")}
Spans = list[tuple[float, float]]  # each span's start and duration, in seconds

_REPLACED = "is replaced by a time-shifted copy"
_CAVEAT = "This shows what the decoder uses, which need not be where the signal comes from."
IMPORTANCE_CAPTION = (
    f"The drop in r when one channel, band or range of lags {_REPLACED}, with 95% intervals. The "
    f"top channels are labelled, and grey bars are not significant. {_CAVEAT}"
)
GROUP_CAPTION = f"The mean of the subjects, with intervals across them. {IMPORTANCE_CAPTION}"
MAP_CAPTION = (
    f"The drop in r when one channel {_REPLACED}, in a minute of test data. The top channels "
    f"are labelled. {_CAVEAT} premov explain uses more data, and adds bands and lags."
)
_MAX_BARS = 12  # for channels whose positions are unknown
_MIN_AXIS_LIMIT = 0.05  # the lowest upper limit of an axis, so that noise does not look like signal


def panels(
    n_rows: int, n_columns: int, row_height: float, gap: float = 0.7, **shared: bool | str
) -> tuple[Figure, np.ndarray]:
    """Create a page-wide figure and its axes [rows, columns], with ``gap`` inches between rows."""
    height = n_rows * row_height + (n_rows - 1) * gap + 1
    figure = Figure((WIDTH, height))
    figure.subplots_adjust(0.08, 0.55 / height, 0.98, 1 - 0.45 / height, 0.25, gap / row_height)
    axes = figure.subplots(n_rows, n_columns, squeeze=False, **shared)  # type: ignore[call-overload]
    for ax in axes.flat:
        ax.locator_params(nbins=4)
    return figure, axes


def panel_grid(n_panels: int, row_height: float, gap: float) -> tuple[Figure, list[Axes]]:
    """Create a figure with ``n_panels`` axes, up to four in a row."""
    n_rows = -(-n_panels // 4)
    figure, axes = panels(n_rows, -(-n_panels // n_rows), row_height, gap)
    for ax in axes.flat[n_panels:]:
        ax.remove()
    return figure, list(axes.flat[:n_panels])


def split_trials(predictions: pd.DataFrame) -> list[pd.DataFrame]:
    """Split predictions into distinct trials, with NaN at the samples that the table skips."""
    trials = {}
    for (recording, number, _), rows in predictions.groupby(
        ["recording", "trial", "fold"], sort=False
    ):
        if (recording, number) not in trials:
            time_s = rows["time_s"].to_numpy() - rows["time_s"].iloc[0]
            step = np.median(np.diff(time_s)) if len(rows) > 1 else 1
            samples = np.round(time_s / step).astype(int)
            trials[recording, number] = rows.set_axis(samples).reindex(range(samples[-1] + 1))
    return list(trials.values())


def examples(trials: list[pd.DataFrame], count: int) -> list[pd.DataFrame]:
    """Pick evenly spaced trials, so that they are not chosen for how well they were decoded."""
    return [trials[i] for i in np.unique(np.linspace(0, len(trials) - 1, count).astype(int))]


def trajectories(trials: list[pd.DataFrame], labels: Mapping[str, str], sfreq: float) -> Figure:
    """Draw trials end to end, a panel per target. ``labels`` maps targets to axis labels."""
    figure, axes = panels(len(labels), 1, 1.15, gap=0.15, sharex=True)
    start_s = 0.0
    for trial in trials:
        time_s = start_s + np.arange(len(trial)) / sfreq
        for ax, (target, label) in zip(axes.flat, labels.items(), strict=True):
            ax.axvspan(time_s[0], time_s[-1], color="#f2f4f6", lw=0)
            ax.plot(time_s, trial[target], color=MEASURED, lw=1.3)
            ax.plot(time_s, trial[f"{target}_pred"], color=DECODED, lw=1.1)
            ax.set(ylabel=label, xmargin=0.005)
        start_s = time_s[-1] + 0.2
    axes[-1, 0].set_xlabel("Time, trials end to end (s)")
    figure.legend(axes[0, 0].lines[:2], ["measured", "decoded"], loc="upper center", ncols=2)
    return figure


def paths_3d(trials: list[pd.DataFrame], labels: Mapping[str, str]) -> Figure:
    """Draw the measured and the decoded path of up to three trials in 3D."""
    figure = Figure((WIDTH, 3.2))
    axes = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
    figure.subplots_adjust(0, 0.12, 0.93, 0.95, 0.22)
    for ax in axes[len(trials) :]:
        ax.remove()
    for ax, trial in zip(axes, trials, strict=False):
        for suffix, colour in (("", MEASURED), ("_pred", DECODED)):
            path = trial[[target + suffix for target in labels]].to_numpy()
            ax.plot(*path.T, color=colour, lw=1.2, marker="o", markevery=[0], ms=4)
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels.values(), strict=True)))
        ax.set_title(f"Trial {trial['trial'].iloc[0]:.0f}", y=1)
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize=8, pad=0)
    return figure


def trial_images(trials: list[pd.DataFrame], labels: Mapping[str, str], sfreq: float) -> Figure:
    """Draw trial-by-time images, measured above decoded, sorted by the measured mean."""
    figure, axes = panels(2, len(labels), 1.6, gap=0.35, sharex=True, sharey=True)
    figure.subplots_adjust(right=0.95)
    for column, (target, label) in zip(axes.T, labels.items(), strict=True):
        true, predicted = (pad([t[target + s].to_numpy() for t in trials]) for s in ("", "_pred"))
        known = np.isfinite(true)
        order = np.argsort(np.nansum(true, axis=1) / np.maximum(known.sum(axis=1), 1))
        limits = np.percentile(true[known], [1, 99]) if known.any() else (0, 1)
        for ax, values, name in zip(
            column, (true, predicted), ("measured", "decoded"), strict=True
        ):
            image = ax.imshow(
                values[order, :: 1 + true.shape[1] // _MAX_COLUMNS],
                aspect="auto",
                interpolation="nearest",
                extent=(0, true.shape[1] / sfreq, len(trials) + 0.5, 0.5),
                clim=limits,
            )
            ax.set_title(f"{label}, {name}")
        figure.colorbar(image, ax=list(column), pad=0.03, aspect=35, ticks=MaxNLocator(4))
        column[1].set_xlabel("Time from onset (s)")
    for ax in axes[:, 0]:
        ax.set_ylabel("Trial, sorted")
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def null_distributions(nulls: pd.DataFrame, audit: pd.DataFrame) -> Figure:
    """Draw each test's null distribution and observed statistic, a column per target."""
    tests, targets = list(nulls["test"].unique()), list(nulls["target"].unique())
    has_trials = audit["has_trials"].any()
    names = {
        "timing": "r within trials" if has_trials else "r, in SDs of the null",
        "condition": "similarity within run",
        "trial": "similarity within condition",
    }
    figure, axes = panels(len(tests), len(targets), 1.0, gap=0.85)
    for ax in axes.flat:
        ax.set_axis_off()
    for (target, test), rows in nulls.groupby(["target", "test"]):
        ax = axes[tests.index(test), targets.index(target)]
        ax.set_axis_on()
        ax.fill_between(rows["score"], rows["share"], step="mid", color=CHANCE, lw=0)
        ax.axvline(rows["observed"].iloc[0], color=DECODED, lw=2)
        p = p_value(audit.loc[audit["target"] == target, f"p_{test}"].iloc[0])
        title = f"{target}: p {test if has_trials else 'tracking'} {p}"
        ax.set(title=title, xlabel=names[test], yticks=[], ylim=(0, None))
        ax.spines["left"].set_visible(False)
    return figure


def learning_curves(curves: pd.DataFrame) -> Figure:
    """Draw the training and validation loss of each fold, by epoch."""
    figure, axes = panels(1, 1, 1.9)
    ax = axes[0, 0]
    for _, fold in curves.groupby("fold"):
        ax.plot(fold["epoch"], fold["train_loss"], ".-", color=MEASURED, lw=1, ms=3)
        validated = fold.dropna(subset="val_loss")
        ax.plot(validated["epoch"], validated["val_loss"], ".-", color=DECODED, lw=1, ms=3)
    ax.set(xlabel="Epoch", ylabel="Loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(ax.lines[:2], ["training", "validation"], loc="upper center", ncols=2)
    return figure


def scalp_patterns(patterns: pd.DataFrame) -> Figure:
    """Draw one subject's rows of ``patterns.csv``, a panel per target, each scaled to ±1."""
    values = patterns.pivot_table("value", "channel", "target", sort=False, dropna=False).fillna(0)
    values /= values.abs().max().replace(0, 1)
    height = 1.8 if _positions(tuple(values.index)) else 1 + 0.12 * min(len(values), 64)
    figure, axes = panel_grid(values.shape[1], height, gap=0.55)
    for ax, target in zip(axes, values, strict=True):
        if not (image := scalp_map(ax, values[target], (-1, 1), "RdBu_r")):
            shown = values[target].loc[values[target].abs().rank(ascending=False) <= 64]
            ax.barh(np.arange(len(shown)), shown, color=DECODED)
            ax.set_yticks(np.arange(len(shown)), shown.index, fontsize=7)
            ax.set(xlim=(-1.05, 1.05), ylim=(len(shown), -1))
        ax.set_title(target)
    if image:
        figure.colorbar(image, ax=axes, ticks=[-1, 0, 1], label="Relative amplitude")
    return figure


def scalp_map(
    ax: Axes,
    values: pd.Series,
    limits: tuple[float, float],
    colours: str,
    named: Collection[str] = (),
) -> AxesImage | None:
    """Draw ``values`` by channel as a topomap, labelling the ``named`` channels.

    Return None, and draw nothing, if the channels' positions are unknown.
    """
    if info := _positions(tuple(values.index)):
        image, _ = mne.viz.plot_topomap(
            values.to_numpy(),
            info,
            axes=ax,
            vlim=limits,
            cmap=colours,
            contours=0,
            extrapolate="local",  # or a small montage would be extrapolated to the whole head
            show=False,
            names=[
                new * (old in named) for old, new in zip(values.index, info.ch_names, strict=True)
            ],
            image_interp="linear",  # a cubic overshoots, and draws peaks where no channel is
        )
        for label in ax.texts:
            label.set(fontsize=8, path_effects=[withStroke(linewidth=2, foreground="white")])
        return cast(AxesImage, image)
    return None


def continuous_figure(
    predictions: pd.DataFrame, events: pd.DataFrame, labels: Mapping[str, str], sfreq: float
) -> tuple[Figure, str]:
    """Draw a minute of continuous output, and return it with its caption.

    The rows are one subject's. Only a device has ``events``.
    """
    stretch = _longest_stretch(predictions, sfreq)
    recording, fold, start_s = stretch[["recording", "fold", "time_s"]].iloc[0]
    samples = np.round((stretch["time_s"].to_numpy() - start_s) * sfreq).astype(int)
    n_shown = min(samples[-1] + 1, round(_SHOWN_S * sfreq))
    # A skipped sample becomes a row of NaN, so that no line is drawn across it.
    rows = stretch.set_axis(samples).loc[lambda table: ~table.index.duplicated()]
    rows, time_s = rows.reindex(range(n_shown)), start_s + np.arange(n_shown) / sfreq

    def spans(flag: str) -> Spans:
        ranges = true_spans(rows.reindex(columns=[flag])[flag].eq(True).to_numpy())
        return [(time_s[start], (stop - start) / sfreq) for start, stop in ranges]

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
        shown_events = events[(events["recording"] == recording) & (events["fold"] == fold)]
        shown_events = shown_events[
            (shown_events["time_s"] <= time_s[-1])
            & (shown_events["time_s"] + shown_events["duration_s"] > start_s)
        ]
        _draw_flags(axes[-1, 0], spans("moving"), shown_events)
        handles += axes[-1, 0].lines
        caption += " Green: movement is detected. Orange: the EEG is not valid, and is not decoded."
        in_fold = predictions[predictions["fold"] == fold]
        if (in_fold["moving"] == in_fold["valid"]).all():
            caption += " This decoder never detected rest, so green does not mark detections."
            axes[-1, 0].set_yticks([0, 1], ["EEG not valid", '"moving": on\nwhenever valid'])
    axes[-1, 0].set(xlabel="Time in the recording (s)", xlim=(start_s, start_s + n_shown / sfreq))
    axes[-1, 0].locator_params(axis="x", nbins=8)
    figure.legend(handles=handles, loc="upper center", ncols=len(handles))
    return figure, caption


def importance_figure(importance: pd.DataFrame, max_targets: int) -> Figure:
    """Draw the channels' importance, and that of bands and lags if there is any.

    With several subjects, their mean is drawn.
    """
    targets = dict(list(over_subjects(importance).groupby("target", sort=False))[:max_targets])
    if not is_explained(importance):
        figure, maps = panel_grid(len(targets), 1.8, gap=0.55)
        for ax, (target, rows) in zip(maps, targets.items(), strict=True):
            _draw_channels(ax, rows, target)
        return figure
    figure, axes = panels(len(targets), 3, 1.9, gap=1.2)
    figure.subplots_adjust(left=0.1, bottom=0.95 / figure.get_figheight(), wspace=0.4)
    for (scalp, bands, lags), (target, rows) in zip(axes, targets.items(), strict=True):
        _draw_channels(scalp, rows[rows["kind"] == "channel"], f"{target}: channels")
        _draw_profile(bands, rows[rows["kind"] == "band"], f"{target}: bands", "Frequency (Hz)")
        _draw_profile(lags, rows[rows["kind"] == "lag"], f"{target}: lags", "Lag (ms)")
    return figure


@lru_cache(maxsize=4)
def _positions(channels: tuple[str, ...]) -> mne.Info | None:
    """Place the channels on the standard montage, if each has a distinct position in it."""
    montage = mne.channels.make_standard_montage(MONTAGE)
    standard = {canonical(name): name for name in montage.ch_names}
    names = [standard[key] for key in dict.fromkeys(map(canonical, channels)) if key in standard]
    if len(names) < max(len(channels), _MIN_TOPOMAP_CHANNELS):
        return None
    return mne.create_info(names, 1.0, "eeg").set_montage(montage, verbose="error")


def _draw_flags(ax: Axes, moving: Spans, events: pd.DataFrame) -> None:
    """Draw a row for each of the two flags, with the detector's errors marked above them."""
    faults = events[events["event"] == "not_valid"]
    not_valid = list(zip(faults["time_s"], faults["duration_s"], strict=True))
    for row, (bars, colour) in enumerate(((not_valid, _FAULT), (moving, _MOVING))):
        ax.broken_barh(bars, (row - 0.3, 0.6), color=colour, lw=0.4)  # a short one keeps its edge
    for event, (label, marker) in _DETECTION_ERRORS.items():
        if len(times_s := events.loc[events["event"] == event, "time_s"]):
            ax.plot(times_s, np.full(len(times_s), 1.65), marker, color=MEASURED, label=label)
    ax.set_yticks([0, 1], ["EEG not valid", "Movement\ndetected"])
    ax.set_ylim(-0.6, 2)


def _draw_channels(ax: Axes, rows: pd.DataFrame, title: str) -> None:
    drops = rows.set_index("item")["r_drop"].fillna(0)
    limits, named = (0, max(drops.max(), _MIN_AXIS_LIMIT)), set(clear_items(rows, 4)["item"])
    if image := scalp_map(ax, drops, limits, "Reds", named):
        ax.figure.colorbar(image, ax=ax, shrink=0.8)
    else:
        top = rows.nlargest(_MAX_BARS, "r_drop")
        y, names = np.arange(len(top)), [name[-14:] for name in top["item"]]
        ax.barh(y, top["r_drop"], color=np.where(top["is_clear"], DECODED, CHANCE))
        ax.hlines(y, top["ci_low"], top["ci_high"], color=MEASURED, lw=1)
        ax.set_yticks(y, names, fontsize=7)
        ax.set(
            xlabel="Drop in r", ylim=(len(top), -1), xlim=(None, max(ax.get_xlim()[1], limits[1]))
        )
    ax.set_title(title)


def _draw_profile(ax: Axes, rows: pd.DataFrame, title: str, label: str) -> None:
    x, drops = np.arange(len(rows)), rows["r_drop"].to_numpy()
    ax.bar(x, drops, color=np.where(rows["is_clear"], DECODED, CHANCE))
    ax.vlines(x, rows["ci_low"], rows["ci_high"], color=MEASURED, lw=1)
    ax.axhline(0, color=MEASURED, lw=0.6)
    ax.set_xticks(x, rows["item"], rotation=40, ha="right", rotation_mode="anchor")
    ax.set(title=title, xlabel=label, ylabel="Drop in r")
    ax.set_ylim(top=max(ax.get_ylim()[1], _MIN_AXIS_LIMIT))


def _longest_stretch(predictions: pd.DataFrame, sfreq: float) -> pd.DataFrame:
    """Select one subject's longest continuous output, within one fold and one recording.

    ``predictions.csv`` skips the samples with no target. Such a gap does not end a stretch.
    """
    longest = predictions[:0]
    for _, rows in predictions.groupby(["fold", "recording"], sort=False):
        rows = rows.sort_values("time_s", kind="stable").drop_duplicates("time_s")
        step_s, trial_step = np.diff(rows["time_s"]), np.diff(rows["trial"])
        is_dropout = (trial_step == 0) | ((trial_step == 1) & (step_s < _MAX_DROPOUT_S))
        edges = np.r_[0, 1 + np.flatnonzero((step_s > 1.5 / sfreq) & ~is_dropout), len(rows)]
        if np.diff(edges).max() > len(longest):
            first = np.diff(edges).argmax()
            longest = rows.iloc[edges[first] : edges[first + 1]]
    return longest
