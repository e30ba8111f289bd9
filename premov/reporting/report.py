"""A run's ``report.html`` and ``figures/``, from the files in its folder alone."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from premov.reporting import classifiers, run_figures, run_summary
from premov.reporting.continuous_figure import continuous_figure
from premov.reporting.findings import findings, read_audit
from premov.reporting.methods import methods_paragraph
from premov.reporting.page import Picture, Section, figure_style, save_figure, write_page
from premov.reporting.scalp import scalp_patterns
from premov.reporting.tested_time import has_rest_included, is_device
from premov.reporting.text_tables import Table
from premov.reporting.timeline import CAPTION, timeline_figure
from premov.storage.files import file_name
from premov.storage.run_folder import MOST_DRAWN, RunFolder

MAX_TARGETS, MAX_PATTERNS = 4, 12  # in a figure; the tables hold them all


def write_run_report(run: RunFolder) -> None:
    manifest = run.manifest
    names = ("predictions", "audit", "nulls", "patterns", "curves", "course", "chance", "timeline")
    tables = {name: run.table(name) for name in (*names, "events")}
    results: list[str | Table] = [*run_summary.result_tables(run, detailed=True)]
    results += run_summary.rest_tables(run)
    found = []
    if not (audit := read_audit(run)).empty:
        results.append(run_summary.audit_table(audit, run_summary.scored_between_trials(run)))
        found = findings(audit)
    if len(manifest.targets) > MAX_TARGETS and not manifest.classes:
        results.append(f"The figures show the first {MAX_TARGETS} targets.")
    results += run_summary.new_people(run)
    sections = [Section("Results", results)]

    # A fit across subjects files its patterns under a subject of its own.
    subjects = dict.fromkeys(s for t in tables.values() if len(t) for s in t["subject"].unique())
    if run.config.get("pool") and len(subjects) > MOST_DRAWN + 1:
        results.append(f"The figures show the first {MOST_DRAWN} subjects of the pool.")
        subjects = dict.fromkeys([*list(subjects)[:MOST_DRAWN], "all"])
    with figure_style():
        for i, subject in enumerate(subjects):
            own = {n: t[t["subject"] == subject] if len(t) else t for n, t in tables.items()}
            pictures: list[Picture] = []
            for name, figure, caption in _figures(run, **own):
                path = run.path / "figures" / f"{file_name(subject)}_{name}.png"
                pictures.append(save_figure(figure, path, caption, manifest.simulated))
            heading = f"Subject {subject}" if len(own["predictions"]) else "All subjects"
            sections.append(Section(heading, pictures, folded=i > 0))

    sections.append(Section("Data and fits", run_summary.note_tables(run)))
    sections.append(Section("Methods", [methods_paragraph(run)]))
    title, cautions = run_summary.title(run), run_summary.cautions(run)
    write_page(run.path / "report.html", title, manifest.simulated, cautions, sections, found)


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
) -> Iterator[tuple[str, Figure, str]]:
    """Each figure that one subject's rows allow, with its name and caption."""
    manifest = run.manifest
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
            "Every test trial, sorted by its measured mean. A decoder that knows only the typical "
            "movement gives rows that are all alike.",
        )
        if len(nulls) and len(nulls := nulls[nulls["target"].isin(labels)]):
            yield (
                "nulls",
                run_figures.null_distributions(nulls, audit),
                "The score (blue) against chance (grey), with corrected p values. Timing and "
                "tracking: each prediction is rotated in time. Condition: predictions are paired "
                "with other trials of the same run. Trial: with others of the same run and kind.",
            )
    if len(predictions) and manifest.classes:
        caption = "How the held-out trials of each class were decoded."
        yield "confusions", classifiers.confusions(predictions), caption
    if len(course):
        yield (
            "course",
            classifiers.courses(course, chance),
            "Accuracy over time. Grey is within chance at any one time; only a peak above the "
            "dashed line is beyond chance once it has been picked.",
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
    if len(timeline):
        yield "data", timeline_figure(timeline), f"The data that was used, once filtered. {CAPTION}"
    if len(curves):
        yield "learning", run_figures.learning_curves(curves), "Learning curves, a pair per fold."
