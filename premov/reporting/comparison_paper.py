"""The tables for a paper: subjects by models with a paired test, and by lag for each target."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_settings import LAG, natural, shared_keys
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_captions import printed_label
from premov.reporting.comparison_tables import (
    digits,
    has_truths,
    in_print_order,
    interval,
    shows_template,
    with_spread,
)
from premov.reporting.printed_names import printed_key
from premov.reporting.text_tables import Table, number, p_value
from premov.storage.run_folder import RunFolder


def studies(comparison: Comparison) -> list[pd.DataFrame]:
    """Group the rows of ``overall`` that share a design, targets and ground truth."""
    runs = comparison.scores.groupby("label")["run"].first()
    groups = defaultdict(list)
    for i, row in comparison.overall.iterrows():
        design = captions.design(RunFolder(Path(runs[row["label"]])))
        groups[design, row["target"], row["truth"]].append(i)
    return [in_print_order(comparison, comparison.overall.loc[rows]) for rows in groups.values()]


def study_name(comparison: Comparison, study: pd.DataFrame) -> str:
    """Name a study by its targets, such as ``mean of x, y, z``."""
    target, truth = study.iloc[0][["target", "truth"]]
    name = target if (comparison.scores["target"] == target).any() else f"mean of {target}"
    return f"{name} (ground truth {truth})" if has_truths(comparison) else str(name)


def study_title(comparison: Comparison, study: pd.DataFrame, subtitle: str = "") -> str:
    run = RunFolder(Path(scores_of(comparison, study)["run"].iloc[0]))
    mark = " (simulated data)" if run.manifest.simulated else ""
    metric = comparison.metric.replace("_", " ")
    return f"Test {metric}{mark}: {subtitle or study_name(comparison, study)}"


def scores_of(comparison: Comparison, study: pd.DataFrame) -> pd.DataFrame:
    """Select the rows of ``scores`` that a study averages."""
    scores, joined = comparison.scores, f", {study['target'].iloc[0]}, "
    is_averaged = scores["target"].map(lambda target: f", {target}, " in joined)
    return scores[scores["label"].isin(study["label"]) & is_averaged]


def paper_table(comparison: Comparison, study: pd.DataFrame) -> Table:
    """Tabulate a study's subjects by its settings, averaged over the targets."""
    spec, labels = digits(comparison), list(study["label"])
    by_subject = comparison.people.merge(study[["label", "target"]])
    by_subject["cell"] = [
        with_spread(row.mean, row.seed_sd, spec) for row in by_subject.itertuples()
    ]
    grid = by_subject.pivot(index="subject", columns="label", values="cell")
    grid = grid.loc[by_subject["subject"].unique(), labels].fillna("")
    footer = _footer(comparison, study, by_subject)
    return Table(
        study_title(comparison, study),
        ["Subject", *_names(comparison, study).values()],
        [*grid.reset_index(allow_duplicates=True).to_numpy().tolist(), *footer],
        _caption(comparison, study, by_subject),
        n_footer=len(footer),
    )


def target_tables(comparison: Comparison, study: pd.DataFrame) -> list[Table]:
    """Tabulate subjects by lag by model for each target, after Jain and Kumar 2022.

    There are none for a single setting, or where they would only repeat the `paper_table`.
    """
    scores, labels = scores_of(comparison, study), [comparison.labels[t] for t in study["label"]]
    has_lags = any(LAG in label.words for label in labels) and scores[LAG].nunique() > 1
    lag = [LAG] if has_lags else []
    if len(study) == 1 or not (lag or scores["target"].nunique() > 1):
        return []
    columns = {label.text(): label.text(without=lag) for label in labels}
    names = {columns[text]: name for text, name in _names(comparison, study, lag).items()}
    scores = scores.assign(column=scores["label"].map(columns))
    subjects = list(scores["subject"].unique())
    caption = [
        captions.seeds(comparison.people.merge(study[["label", "target"]])["n_seeds"]),
        *captions.models(comparison, study),
        *([captions.DIFFERENT_TRUTH] if has_truths(comparison) else []),
        *captions.data_changes(comparison, scores),
        *captions.cautions(study),
    ]

    def rows(means: pd.Series) -> list[list[str]]:
        cells = means.map(lambda mean: number(mean, digits(comparison))).unstack("column")
        grid = cells.reindex(columns=list(names)).fillna("").reset_index(allow_duplicates=True)
        return sorted(grid.to_numpy().tolist(), key=lambda row: natural(row[1] if lag else ""))

    tables = []
    for target, of_target in scores.groupby("target", sort=False):
        means = of_target.groupby(["subject", *lag, "column"])["test"].mean()
        body = sorted(rows(means), key=lambda row: subjects.index(row[0]))
        overall = pd.concat({"Mean": means.groupby([*lag, "column"]).mean()})
        footer = rows(overall) if len(subjects) > 1 else []
        truth = f" (ground truth {study['truth'].iloc[0]})" if has_truths(comparison) else ""
        by = "subject, lag and model" if lag else "subject and model"
        tables.append(
            Table(
                study_title(comparison, study, f"{target}{truth}, by {by}"),
                ["Subject", *map(printed_key, lag), *names.values()],
                [*body, *footer],
                " ".join([captions.measured(comparison, study, str(target)), *caption]),
                n_keys=1 + len(lag),
                n_footer=len(footer),
            )
        )
    return tables


