"""The sections of a search's report: history, importance, score against each key, and trials.

They are built from ``tuning.csv`` and the search space alone, wherever the study was stored.
"""

import logging
import re
from dataclasses import dataclass
from textwrap import shorten
from typing import Any

import numpy as np
import optuna
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.importance import FanovaImportanceEvaluator, get_param_importances

from premov.config.search_space import Space
from premov.process import log_level
from premov.reporting.page import (
    CHANCE,
    DECODED,
    MEASURED,
    Picture,
    Section,
    figure_style,
    save_figure,
)
from premov.reporting.printed_names import printed_key, printed_value
from premov.reporting.run_figures import panel_grid, panels
from premov.reporting.text_tables import Table, number
from premov.storage.run_folder import RunFolder

_MIN_TRIALS = 5  # finished in a study, for an importance
_N_TREES = 16  # a quarter of Optuna's default, since a run may have 60 studies
_MAX_OPEN_ROWS = 12
_METRICS = {"r2": "R²", "rmse": "RMSE", "balanced_accuracy": "balanced accuracy"}
_STATES = {"complete": "finished", "pruned": "pruned", "fail": "failed"}
_UNFINISHED = {"pruned": ("|", "#56606b"), "fail": ("x", "#d55e00")}


@dataclass(frozen=True, eq=False)
class Search:
    """The trials of a run's studies. A categorical key's values are their printed names."""

    trials: pd.DataFrame
    distributions: dict[str, BaseDistribution]
    score_name: str

    @classmethod
    def read(cls, run: RunFolder) -> "Search":
        trials, config = run.table("tuning"), run.config
        distributions = dict(Space(config["search"]).distributions)
        for key, distribution in distributions.items():
            if isinstance(distribution, CategoricalDistribution):
                trials = trials.assign(**{key: [_printed(key, cell) for cell in trials[key]]})
                listed = [_printed(key, choice) for choice in distribution.choices]
                tried = [
                    name
                    for name in dict.fromkeys([*listed, *trials[key]])
                    if name in set(trials[key])
                ]
                distributions[key] = CategoricalDistribution(tried)
            else:  # a float's range holds an integer's values too
                assert isinstance(distribution, FloatDistribution | IntDistribution)
                low, high = distribution.low, distribution.high
                distributions[key] = FloatDistribution(low, high, log=distribution.log)
                trials[key] = trials[key].clip(low, high)  # a bound may be read back rounded
        default = "balanced_accuracy" if run.manifest.classes else "r"
        metric = (config.get("tune") or {}).get("metric") or default
        return cls(trials, distributions, f"Validation {_METRICS.get(metric, metric)}")

    @property
    def finished(self) -> pd.DataFrame:
        return self.trials[(self.trials["state"] == "complete") & np.isfinite(self.trials["value"])]

    @property
    def has_several_studies(self) -> bool:
        return self.trials["study"].nunique() > 1

    @property
    def is_minimised(self) -> bool:
        """Whether a winner has a lower score than another trial of its study."""
        highest = self.finished.groupby("study")["value"].transform("max")
        return bool((self.finished["chosen"] & (self.finished["value"] < highest)).any())

    @log_level(logging.WARNING, "optuna")
    def importances(self) -> pd.DataFrame:
        """Return Optuna's fANOVA importances [studies, keys], for each study that allows them."""
        by_study = {}
        for name, trials in self.finished.groupby("study", sort=False):
            varied = {key: d for key, d in self.distributions.items() if trials[key].nunique() > 1}
            if len(trials) < _MIN_TRIALS or trials["value"].nunique() < 2 or not varied:
                continue
            study = optuna.create_study()  # fANOVA does not depend on the direction
            for row in trials.to_dict("records"):
                params = {key: row[key] for key in varied}
                study.add_trial(
                    optuna.trial.create_trial(
                        params=params, distributions=varied, value=row["value"]
                    )
                )
            evaluator = FanovaImportanceEvaluator(n_trees=_N_TREES, seed=0)
            by_study[name] = get_param_importances(study, evaluator=evaluator)
        return pd.DataFrame(by_study, index=list(self.distributions), dtype=float).fillna(0).T


def study_sections(run: RunFolder) -> list[Section]:
    """Draw and save the figures of all the run's studies together, and tabulate their trials."""
    search = Search.read(run)
    counts = search.trials["state"].value_counts()
    states = ", ".join(
        f"{counts[state]} {word}" for state, word in _STATES.items() if state in counts
    )
    studies = f" in {search.trials['study'].nunique()} studies" * search.has_several_studies
    parts: list[str | Picture] = [
        f"Search trials{studies}: {states}. The winner was chosen on these validation scores, so "
        "its score here is optimistic. Report the test score."
    ]

    def add(name: str, figure: Figure, caption: str) -> None:
        path = run.path / "figures" / f"search-{name}.png"
        parts.append(save_figure(figure, path, caption, run.manifest.simulated))

    with figure_style():
        add("history", *_history(search))
        if len(search.distributions) > 1:
            if len(importances := search.importances()):
                add("importance", *_importance(importances, search))
            else:
                parts.append(
                    f"The keys' importance needs a study with {_MIN_TRIALS} finished trials, whose "
                    "scores differ. Raise tune.n_trials."
                )
        add("slices", *_slices(search))
    winners = _table(search, search.trials[search.trials["chosen"]])
    return [
        Section("The search", parts),
        Section("Chosen values", [winners], len(winners.rows) > _MAX_OPEN_ROWS),
        Section("Search trials", [_table(search, search.trials)], search.has_several_studies),
    ]


