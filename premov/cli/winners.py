"""The checkpoints that ``premov export --best`` writes. No test score takes part in the choice."""

from collections import defaultdict
from dataclasses import dataclass
from math import inf
from pathlib import Path

import pandas as pd

import premov
from premov.cli.job_folders import path_safe
from premov.deploy.checkpoint import find_checkpoints
from premov.errors import PremovError
from premov.evaluation.across_runs.run_scores import as_loss
from premov.notes import listing
from premov.reporting.comparison_captions import printed_label
from premov.storage.files import checkpoint_stems, shortened
from premov.storage.run_folder import find_runs


@dataclass(frozen=True)
class Winner:
    """A checkpoint, its export's path in the folder without a suffix, and where it comes from."""

    checkpoint: Path
    name: str
    origin: str


def find_winners(source: Path) -> tuple[list[Winner], list[str]]:
    """Return each subject's checkpoint of the best setting, and remarks on the choice.

    If ``premov compare`` names a best setting for each of several tasks, each gets a subfolder.
    """
    runs = find_runs(source)
    if len(runs) == 1:
        if runs[0].manifest.status != "finished":
            raise PremovError(f"{runs[0].path} has not finished. Run its command again first.")
        files = find_checkpoints(runs[0].path)
        return [Winner(file, file.stem, str(runs[0].path)) for file in files], []

    comparison = premov.compare([source])
    summary, scores = comparison.summary, comparison.scores
    labels = list(summary.loc[summary["best"], "label"].unique())
    if not labels and len(labels := list(summary["label"].unique())) > 1:
        raise PremovError(
            f"No setting in {source} is best: {listing(labels, 3)} share no validation scores on "
            f"the same targets and trials. Give one job's folder, such as {comparison.runs[0]}."
        )
    winners, remarks = [], []
    if left_out := [run.path.name for run in runs if run.path not in comparison.runs]:
        remarks.append(f"! Left out, as premov compare explains: {listing(left_out, 3)}.")
    for number, label in enumerate(labels, 1):
        rows = scores[scores["label"] == label]
        title = "Best on validation" if summary["best"].any() else "The only setting"
        val = summary.loc[summary["label"] == label, "val"].mean()
        score = "" if pd.isna(val) else f" (validation {comparison.metric} {val:.3f})"
        remarks.append(f"{title}: {printed_label(comparison, label)}{score}.")
        if len(labels) == 1 and (missing := sorted({*scores["subject"]} - {*rows["subject"]})):
            remarks.append(f"! It has no decoder for {listing(missing, 6)}.")
        subfolder = shortened(f"{number}_{path_safe(label.replace(' ', '_'))}")
        winners += _best_replicates(
            rows, comparison.metric, f"{subfolder}/" if len(labels) > 1 else ""
        )
    return winners, remarks


def _best_replicates(scores: pd.DataFrame, metric: str, prefix: str) -> list[Winner]:
    """Among one setting's runs, choose each decoder by its own subjects' validation score."""
    replicates = defaultdict(list)
    for run, rows in scores.sort_values("seed", kind="stable").groupby("run", sort=False):
        for file in find_checkpoints(Path(str(run))):
            own = _scores_of(file, rows)
            subjects = tuple(sorted(set(own["subject"])))
            loss = as_loss(own["val"], metric).mean()
            replicates[file.stem, subjects].append((loss, own["seed"].iloc[0], file))
    stems, winners = [stem for stem, _ in replicates], []
    for (stem, subjects), candidates in sorted(replicates.items()):
        _, seed, file = min(candidates, key=lambda item: inf if pd.isna(item[0]) else item[0])
        origin = f"{file.parents[1]}, seed {seed}"
        if len(candidates) > 1:
            origin += f", the best of {len(candidates)} on validation"
        if stems.count(stem) > 1:  # pools of different subjects
            stem = shortened(f"{stem}_{path_safe(','.join(subjects))}")
        winners.append(Winner(file, prefix + stem, origin))
    return winners


def _scores_of(checkpoint: Path, scores: pd.DataFrame) -> pd.DataFrame:
    """Select the rows of the subject that the file is named after, or all rows for a pool."""
    subjects = [
        subject
        for subject in scores["subject"].unique()
        # A classifier's classes may follow the subject.
        if f"{checkpoint.stem}_".startswith(tuple(f"{stem}_" for stem in checkpoint_stems(subject)))
    ]
    return scores[scores["subject"] == max(subjects, key=len)] if subjects else scores