def without_eeg(comparison: Comparison, study: pd.DataFrame) -> list[str]:
    """State the template's r, where that is a baseline for the study's scores."""
    if not shows_template(comparison, scores := scores_of(comparison, study)):
        return []
    r = scores.groupby(["subject", "target"])["template_r"].mean().mean()
    return [f"With no EEG, the mean trajectory scores r = {number(r)}."]


def _names(
    comparison: Comparison, study: pd.DataFrame, without: Sequence[str] = ()
) -> dict[str, str]:
    """Map each label to the name of its column."""
    labels = {text: comparison.labels[text] for text in study["label"]}
    return {
        text: printed_label(comparison, text, {*without, *shared_keys(label, [*labels.values()])})
        for text, label in labels.items()
    }


def _footer(
    comparison: Comparison, study: pd.DataFrame, by_subject: pd.DataFrame
) -> list[list[str]]:
    """Make the rows below the subjects' own. A row with no content is omitted."""
    n_subjects = by_subject["subject"].nunique()

    def numbers(column: str) -> list[str]:
        spec = digits(comparison)
        return ["" if np.isnan(value) else number(value, spec) for value in study[column]]

    footer = {}
    if n_subjects > 1:
        footer["Mean"] = numbers("mean")
    if comparison.one_subject:
        footer["Standard error"] = numbers("spread")
    else:
        footer["SD across subjects"] = numbers("spread")
    if n_subjects > 1:
        footer["SD across seeds"] = numbers("seed_sd")
    if study["n_seeds"].nunique() > 1:
        footer["Seeds"] = [str(count) for count in study["n_seeds"]]
    footer |= _test_rows(comparison, study, n_subjects)
    footer["Caution"] = [
        _cautions(by_subject[by_subject["label"] == label]) for label in study["label"]
    ]
    return [[name, *cells] for name, cells in footer.items() if any(cells)]


def _test_rows(
    comparison: Comparison, study: pd.DataFrame, n_subjects: int
) -> dict[str, list[str]]:
    """Make the footer's rows on the paired test, with empty cells for an untested model."""
    spec, models = digits(comparison), list(study.itertuples())
    is_tested = study["unit"].notna()
    baselines = list(study.loc[is_tested, "baseline_label"].unique())
    baseline = printed_label(comparison, comparison.baseline)
    if len(baselines) == 1:
        baseline = _names(comparison, study).get(
            baselines[0], printed_label(comparison, baselines[0])
        )

    rows = {}
    if len(baselines) > 1:
        rows["Baseline"] = [
            printed_label(comparison, str(model.baseline_label)) for model in models
        ]
    heading = f"Difference from {baseline}"
    rows[heading] = [number(model.difference, f"+z{spec}") for model in models]
    rows["95% CI"] = [interval(model.ci_low, model.ci_high, spec) for model in models]
    rows["p"] = [p_value(model.p_holm) for model in models]
    if (study.loc[is_tested, "n"] != n_subjects).any():
        rows["Pairs"] = [f"{model.n:.0f} {model.unit}" for model in models]
    return {
        name: [cell if tested else "" for cell, tested in zip(cells, is_tested, strict=True)]
        for name, cells in rows.items()
    }


def _cautions(by_subject: pd.DataFrame) -> str:
    """Count the subjects with each caution, as in ``eyes in 2 of 3``."""
    counts = by_subject["cautions"].str.split().explode().value_counts().sort_index()
    return ", ".join(f"{word} in {n} of {len(by_subject)}" for word, n in counts.items())


def _caption(comparison: Comparison, study: pd.DataFrame, by_subject: pd.DataFrame) -> str:
    sentences = [captions.measured(comparison, study), captions.seeds(by_subject["n_seeds"])]
    if by_subject["seed_sd"].notna().any():
        sentences.append("± is the standard deviation (SD) across seeds.")
    if study["seed_sd"].notna().any() and by_subject["subject"].nunique() > 1:
        sentences.append("The row SD across seeds is that of the mean over subjects.")
    if comparison.one_subject:
        sentences.append("The standard error is from a bootstrap over test trials.")
    if by_subject["mean"].isna().any():
        sentences.append("n/a marks an undefined score, which is left out of means and tests.")
    sentences += captions.models(comparison, study)
    sentences += captions.paired_test(study, comparison.overall["p"].count())
    if has_truths(comparison):
        sentences.append(captions.DIFFERENT_TRUTH)
    sentences += without_eeg(comparison, study)
    sentences += captions.data_changes(comparison, scores_of(comparison, study))
    return " ".join([*sentences, *captions.cautions(study)])
