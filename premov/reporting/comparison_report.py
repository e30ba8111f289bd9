"""Writing a comparison's folder: ``report.html``, figures, and CSV, Markdown and LaTeX tables."""

from collections import defaultdict
from pathlib import Path

import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_settings import natural
from premov.notes import listing
from premov.reporting.comparison_captions import changes_by_models, printed_label
from premov.reporting.comparison_figures import learning_curve, learning_figure, scores_figure
from premov.reporting.comparison_paper import paper_table, studies, target_tables
from premov.reporting.comparison_ranking import ranked, ranking_table, winner_paragraphs
from premov.reporting.comparison_tables import (
    comparison_tables,
    families,
    in_print_order,
    settings_table,
)
from premov.reporting.findings import Caution
from premov.reporting.methods import methods_paragraph
from premov.reporting.page import Lead, Picture, Section, figure_style, save_figure, write_page
from premov.reporting.text_tables import (
    Table,
    latex,
    latex_figure,
    latex_text,
    markdown,
    markdown_text,
    page_wide,
)
from premov.storage.files import write_table, write_text
from premov.storage.run_folder import RunFolder

_FRAMES = ("scores", "summary", "differences", "people", "overall")
_FIGURES = ("scores", "learning_curve")
FILES = (
    *("report.html", "paper.tex", "tables.md", "tables.tex", "figures.tex"),
    *(f"{name}.csv" for name in (*_FRAMES, "learning_curve")),
    *(f"figures/{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf", "svg")),
)
_MAX_OPEN_SETTINGS = 24  # with more, the sections of long tables start folded
_MAX_OPEN_NOTES = 6
_CURVE_COLUMNS = ["line", "minutes", "target", "mean", "spread", "seed_sd", "n_subjects", "n_seeds"]


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """Write the `FILES` into ``folder``, replacing those of an earlier comparison."""
    for name in _FRAMES:
        table = getattr(comparison, name)
        write_table(folder / f"{name}.csv", table.assign(metric=comparison.metric))
    groups = studies(comparison)
    rankings = [ranked(comparison, study) for study in groups]
    winners = winner_paragraphs(comparison, rankings)
    ranking = [ranking_table(comparison, rows) for rows in rankings]
    means = [paper_table(comparison, study) for study in groups]
    by_target = [table for study in groups for table in target_tables(comparison, study)]
    paper, details = [*means, *by_target], comparison_tables(comparison)
    tables, remarks = [*paper, *details], [*map(" ".join, winners), *comparison.notes]
    changes = _changes_table(comparison)
    bullets = [f"- {markdown_text(line)}" for line in remarks]
    parts = [*map(markdown, [*tables, *changes]), *bullets, ""]
    write_text(folder / "tables.md", "\n".join(parts))
    parts = [*map(latex, tables), *(f"% {latex_text(line)}" for line in remarks), ""]
    write_text(folder / "tables.tex", "\n".join(parts))
    write_text(folder / "paper.tex", "\n".join(map(latex, paper)))
    overview, *curves = _write_figures(comparison, rankings, folder)

    runs = in_print_order(comparison, comparison.scores.drop_duplicates("run"))
    run_list = runs[["run", "label", "seed"]].astype(str)
    methods = [
        f"{printed_label(comparison, run.label)}, as in {run.run}: "
        f"{methods_paragraph(RunFolder(Path(run.run)))}"
        for run in runs.groupby(families(comparison, runs)).head(1).itertuples()
    ]
    leads = [Lead(headline, " ".join(rest)) for headline, *rest in winners]
    cautions = [Caution(note, "") for note in comparison.caution_notes]
    notes = [Caution(note, "") for note in comparison.notes if note not in comparison.caution_notes]
    is_long = len(comparison.overall) > _MAX_OPEN_SETTINGS
    sections = [
        Section("", [*leads, *cautions, overview]),
        Section(f"Notes ({len(notes)})", notes, folded=len(notes) > _MAX_OPEN_NOTES),
        Section("Learning curve", curves),
        Section("Ranking", ranking, folded=is_long),
        Section("Subjects by target", _fitted(by_target), folded=is_long),
        Section("Subjects and paired tests", _fitted(means), folded=is_long),
        Section("Each target", _fitted(details), folded=is_long),
        Section("Data", changes),
        Section("Methods", ["Each model's first run is described here.", *methods]),
        Section("Settings", _fitted(settings_table(comparison)), folded=True),
        Section(
            "Runs",
            [Table(f"{len(runs)} runs", list(run_list), run_list.to_numpy().tolist())],
            folded=True,
        ),
    ]
    models = [printed_label(comparison, name) for name in families(comparison, runs).unique()]
    title = f"Comparison of {listing(models, 6)}"
    write_page(folder / "report.html", title, comparison.simulated, [], sections)


def _fitted(tables: list[Table]) -> list[Table]:
    return [part for table in tables for part in page_wide(table)]


def _changes_table(comparison: Comparison) -> list[Table]:
    """Tabulate the notes behind the captions' sentences on the data, if there are any."""
    items = defaultdict(list)
    for labels, changes in changes_by_models(comparison.scores).items():
        models = "; ".join(printed_label(comparison, label) for label in labels) or "all"
        for change in changes:
            what = f"{change.treatment.value}: {change.topic}"
            items[change.subject, models, what, change.note.reason].append(change.note.item)
    rows = [
        [subject, models, what, listing(names, 40), reason]
        for (subject, models, what, reason), names in items.items()
    ]
    rows.sort(key=lambda row: natural(row[0]))
    header = ["subject", "models", "what", "which", "why"]
    return [Table("Changed, left out or suspect", header, rows)] if rows else []


def _write_figures(
    comparison: Comparison, rankings: list[pd.DataFrame], folder: Path
) -> list[Picture]:
    pictures = {}
    with figure_style():
        figures = {"scores": scores_figure(comparison, rankings)}
        if len(curve := learning_curve(comparison)):
            figures["learning_curve"] = learning_figure(comparison, rankings, curve)
            numbers = curve[[*_CURVE_COLUMNS, "cautions", "truth"]]
            write_table(folder / "learning_curve.csv", numbers.assign(metric=comparison.metric))
        else:  # an earlier comparison's curve would pass for this one's
            for name in FILES:
                if "learning_curve" in name:
                    (folder / name).unlink(missing_ok=True)
        for name, (figure, caption) in figures.items():
            path = folder / f"figures/{name}.png"
            pictures[name] = save_figure(figure, path, caption, comparison.simulated, vector=True)
    floats = [
        latex_figure(f"figures/{name}.pdf", picture.caption) for name, picture in pictures.items()
    ]
    write_text(folder / "figures.tex", "\n".join(floats))
    return list(pictures.values())
