"""A run's or a comparison's summary in the terminal."""

import re
from collections.abc import Iterable
from dataclasses import replace

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting import run_summary
from premov.reporting.comparison_digest import comparison_digest
from premov.reporting.findings import findings, read_audit
from premov.reporting.text_tables import Table
from premov.storage.run_folder import RunFolder

_MOST_SUBJECTS = 20
_STYLES = {
    **dict.fromkeys(("trial_specific", "tracking"), "green"),
    **dict.fromkeys(("condition", "timing"), "yellow"),
    "none": "red",
}


def print_run(run: RunFolder) -> None:
    """Print each score with its template's r and verdict, and what a reader must know."""
    if not run.has_scores:
        _print(f"Wrote {file}" for file in run.checkpoints)
        return
    _print([run_summary.title(run)], "bold")
    if run.manifest.simulated:
        _print(["Simulated data: these scores say nothing about real EEG."], "magenta")
    report = run.path / "report.html"
    for i, table in enumerate([*run_summary.result_tables(run), *run_summary.rest_tables(run)]):
        _print([table.title] if i else [], "bold")
        _print_table(_only_means(table) if report.exists() else table, not report.exists())
    _print(run_summary.new_people(run))
    if not (audit := read_audit(run)).empty:
        _print(f"{verdict}: {text}" for verdict, text in findings(audit))
    notes = run.table("notes")
    if not notes.empty and len(trials := notes[notes["kind"] == "trial"]):
        count = len(trials.drop_duplicates(["subject", "item"]))
        _print([f"Trials left out: {count}. The run's notes.csv says which, and why."])
    _print((f"! {line}" for line in run_summary.cautions(run)), "yellow")
    if report.exists():
        _print([f"The report explains each column: {report}"])


def print_comparison(comparison: Comparison) -> None:
    tables, remarks, warnings = comparison_digest(comparison)
    for table in tables:
        _print([table.title], "bold")
        _print_table(table, explained=False)
    _print(remarks)
    _print((f"! {line}" for line in warnings), "yellow")


def _only_means(table: Table) -> Table:
    """The report has each subject of a large pool."""
    means = [row for row in table.rows if row[0] == "(mean)"]
    is_long = len({row[0] for row in table.rows}) > _MOST_SUBJECTS + 1
    return replace(table, rows=means) if means and is_long else table


def _text(text: str, style: str = "") -> Text:
    """Text in which neither rich's markup nor a terminal's escape codes act."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text), style)


def _print(lines: Iterable[str], style: str = "") -> None:
    console = Console()
    for line in lines:
        # Left to itself, a terminal breaks a line in the middle of a word. A log keeps it whole.
        console.print(_text(line, style), soft_wrap=not console.is_terminal)


def _print_table(table: Table, explained: bool) -> None:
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
    _print([table.caption + "\n" if explained else ""], "dim")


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
