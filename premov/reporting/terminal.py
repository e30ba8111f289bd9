"""Printing the summary of a run or of a comparison in the terminal."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd
import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting import comparison_captions as captions
from premov.reporting import run_summary
from premov.reporting.classifiers import LIMIT
from premov.reporting.comparison_paper import paper_table, scores_of, studies, without_eeg
from premov.reporting.comparison_tables import best_lines
from premov.reporting.importance_tables import what_matters
from premov.reporting.run_cautions import cautions
from premov.reporting.text_tables import Table, terminal_text
from premov.storage.run_folder import RunFolder

# What the terminal shows of a comparison. The report has the rest.
_MAX_COMPARED_SUBJECTS = 12
_MAX_MODELS = 4
_MAX_NOTES = 4

_MAX_SUBJECTS = 20  # in a run's table. With more, only the means are printed.
_VERDICT_STYLES = {
    **dict.fromkeys(("trial_specific", "tracking"), "green"),
    **dict.fromkeys(("condition", "timing"), "yellow"),
    "none": "red",
}


def print_run(run: RunFolder) -> None:
    """Print the scores, the cautions, and the path of the report."""
    if not run.has_scores:
        _print(f"Wrote {file}" for file in run.checkpoints)
        return
    _print([run_summary.title(run)], "bold")
    if run.manifest.simulated:
        _print(["Simulated data: these scores say nothing about real EEG."], "magenta")
    tables = [*run_summary.result_tables(run), *run_summary.rest_tables(run), *what_matters(run)]
    for i, table in enumerate(tables):
        _print([table.title] if i else [], "bold")
        _print_table(run_summary.only_means(table, _MAX_SUBJECTS))
    _print(run_summary.held_out_subjects(run))
    notes = run.table("notes")
    if not notes.empty and len(trials := notes[notes["kind"] == "trial"]):
        count = len(trials.drop_duplicates(["subject", "item"]))
        _print([f"Trials left out: {count} (see notes.csv)."])
    _print((f"! {caution.brief}" for caution in cautions(run)), "yellow")
    report = run.path / "report.html"
    _print([f"Report: {report}" if report.exists() else f"Results: {run.path}"])


def print_comparison(comparison: Comparison) -> None:
    tables, remarks, warnings = comparison_digest(comparison)
    for table in tables:
        _print([table.title], "bold")
        _print_table(table)
    _print(remarks)
    _print((f"! {line}" for line in warnings), "yellow")


def comparison_digest(comparison: Comparison) -> tuple[list[Table], list[str], list[str]]:
    """Return the tables, the remarks below them, and the warnings."""
    groups = studies(comparison)
    best = best_lines(comparison)
    remarks = best if len(best) == 1 else []
    if len(groups) == 1:
        remarks += without_eeg(comparison, groups[0])
        remarks += filter(None, [captions.also_differ(comparison, groups[0])])
    cautions = captions.cautions(comparison.summary)  # the caution notes, without the runs' paths
    notes = [note for note in comparison.notes if note not in comparison.caution_notes]
    if (n_more := len(notes) - _MAX_NOTES) > 1:
        notes[_MAX_NOTES:] = [f"The report has {n_more} more notes."]
    warnings = [*cautions, *captions.data_changes(comparison.scores), *notes]
    return [_study_table(comparison, study) for study in groups], remarks, warnings


def _study_table(comparison: Comparison, study: pd.DataFrame) -> Table:
    """Fit the paper's table to a terminal: omit many subjects, and transpose for many models."""
    is_transposed = len(study) > _MAX_MODELS
    table = paper_table(comparison, study, compact=is_transposed)
    rows, n_subjects = list(table.rows), len(table.rows) - table.n_footer
    scores = scores_of(comparison, study)
    verdicts = [
        _most_common(scores.loc[scores["label"] == label, "verdict"]) for label in study["label"]
    ]
    if any(verdicts):
        rows.append(["Most common verdict", *verdicts])
    if n_subjects > _MAX_COMPARED_SUBJECTS or (n_subjects > 1 and is_transposed):
        rows = rows[n_subjects:]
        table = replace(table, title=f"{table.title}, {n_subjects} subjects")
    if not is_transposed:
        return replace(table, rows=rows)
    header, *model_rows = zip(["Model", *table.header[1:]], *rows, strict=True)
    return Table(table.title, list(header), model_rows)


def _most_common(verdicts: pd.Series) -> str:
    """Return the most common verdict over subjects, targets and seeds, such as ``timing 7/9``."""
    counts = verdicts[verdicts != ""].value_counts()
    return f"{counts.index[0]} {counts.iloc[0]}/{counts.sum()}" if len(counts) else ""


def _text(text: str, style: str = "") -> Text:
    """Make text in which neither rich's markup nor terminal escape codes take effect."""
    return Text(terminal_text(text), style)


def _print(lines: Iterable[str], style: str = "") -> None:
    console = Console()
    for line in lines:
        # Left to itself, a terminal breaks a line in the middle of a word. A log keeps it whole.
        console.print(_text(line, style), soft_wrap=not console.is_terminal)


def _print_table(table: Table) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a log keeps each row on one line
    for columns in _column_groups(table, console.width):
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
        for i in columns:
            grid.add_column(_text(table.header[i]), overflow="fold")
        for row in table.rows:
            grid.add_row(*(_text(row[i], _VERDICT_STYLES.get(row[i], "")) for i in columns))
        console.print(grid)
    console.print()


def _column_groups(table: Table, width: int) -> list[list[int]]:
    """Split a table of subjects that is too wide into parts, each with the key columns."""
    all_columns = list(range(len(table.header)))
    if table.header[0] != "subject":
        return [all_columns]
    keys = all_columns[: 2 if table.header[1] in ("target", "classes") else 1]
    widths = [max(map(len, column)) + 2 for column in zip(table.header, *table.rows, strict=True)]
    groups = [list(keys)]
    for i in all_columns[len(keys) :]:
        # A limit belongs to the score on its left.
        may_start = groups[-1] != keys and table.header[i] != LIMIT
        if may_start and sum(widths[j] for j in (*groups[-1], i)) > width:
            groups.append(list(keys))
        groups[-1].append(i)
    return groups
