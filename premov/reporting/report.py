"""Writing a run's ``report.html`` and ``figures/``, from the files in its folder alone."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from premov.reporting import classifiers, run_figures, run_summary
from premov.reporting.findings import findings, read_audit
from premov.reporting.importance_tables import (
    channel_ranking,
    is_explained,
    what_matters,
)
from premov.reporting.methods import methods_paragraph
from premov.reporting.page import Picture, Section, figure_style, save_figure, write_page
from premov.reporting.run_cautions import cautions
from premov.reporting.run_figures import (
    GROUP_CAPTION,
    IMPORTANCE_CAPTION,
    MAP_CAPTION,
    continuous_figure,
    importance_figure,
    scalp_patterns,
)
from premov.reporting.run_properties import has_rest_included, is_device
from premov.reporting.text_tables import Table
from premov.reporting.timeline import CAPTION, timeline_figure
from premov.storage.files import file_name
from premov.storage.run_folder import MOST_DRAWN, RunFolder

# What one figure shows. The tables have everything.
MAX_TARGETS = 4
MAX_PATTERNS = 12
MAX_ROWS = 6
_MAX_OPENING_SUBJECTS = 4  # in the table at the top of the page


def write_run_report(run: RunFolder) -> None:
    manifest, audit = run.manifest, read_audit(run)
    results: list[str | Table] = [*run_summary.result_tables(run, detailed=True)]
    results += run_summary.rest_tables(run)
    if not audit.empty:
        results.append(run_summary.audit_table(audit, run_summary.scored_between_trials(run)))
    results += run_summary.held_out_subjects(run)

    pictures = _pictures(run)
    first_figures = next(iter(pictures.values()))
    scores = run_summary.only_means(run_summary.result_tables(run)[0], _MAX_OPENING_SUBJECTS)
    scores = replace(scores, title="", caption="")
    sections = [Section("", [scores, *findings(audit), *cautions(run), first_figures.pop(0)])]
    sections.append(Section("Results", results))
    if "search" in run.config and len(run.table("tuning")):
        from premov.reporting.study_report import study_sections  # imports Optuna

        sections += study_sections(run)
    sections.append(Section("What the decoder uses", [*what_matters(run), *channel_ranking(run)]))
    for i, (heading, figures) in enumerate(pictures.items()):
        sections.append(Section(heading, figures, folded=i > 0 and bool(first_figures)))
    sections += [
        Section("Data and fits", run_summary.note_tables(run)),
        Section("Methods", [methods_paragraph(run)]),
    ]
    write_page(run.path / "report.html", run_summary.title(run), manifest.simulated, [], sections)


def _pictures(run: RunFolder) -> dict[str, list[Picture]]:
    """Draw and save the figures, grouped by heading. The very first is the most informative."""
    names = ("predictions", "audit", "nulls", "patterns", "curves", "course", "chance", "timeline")
    tables = {name: run.table(name) for name in (*names, "events", "importance")}
    # A pooled fit stores its patterns under the subject "all".
    subjects = list(dict.fromkeys(s for t in tables.values() if len(t) for s in t["subject"]))
    if run.config["pool"] and len(subjects) > MOST_DRAWN + 1:
        subjects = [*subjects[:MOST_DRAWN], "all"]
    simulated, importance, pictures = run.manifest.simulated, tables["importance"], {}

    def saved(name: str, figure: Figure, caption: str) -> Picture:
        is_for_publication = is_explained(importance) and name.endswith(("_importance", "group"))
        path = run.path / "figures" / f"{name}.png"
        return save_figure(figure, path, caption, simulated, vector=is_for_publication)

    with figure_style():
        if is_explained(importance) and importance["subject"].nunique() > 1:
            figure = importance_figure(importance, MAX_ROWS)
            pictures["The group"] = [saved("group", figure, GROUP_CAPTION)]
        for subject in subjects:
            subject_tables = {
                name: table[table["subject"] == subject] if len(table) else table
                for name, table in tables.items()
            }
            heading = f"Subject {subject}" if len(subject_tables["predictions"]) else "All subjects"
            prefix = f"{heading}. " if subjects[1:] else ""
            pictures[heading] = [
                saved(f"{file_name(subject)}_{name}", figure, prefix + caption)
                for name, figure, caption in _figures(run, **subject_tables)
            ]
    return pictures


def _figures(
    run: RunFolder,
    predictions: pd.DataFrame,
    audit: pd.DataFrame,
    nulls: pd.DataFrame,
    patterns: pd.DataFrame,
    curves: pd.DataFrame,
    course: pd.DataFrame,
    chance: pd.DataFrame,
    timeline: pd.DataFrame,
    events: pd.DataFrame,
    importance: pd.DataFrame,
) -> Iterator[tuple[str, Figure, str]]:
    """Yield each figure that one subject's rows allow, with its name and caption."""
    manifest = run.manifest
    if is_explained(importance):
        yield "importance", importance_figure(importance, MAX_ROWS), IMPORTANCE_CAPTION
    if len(predictions) and not manifest.classes:
        named = list(zip(manifest.targets, manifest.units, strict=True))[:MAX_TARGETS]
        labels = {target: f"{target} ({unit})" if unit else target for target, unit in named}
        if has_rest_included(run) or is_device(run):
            yield "continuous", *continuous_figure(predictions, events, labels, manifest.sfreq)
        if has_rest_included(run):
            predictions = predictions[predictions["in_trial"]]
        trials = run_figures.split_trials(predictions)
        yield (
            "trajectories",
            run_figures.trajectories(run_figures.examples(trials, 8), labels, manifest.sfreq),
            "Measured and decoded movement in trials spaced evenly through the test data.",
        )
        if len(manifest.targets) == 3:
            yield (
                "paths_3d",
                run_figures.paths_3d(run_figures.examples(trials, 3), labels),
                "The first, middle and last test trial in 3D: measured in black, decoded in blue. "
                "A dot marks the start. Each axis has its own scale.",
            )
        yield (
            "trials",
            run_figures.trial_images(trials, labels, manifest.sfreq),
            "Every test trial, sorted by its measured mean. A decoder that captures only the mean "
            "trajectory gives identical rows.",
        )
        if len(nulls) and len(nulls := nulls[nulls["target"].isin(labels)]):
            yield (
                "nulls",
                run_figures.null_distributions(nulls, audit),
                "The observed statistic (blue) and its null distribution (grey), with corrected p "
                "values. Timing and tracking: each prediction is circularly shifted. Condition: "
                "trials are permuted within runs. Trial: within runs and conditions.",
            )
    if len(predictions) and manifest.classes:
        caption = "Confusion matrices of the held-out trials, normalised by true class."
        yield "confusions", classifiers.confusions(predictions), caption
    if len(course):
        yield (
            "course",
            classifiers.courses(course, chance),
            "Accuracy over time. Grey is the chance range at any one time. The dashed line is the "
            "significance threshold for the peak, corrected for searching over time.",
        )
    if len(patterns):
        names = pd.Series(patterns["target"].unique())
        problems = names.groupby(names.str.rpartition(": ")[0])  # a classifier's come first
        names = problems.head(max(MAX_PATTERNS // problems.ngroups, 1))[:MAX_PATTERNS]
        shown = patterns["target"].isin(names)
        yield (
            "patterns",
            scalp_patterns(patterns[shown]),
            "Haufe patterns: how each channel varies with the decoded signal. Unlike weights, they "
            "show where the signal is. A pattern that peaks at the front suggests the eyes. Each "
            "map is scaled to its own peak, so noise looks as strong as signal: read a map only "
            "if its score is good.",
        )
    if len(importance) and not is_explained(importance):
        yield "importance", importance_figure(importance, MAX_ROWS), MAP_CAPTION
    if len(timeline):
        yield "data", timeline_figure(timeline), f"The data after filtering. {CAPTION}"
    if len(curves):
        yield "learning", run_figures.learning_curves(curves), "Learning curves, a pair per fold."