def _history(search: Search) -> tuple[Figure, str]:
    figure, axes = panels(1, 1, 2.2)
    ax, finished = axes[0, 0], search.finished
    scores = finished.pivot(index="trial", columns="study", values="value")
    scores = scores.reindex(range(search.trials["trial"].max() + 1))
    best = (scores.cummin() if search.is_minimised else scores.cummax()).ffill()
    if search.has_several_studies:
        ax.plot(best, color=CHANCE, lw=0.8, drawstyle="steps-post")
        caption = "The best score so far of each study (grey), and their mean (blue)."
    else:
        _draw_trials(ax, search.trials["trial"], search.trials["value"], search.trials)
        figure.legend(loc="upper center", ncols=4)
        caption = "Each trial's score, and the best so far (line)."
    ax.plot(best.mean(axis=1, skipna=False), color=DECODED, lw=1.8, drawstyle="steps-post")
    ax.set(xlabel="Trial", ylabel=search.score_name)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, caption + " Lower is better." * search.is_minimised


def _importance(importances: pd.DataFrame, search: Search) -> tuple[Figure, str]:
    means = importances.mean().sort_values()
    figure, axes = panels(1, 1, 0.3 * len(means))
    figure.subplots_adjust(left=0.22)
    ax, rows = axes[0, 0], np.arange(len(means))
    labels = [f"{printed_key(str(key))}  {share:.0%}" for key, share in means.items()]
    ax.barh(rows, means, 0.7, color=DECODED, tick_label=labels)
    ax.set(xlabel="Importance", xlim=(0, 1))
    caption = "Each key's share of the variance in the finished trials' scores (Optuna's fANOVA)."
    if search.has_several_studies:
        ax.plot(importances[means.index].T.to_numpy(), rows, "|", color=MEASURED, alpha=0.4)
        caption += (
            f" Bars are the mean, and ticks are the {len(importances)} studies with "
            f"{_MIN_TRIALS} or more finished trials."
        )
    return figure, f"{caption} It is rough with few trials, and holds only for the searched ranges."


def _slices(search: Search) -> tuple[Figure, str]:
    trials, scores, label = search.trials, search.trials["value"], search.score_name
    caption = "The score against each key. The other keys vary too."
    if len(search.distributions) == 1:
        caption = "The score against the searched key."
    if search.has_several_studies:  # subjects differ more than settings do
        scores = scores - trials["study"].map(search.finished.groupby("study")["value"].mean())
        label += "\nminus its study's mean"
    figure, axes = panel_grid(len(search.distributions), 1.9, 0.9)
    figure.subplots_adjust(left=0.09, bottom=0.75 / figure.get_figheight())
    for ax, (key, distribution) in zip(axes, search.distributions.items(), strict=True):
        x = trials[key]
        if isinstance(distribution, CategoricalDistribution):
            names = [str(choice) for choice in distribution.choices]
            x = x.map(names.index) + np.random.default_rng(0).uniform(-0.15, 0.15, len(x))
            labels = [name if len(name) <= 16 else f"{name[:15]}…" for name in names]
            is_crowded = sum(map(len, labels)) * min(len(axes), 4) > 90
            ax.set_xticks(range(len(names)), labels, rotation=20 * is_crowded)
            ax.set_xlim(-0.5, len(names) - 0.5)
        elif getattr(distribution, "log", False):
            ax.set_xscale("log")
            if x.max() < 20 * x.min():  # too few powers of ten to label
                ax.set_xticks([float(f"{at:.2g}") for at in np.geomspace(x.min(), x.max(), 3)])
            ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        _draw_trials(ax, x, scores, trials)
        ax.set_xlabel(printed_key(key))
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel(label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=4)
    return figure, caption


def _draw_trials(ax: Axes, x: pd.Series, scores: pd.Series, trials: pd.DataFrame) -> None:
    """Draw the scores, and mark the trials that have none along the bottom."""
    size = 22 if len(trials) < 100 else 8
    ax.scatter(x, scores, size, CHANCE, label="finished")
    ax.scatter(x[trials["chosen"]], scores[trials["chosen"]], 1.5 * size, DECODED, label="chosen")
    ax.margins(y=0.15)
    for state, (marker, color) in _UNFINISHED.items():
        if len(at := x[trials["state"] == state]):
            style: dict[str, Any] = {"color": color, "ms": 5, "transform": ax.get_xaxis_transform()}
            ax.plot(at, np.full(len(at), 0.03), marker, label=_STATES[state], **style)


def _table(search: Search, trials: pd.DataFrame) -> Table:
    keys = list(search.distributions)
    header = ["Study", "Trial", "State", search.score_name, *map(printed_key, keys), "Error"]
    rows = [
        [
            *(str(row["study"]), str(row["trial"])),
            "chosen" if row["chosen"] else _STATES.get(row["state"], row["state"]),
            "" if pd.isna(row["value"]) else number(row["value"], ".3f"),
            *(row[key] if isinstance(row[key], str) else f"{row[key]:.4g}" for key in keys),
            shorten(row["error"], 200) if isinstance(row.get("error"), str) else "",
        ]
        for row in trials.to_dict("records")
    ]
    width = len(header) - (not any(row[-1] for row in rows))
    caption = "A study is named by its subject and fold. tuning.csv has the values in full."
    return Table("", header[:width], [row[:width] for row in rows], caption)


def _printed(key: str, choice: Any) -> str:
    """Name a choice alike, whether it is Optuna's text or a cell in which 150 became 150.0."""
    if str(choice) in ("", "nan", "None"):
        return "none"
    try:
        return f"{float(str(choice)):.10g}"
    except ValueError:
        return re.sub(r"(?<=[\[ ])None(?=[,\]])", "null", printed_value(key, choice))
