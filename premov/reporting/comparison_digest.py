"""The part of a comparison that the terminal shows: the paper's table, and what is unusual."""

from dataclasses import replace

import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_paper import paper_table, scores_of, studies, without_eeg
from premov.reporting.comparison_tables import best_lines
from premov.reporting.text_tables import Table

_MOST_PEOPLE, _MOST_MODELS, _MOST_NOTES = 12, 4, 4
# Where the rows become columns, these must fit a terminal's line.
_LEFT_TO_REPORT = ("Baseline", "95% CI", "Seeds", "Pairs")
_SHORT = {"SD across people": "SD", "SD across seeds": "Seed SD"}


def comparison_digest(comparison: Comparison) -> tuple[list[Table], list[str], list[str]]:
    """The tables, the remarks below them, and the warnings."""
    groups, remarks = studies(comparison), best_lines(comparison)
    remarks = remarks if len(remarks) == 1 else []
    if len(groups) == 1:
        remarks += without_eeg(comparison, groups[0])
        remarks += filter(None, [captions.also_differ(comparison, groups[0])])
    cautions = captions.cautions(comparison.summary)  # the report's notes add the runs' paths
    notes = [note for note in comparison.notes if not note.startswith(tuple(cautions))]
    if (n_more := len(notes) - _MOST_NOTES) > 1:
        notes[_MOST_NOTES:] = [f"The report has {n_more} more notes."]
    return [_table(comparison, study) for study in groups], remarks, [*cautions, *notes]


def _table(comparison: Comparison, study: pd.DataFrame) -> Table:
    """Many people are left to the report, and many models get a row each."""
    table, scores = paper_table(comparison, study), scores_of(comparison, study)
    rows, n_people = list(table.rows), len(table.rows) - table.n_footer
    verdicts = [_usual(scores.loc[scores["label"] == label, "verdict"]) for label in study["label"]]
    rows += [["Usual verdict", *verdicts]] if any(verdicts) else []
    if n_people > _MOST_PEOPLE or (n_people > 1 and len(study) > _MOST_MODELS):
        rows, table = rows[n_people:], replace(table, title=f"{table.title}, {n_people} people")
    if len(study) <= _MOST_MODELS:
        return replace(table, rows=rows)
    rows = [row for row in rows if row[0] not in _LEFT_TO_REPORT]
    columns = [["Model", *table.header[1:]], *rows]
    header, *turned = zip(*columns, strict=True)
    names = [name.replace("Difference from", "vs") for name in header]
    return Table(table.title, [_SHORT.get(name, name) for name in names], turned)


def _usual(verdicts: pd.Series) -> str:
    """The most frequent verdict over people, targets and seeds, such as ``timing 7/9``."""
    counts = verdicts[verdicts != ""].value_counts()
    return f"{counts.index[0]} {counts.iloc[0]}/{counts.sum()}" if len(counts) else ""
