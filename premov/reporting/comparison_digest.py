"""The part of a comparison that the terminal shows."""

from premov.evaluation.across_runs.comparison import Comparison
from premov.reporting.comparison_tables import best_lines, comparison_tables
from premov.reporting.text_tables import Table


def comparison_digest(comparison: Comparison) -> tuple[list[Table], list[str], list[str]]:
    """The tables, the remarks below them, and the warnings."""
    return comparison_tables(comparison), best_lines(comparison), list(comparison.notes)
