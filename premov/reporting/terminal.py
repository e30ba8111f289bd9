"""A run's or a comparison's summary in the terminal."""

import re
from collections.abc import Iterable

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting import run_summary
from premov.reporting.comparison_tables import best_lines, comparison_tables
from premov.reporting.findings import findings, read_audit
from premov.reporting.text_tables import Table
from premov.run_folder import RunFolder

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
    for table in run_summary.result_tables(run):
        _print_table(table)
    for table in run_summary.rest_tables(run):
        _print([table.title], "bold")
        _print_table(table)
    if not (audit := read_audit(run)).empty:
        _print(f"{verdict}: {text}" for verdict, text in findings(audit))
    notes = run.table("notes")
    if not notes.empty and len(trials := notes[notes["kind"] == "trial"]):
        count = len(trials.drop_duplicates(["subject", "item"]))
        _print([f"Trials left out: {count}. notes.csv says why."])
    _print((f"! {line}" for line in run_summary.cautions(run)), "yellow")


def print_comparison(comparison: Comparison) -> None:
    for table in comparison_tables(comparison):
        _print([table.title], "bold")
        _print_table(table)
    _print(best_lines(comparison))
    _print((f"! {note}" for note in comparison.notes), "yellow")


def _text(text: str, style: str = "") -> Text:
    """Text in which neither rich's markup nor a terminal's escape codes act."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text), style)


def _print(lines: Iterable[str], style: str = "") -> None:
    for line in lines:
        Console().print(_text(line, style), soft_wrap=True)


def _print_table(table: Table) -> None:
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in table.header:
        grid.add_column(_text(name), overflow="fold")
    for row in table.rows:
        grid.add_row(*(_text(cell, _STYLES.get(cell, "")) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a log keeps each row on one line
    console.print(grid)
    _print([table.caption + "\n"], "dim")
