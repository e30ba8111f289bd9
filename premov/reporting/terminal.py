"""A run's or a comparison's summary in the terminal."""

import re
from collections.abc import Iterable

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting import run_summary
from premov.reporting.comparison_digest import comparison_digest
from premov.reporting.importance_tables import what_matters
from premov.reporting.run_cautions import cautions
from premov.reporting.text_tables import Table
from premov.storage.run_folder import RunFolder

_MOST_SUBJECTS = 20
_STYLES = {
    **dict.fromkeys(("trial_specific", "tracking"), "green"),
    **dict.fromkeys(("condition", "timing"), "yellow"),
    "none": "red",
}


def print_run(run: RunFolder) -> None:
    """Print the scores, what is unusual about the run, and where the rest is."""
    if not run.has_scores:
        _print(f"Wrote {file}" for file in run.checkpoints)
        return
    _print([run_summary.title(run)], "bold")
    if run.manifest.simulated:
        _print(["Simulated data: these scores say nothing about real EEG."], "magenta")
    tables = [*run_summary.result_tables(run), *run_summary.rest_tables(run), *what_matters(run)]
    for i, table in enumerate(tables):
        _print([table.title] if i else [], "bold")
        _print_table(run_summary.only_means(table, _MOST_SUBJECTS))
    _print(run_summary.new_people(run))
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


def _text(text: str, style: str = "") -> Text:
    """Text in which neither rich's markup nor a terminal's escape codes act."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text), style)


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
            grid.add_row(*(_text(row[i], _STYLES.get(row[i], "")) for i in columns))
        console.print(grid)
    console.print()


def _column_groups(table: Table, width: int) -> list[list[int]]:
    """A table of subjects that is too wide is printed in parts, each with the rows' names."""
    everything = list(range(len(table.header)))
    if table.header[0] != "subject":
        return [everything]
    names = everything[: 2 if table.header[1] in ("target", "classes") else 1]
    needs = [max(map(len, column)) + 2 for column in zip(table.header, *table.rows, strict=True)]
    groups = [list(names)]
    for i in everything[len(names) :]:
        # A limit belongs to the score on its left.
        may_start = groups[-1] != names and table.header[i] != "limit"
        if may_start and sum(needs[j] for j in (*groups[-1], i)) > width:
            groups.append(list(names))
        groups[-1].append(i)
    return groups
