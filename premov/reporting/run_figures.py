"""One subject's figures, from that subject's rows of a run's tables.

Margins are set by hand, in inches: an automatic layout would draw each figure twice.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from premov.evaluation.trial_arrays import pad
from premov.reporting.page import CHANCE, DECODED, MEASURED
from premov.reporting.text_tables import p_value

WIDTH = 10
_MAX_COLUMNS = 600  # of a trial-by-time image


def panels(
    n_rows: int, n_columns: int, row_height: float, gap: float = 0.7, **shared: bool | str
) -> tuple[Figure, np.ndarray]:
    """A page-wide figure and its axes [rows, columns], with ``gap`` inches between rows."""
    height = n_rows * row_height + (n_rows - 1) * gap + 1
    figure = Figure((WIDTH, height))
    figure.subplots_adjust(0.08, 0.55 / height, 0.98, 1 - 0.45 / height, 0.25, gap / row_height)
    axes = figure.subplots(n_rows, n_columns, squeeze=False, **shared)  # type: ignore[call-overload]
    for ax in axes.flat:
        ax.locator_params(nbins=4)
    return figure, axes


def panel_grid(n_panels: int, row_height: float, gap: float) -> tuple[Figure, list[Axes]]:
    """That many panels, up to four in a row."""
    n_rows = -(-n_panels // 4)
    figure, axes = panels(n_rows, -(-n_panels // n_rows), row_height, gap)
    for ax in axes.flat[n_panels:]:
        ax.remove()
    return figure, list(axes.flat[:n_panels])


def split_trials(predictions: pd.DataFrame) -> list[pd.DataFrame]:
    """Each trial once, with a row of NaN at each sample that ``predictions.csv`` skips."""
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
    """Evenly spaced trials, so that they are not picked for how well they were decoded."""
    return [trials[i] for i in np.unique(np.linspace(0, len(trials) - 1, count).astype(int))]


def trajectories(trials: list[pd.DataFrame], labels: Mapping[str, str], sfreq: float) -> Figure:
    """Trials end to end, a panel per target. ``labels`` gives each target's name with its unit."""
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
    """Measured above decoded, on one colour scale, with trials sorted by their measured mean."""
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
    tests, targets = list(nulls["test"].unique()), list(nulls["target"].unique())
    has_trials = audit["has_trials"].any()
    names = {
        "timing": "r within trials" if has_trials else "match, in standard deviations of chance",
        "condition": "match beyond the mean trial",
        "trial": "match beyond the mean of its kind",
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
    figure, axes = panels(1, 1, 1.9)
    ax = axes[0, 0]
    for _, fold in curves.groupby("fold"):
        ax.plot(fold["epoch"], fold["train_loss"], ".-", color=MEASURED, lw=1, ms=3)
        ax.plot(fold["epoch"], fold["val_loss"], ".-", color=DECODED, lw=1, ms=3)
    ax.set(xlabel="Epoch", ylabel="Loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(ax.lines[:2], ["training", "validation"], loc="upper center", ncols=2)
    return figure
