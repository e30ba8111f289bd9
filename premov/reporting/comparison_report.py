"""Writing a comparison's folder: ``report.html``, figures, and CSV, Markdown and LaTeX tables."""

from collections import defaultdict
from pathlib import Path

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_settings import natural
from premov.notes import listing
from premov.reporting.comparison_captions import changes_by_models
from premov.reporting.comparison_figures import learning_curve, learning_figure, scores_figure
from premov.reporting.comparison_paper import paper_table, studies
from premov.reporting.comparison_tables import (
    best_lines,
    comparison_tables,
    families,
    settings_table,
)
from premov.reporting.methods import methods_paragraph
from premov.reporting.page import Picture, Section, figure_style, save_figure, write_page
from premov.reporting.text_tables import (
    Table,
    latex,
    latex_figure,
    latex_text,
    markdown,
    markdown_text,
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
_CURVE_COLUMNS = ["line", "minutes", "target", "mean", "spread", "seed_sd", "n_subjects", "n_seeds"]


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """Write the `FILES` into ``folder``, replacing those of an earlier comparison."""
    for name in _FRAMES:
        table = getattr(comparison, name)
        write_table(folder / f"{name}.csv", table.assign(metric=comparison.metric))
    paper = [paper_table(comparison, study) for study in studies(comparison)]
    details, best = comparison_tables(comparison), best_lines(comparison)
    tables, remarks = [*paper, *details], [*best, *comparison.notes]
    changes = _changes_table(comparison)
    bullets = [f"- {markdown_text(line)}" for line in remarks]
    parts = [*map(markdown, [*tables, *changes]), *bullets, ""]
    write_text(folder / "tables.md", "\n".join(parts))
    parts = [*map(latex, tables), *(f"% {latex_text(line)}" for line in remarks), ""]
    write_text(folder / "tables.tex", "\n".join(parts))
    write_text(folder / "paper.tex", "\n".join(map(latex, paper)))
    pictures = _write_figures(comparison, folder)

    runs = comparison.scores.drop_duplicates("run")
    run_list = runs[["run", "label", "seed"]].astype(str)
    methods = [
        f"{run.label}, as in {run.run}: {methods_paragraph(RunFolder(Path(run.run)))}"
        for run in runs.groupby(families(comparison, runs)).head(1).itertuples()
    ]
    sections = [
        Section("Results", [*paper, *reversed(pictures)]),
        Section("Each target", [*details, *best]),
        Section("Data", changes),
        Section("Methods", ["Each model's first run is described here.", *methods]),
        Section("Settings", settings_table(comparison), folded=True),
        Section(
            "Runs",
            [Table(f"{len(runs)} runs", list(run_list), run_list.to_numpy().tolist())],
            folded=True,
        ),
    ]
    title = f"Comparison of {', '.join(families(comparison, runs).unique())}"
    write_page(folder / "report.html", title, comparison.simulated, comparison.notes, sections)


def _changes_table(comparison: Comparison) -> list[Table]:
    """Tabulate the notes behind the captions' sentences on the data, if there are any."""
    items = defaultdict(list)
    for labels, changes in changes_by_models(comparison.scores).items():
        models = "; ".join(labels) or "all"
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


def _write_figures(comparison: Comparison, folder: Path) -> list[Picture]:
    pictures = {}
    with figure_style():
        figures = {"scores": scores_figure(comparison)}
        if len(curve := learning_curve(comparison)):
            figures["learning_curve"] = learning_figure(comparison, curve)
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
