"""The table that goes into a paper: people by models, with the mean, its spread and a test."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.labels import among
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_tables import (
    digits,
    has_truths,
    interval,
    shows_template,
    with_spread,
)
from premov.reporting.text_tables import Table, number, p_value
from premov.storage.run_folder import RunFolder


def studies(comparison: Comparison) -> list[pd.DataFrame]:
    """The rows of ``overall`` in groups that one caption is true of, and that can be compared."""
    runs = comparison.scores.groupby("label")["run"].first()
    groups = defaultdict(list)
    for i, row in comparison.overall.iterrows():
        design = captions.design(RunFolder(Path(runs[row["label"]])))
        groups[design, row["target"], row["truth"]].append(i)
    return [comparison.overall.loc[rows] for rows in groups.values()]


def study_name(comparison: Comparison, study: pd.DataFrame) -> str:
    """Such as ``mean of x, y, z``."""
    target, truth = study.iloc[0][["target", "truth"]]
    name = target if (comparison.scores["target"] == target).any() else f"mean of {target}"
    return f"{name} (truth {truth})" if has_truths(comparison) else str(name)


def scores_of(comparison: Comparison, study: pd.DataFrame) -> pd.DataFrame:
    """The rows of ``scores`` behind a study."""
    scores, joined = comparison.scores, f", {study['target'].iloc[0]}, "
    is_averaged = scores["target"].map(lambda target: f", {target}, " in joined)
    return scores[scores["label"].isin(study["label"]) & is_averaged]


def paper_table(comparison: Comparison, study: pd.DataFrame) -> Table:
    spec, labels = digits(comparison), list(study["label"])
    people = comparison.people.merge(study[["label", "target"]])
    people["cell"] = [with_spread(row.mean, row.seed_sd, spec) for row in people.itertuples()]
    grid = people.pivot(index="subject", columns="label", values="cell")
    grid = grid.loc[people["subject"].unique(), labels].fillna("")
    footer = _footer(comparison, study, people)
    run = RunFolder(Path(scores_of(comparison, study)["run"].iloc[0]))
    mark = " (simulated data)" if run.manifest.simulated else ""
    return Table(
        f"Test {comparison.metric.replace('_', ' ')}{mark}: {study_name(comparison, study)}",
        ["Person", *_names(comparison, study).values()],
        [*grid.reset_index(allow_duplicates=True).to_numpy().tolist(), *footer],
        _caption(comparison, study, people),
        n_footer=len(footer),
    )


def _names(comparison: Comparison, study: pd.DataFrame) -> dict[str, str]:
    names = among([comparison.labels[label] for label in study["label"]])
    return dict(zip(study["label"], names, strict=True))


def _footer(comparison: Comparison, study: pd.DataFrame, people: pd.DataFrame) -> list[list[str]]:
    spec, rows = digits(comparison), list(study.itertuples())

    def numbers(column: str) -> list[str]:
        return ["" if np.isnan(value) else number(value, spec) for value in study[column]]

    tested = study["unit"].notna()
    baselines = list(study.loc[tested, "baseline_label"].unique())
    against = (
        _names(comparison, study).get(baselines[0], baselines[0])
        if len(baselines) == 1
        else comparison.baseline
    )
    is_uneven = (study.loc[tested, "n"] != people["subject"].nunique()).any()
    tests = {
        "Baseline": [row.baseline_label for row in rows] if len(baselines) > 1 else [],
        f"Difference from {against}": [number(row.difference, f"+z{spec}") for row in rows],
        "95% CI": [interval(row.ci_low, row.ci_high, spec) for row in rows],
        "p": [p_value(row.p_holm) for row in rows],
        "Pairs": [f"{row.n:.0f} {row.unit}" for row in rows] if is_uneven else [],
    }
    footer = {
        "Mean": numbers("mean") if people["subject"].nunique() > 1 else [],
        "Standard error" if comparison.one_subject else "SD across people": numbers("spread"),
        "SD across seeds": numbers("seed_sd") if people["subject"].nunique() > 1 else [],
        "Seeds": [str(row.n_seeds) for row in rows] if study["n_seeds"].nunique() > 1 else [],
        **{name: list(np.where(tested, cells, "")) for name, cells in tests.items() if cells},
        "Caution": [_cautions(people[people["label"] == row.label]) for row in rows],
    }
    return [[name, *map(str, cells)] for name, cells in footer.items() if any(cells)]


def _cautions(people: pd.DataFrame) -> str:
    """Such as ``eyes in 2 of 3``."""
    counts = people["cautions"].str.split().explode().value_counts().sort_index()
    return ", ".join(f"{word} in {n} of {len(people)}" for word, n in counts.items())


def _caption(comparison: Comparison, study: pd.DataFrame, people: pd.DataFrame) -> str:
    sentences = [captions.measured(comparison, study), captions.seeds(people["n_seeds"])]
    if people["seed_sd"].notna().any():
        sentences.append("± is the standard deviation (SD) across seeds.")
    if study["seed_sd"].notna().any() and people["subject"].nunique() > 1:
        sentences.append("The row SD across seeds is that of the mean over people.")
    if comparison.one_subject:
        sentences.append("The standard error is from a bootstrap over test trials.")
    if people["mean"].isna().any():
        sentences.append("n/a marks an undefined score, which is left out of means and tests.")
    sentences += captions.models(comparison, study)
    sentences += captions.paired_test(study, comparison.overall["p"].count())
    if has_truths(comparison):
        sentences.append(captions.OTHER_TRUTHS)
    return " ".join([*sentences, *without_eeg(comparison, study), *captions.cautions(study)])


def without_eeg(comparison: Comparison, study: pd.DataFrame) -> list[str]:
    """What the average movement scores, where that is a level for the study's scores."""
    if not shows_template(comparison, scores := scores_of(comparison, study)):
        return []
    r = scores.groupby(["subject", "target"])["template_r"].mean().mean()
    return [f"With no EEG, always giving the average movement scores r = {number(r)}."]
