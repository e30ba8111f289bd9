"""Printing the summary of a run or of a comparison in the terminal."""

from collections.abc import Iterable
from textwrap import wrap

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting import comparison_captions as captions
from premov.reporting import run_summary
from premov.reporting.classifiers import LIMIT
from premov.reporting.comparison_paper import studies, without_eeg
from premov.reporting.comparison_ranking import (
    ranked,
    ranking_table,
    shortlist,
    winner_paragraphs,
)
from premov.reporting.importance_tables import what_matters
from premov.reporting.run_cautions import cautions
from premov.reporting.text_tables import Table, terminal_text
from premov.storage.run_folder import RunFolder

# What the terminal shows of a comparison. The report has the rest.
_MAX_ROWS = 10
_MAX_TABLES = 3
_MAX_NOTES = 4
_WIDTH = 100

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
    """Print the winner, the best settings, and the warnings."""
    rankings = [ranked(comparison, study) for study in studies(comparison)]
    for headline, *rest in winner_paragraphs(comparison, rankings, brief=True):
        _print(wrap(headline, _WIDTH), "bold")
        _print([*(part for line in rest for part in wrap(line, _WIDTH)), ""])
    n_rows, n_shown = _MAX_ROWS // len(rankings[:_MAX_TABLES]), 0
    for ranking in rankings[:_MAX_TABLES]:
        table = ranking_table(comparison, shortlist(comparison, ranking, n_rows).head(_MAX_ROWS))
        _print(wrap(table.title, _WIDTH), "bold")
        _print_table(table, _WIDTH)
        n_shown += len(table.rows)
    if n_more := len(comparison.overall) - n_shown:
        _print([f"The report ranks {n_more} more."])
    if len(rankings) == 1:
        _print(without_eeg(comparison, rankings[0]))
        _print(filter(None, [captions.also_differ(comparison, rankings[0])]))
    _print((f"! {line}" for line in comparison_warnings(comparison)), "yellow")


def comparison_warnings(comparison: Comparison) -> list[str]:
    """Return every caution, without the runs' paths, and the first of the other notes."""
    notes = captions.data_changes(comparison, comparison.scores)
    notes += [note for note in comparison.notes if note not in comparison.caution_notes]
    if (n_more := len(notes) - _MAX_NOTES) > 1:
        notes[_MAX_NOTES:] = [f"The report has {n_more} more notes."]
    return [*captions.cautions(comparison.summary), *notes]


def _text(text: str, style: str = "") -> Text:
    """Make text in which neither rich's markup nor terminal escape codes take effect."""
    return Text(terminal_text(text), style)


def _print(lines: Iterable[str], style: str = "") -> None:
    console = Console()
    for line in lines:
        # Left to itself, a terminal breaks a line in the middle of a word. A log keeps it whole.
        console.print(_text(line, style), soft_wrap=not console.is_terminal)


def _print_table(table: Table, max_width: int = 1000) -> None:
    console = Console()
    # A log has no width of its own, so a row stays on one line up to the limit.
    console.width = min(console.width, max_width) if console.is_terminal else max_width
    for columns in _column_groups(table, console.width):
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
        for i in columns:
            grid.add_column(_text(table.header[i]), overflow="fold")
        for row in table.rows:
            grid.add_row(
                *(_text(row[i], _VERDICT_STYLES.get(row[i].partition(" ")[0], "")) for i in columns)
            )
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
