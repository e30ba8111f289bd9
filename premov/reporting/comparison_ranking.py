"""The settings in order of validation score, and what can be said of the winner."""

import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_scores import all_cautions, as_loss
from premov.evaluation.across_runs.run_settings import defines_task
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_captions import printed_label
from premov.reporting.comparison_paper import scores_of, study_title
from premov.reporting.comparison_tables import (
    digits,
    families,
    has_truths,
    interval,
    verdict_counts,
)
from premov.reporting.findings import VERDICTS, most_common
from premov.reporting.text_tables import Table, number, p_value

_MAX_WINNERS = 3  # each task has its own


def ranked(comparison: Comparison, study: pd.DataFrame) -> pd.DataFrame:
    """Add ``val`` and ``best`` to a study's rows, and sort them by those, never by a test score."""
    by_subject = scores_of(comparison, study).groupby(["label", "subject"])["val"].mean()
    summary = comparison.summary
    rows = study.assign(
        val=study["label"].map(by_subject.groupby("label").mean()),
        best=study["label"].isin(summary.loc[summary["best"], "label"]),
    )
    rows = rows.sort_values("val", key=lambda val: as_loss(val, comparison.metric), kind="stable")
    return rows.sort_values("best", ascending=False, kind="stable")


def shortlist(comparison: Comparison, ranking: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    """Keep each model's first row, however many, and the first of the others up to ``n_rows``."""
    is_other = families(comparison, ranking).duplicated()
    return ranking[~is_other | (is_other.cumsum() <= n_rows - (~is_other).sum())]


def left_out(shown: pd.DataFrame, study: pd.DataFrame) -> list[str]:
    """Say that a `shortlist` is not the whole study, if so."""
    if len(shown) == len(study):
        return []
    return [
        f"Shown are {len(shown)} of {len(study)} settings: the best on validation, and each "
        "model's best."
    ]


def ranking_table(comparison: Comparison, ranking: pd.DataFrame) -> Table:
    """Tabulate a row for each setting. A column with no content is omitted."""
    spec, rows = digits(comparison), list(ranking.itertuples())
    verdicts = scores_of(comparison, ranking).groupby("label")["verdict"].agg(most_common)
    baseline = printed_label(comparison, comparison.baseline)
    columns = {
        "Model": ["* " * row.best + printed_label(comparison, row.label) for row in rows],
        "Validation": [number(row.val, spec) for row in rows],
        "Test": [number(row.mean, spec) for row in rows],
        f"vs {baseline}": [
            number(row.difference, f"+z{spec}") if pd.notna(row.unit) else "" for row in rows
        ],
        "p": [p_value(row.p_holm) if pd.notna(row.unit) else "" for row in rows],
        "Verdict": [verdicts[row.label] for row in rows],
        "Caution": [", ".join(row.cautions.split()) for row in rows],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    caption = ["Settings are in order of validation score."]
    if ranking["best"].any():
        caption.append("* marks the best on validation.")
    if ranking["unit"].notna().any():
        caption.append(f"Each is paired with the run of {baseline} that has the closest settings.")
    caption += captions.paired_test(ranking, comparison.overall["p"].count())
    if "Verdict" in columns:
        caption.append("The verdict is the audit's most common, over subjects, targets and seeds.")
    cells = list(zip(*columns.values(), strict=True))
    return Table(study_title(comparison, ranking), list(columns), cells, " ".join(caption))


def winner_paragraphs(
    comparison: Comparison, rankings: list[pd.DataFrame], brief: bool = False
) -> list[list[str]]:
    """Describe each winner: its scores, its test against the baseline, and the audit's verdict.

    ``brief`` describes only the first, and does not explain its verdict.
    """
    winners = [
        (row, ranking) for ranking in rankings for _, row in ranking[ranking["best"]].iterrows()
    ]
    limit = 1 if brief else _MAX_WINNERS
    paragraphs = [
        [
            _headline(comparison, row, name_targets=len(rankings) > 1),
            *_against_baseline(comparison, row, ranking),
            *_audit(scores_of(comparison, ranking.loc[[row.name]]), brief),
        ]
        for row, ranking in winners[:limit]
    ]
    if n_more := len(winners[limit:]):
        paragraphs.append(
            [f"Other data, targets or splits have their own best: * marks {n_more} more."]
        )
    return paragraphs


def _headline(comparison: Comparison, winner: pd.Series, name_targets: bool) -> str:
    scope = f" among runs on ground truth {winner['truth']}" if has_truths(comparison) else ""
    if name_targets:
        scope += f" for {winner['target']}"
    val, test = (number(winner[column], digits(comparison)) for column in ("val", "mean"))
    mark = "; simulated data" if comparison.simulated else ""
    return (
        f"Best on validation{scope}: {printed_label(comparison, winner['label'])} "
        f"(validation {comparison.metric} {val}, test {test}{mark})."
    )


def _against_baseline(
    comparison: Comparison, winner: pd.Series, ranking: pd.DataFrame
) -> list[str]:
    spec = digits(comparison)
    for key in filter(defines_task, comparison.settings):
        ranking = ranking[ranking[key] == winner[key]]
    if pd.isna(winner["unit"]):
        baseline = printed_label(comparison, comparison.baseline)
        is_baseline = comparison.baseline in (
            winner["label"],
            comparison.labels[winner["label"]].family,
        )
        if is_baseline or winner["label"] in set(ranking["baseline_label"]):
            has_rivals = ranking["unit"].notna().any()
            return [f"No other model beats {baseline} on validation."] if has_rivals else []
        return [f"It is not tested against {baseline}, which has no comparable run."]

    their_score = winner["mean"] - winner["difference"]
    ours, theirs = as_loss(pd.Series([winner["mean"], their_score]), comparison.metric)
    outcome = "is better than" if ours < theirs else "is worse than"
    if not winner["p_holm"] < 0.05:
        outcome = "is not significantly better than" if ours < theirs else "is no better than"
    test = "Paired t test over" if winner["unit"] == "subjects" else "Bootstrap over one subject's"
    p = f"p = {p_value(winner['p'])}".replace("= <", "< ")
    if (n_tests := comparison.overall["p"].count()) > 1:
        p += f" ({p_value(winner['p_holm'])} after Holm's correction for {n_tests} tests)"
    # Over the paired subjects only, the two means would not be those of the tables.
    is_whole = winner["unit"] == "trials" or winner["n"] == winner["n_subjects"]
    lines = [
        f"On test data it {outcome} {printed_label(comparison, winner['baseline_label'])}"
        + (f" ({number(their_score, spec)})" if is_whole else "")
        + f": {number(winner['difference'], f'+z{spec}')}, "
        f"95% CI {interval(winner['ci_low'], winner['ci_high'], spec)}.",
        f"{test} {winner['n']:.0f} {winner['unit']}: {p}.",
    ]
    family = comparison.labels[winner["baseline_label"]].family
    for rival in ranking[families(comparison, ranking) == family].head(1).itertuples():
        if rival.label not in (winner["label"], winner["baseline_label"]):
            name, score = printed_label(comparison, rival.label), number(rival.mean, spec)
            lines.append(f"The baseline's own best on validation is {name} (test {score}).")
    return lines


def _audit(scores: pd.DataFrame, brief: bool) -> list[str]:
    audited = scores[scores["verdict"] != ""]
    lines = [f"Audit: {verdict_counts(audited)}." if len(audited) else "It was not audited."]
    verdict = most_common(audited["verdict"]).partition(" ")[0]
    if verdict in VERDICTS and not brief:
        lines.append(f"The verdict {verdict} means that {VERDICTS[verdict]}")
    if cautions := all_cautions(scores["cautions"]):
        lines.append(f"Caution: {', '.join(cautions.split())}.")
    return lines
