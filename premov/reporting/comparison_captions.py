"""The sentences of a comparison's captions, for a reviewer who has never heard of premov."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from premov.config.older_configs import with_newer_keys
from premov.evaluation.across_runs.audit_notes import all_cautions, caution_sentence
from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.labels import ADAPTED, PRETRAINED
from premov.evaluation.across_runs.run_scores import WITH_UNITS
from premov.evaluation.across_runs.run_settings import MINUTES
from premov.notes import listing
from premov.storage.run_folder import RunFolder

OTHER_TRUTHS = "Scores on different truths (measured values or test trials) cannot be compared."
_METRICS = {  # what is measured, and of what
    "r": "Pearson correlation (r) between the decoded and the measured {}",
    "r_trial": "Mean single-trial Pearson correlation between the decoded and the measured {}",
    "r_in_trials": "Pearson correlation between the decoded and the measured {} during trials",
    "r2": "Coefficient of determination of the decoded {}",
    "rmse": "Root mean square error of the decoded {}",
    "rmse_rest": "Root mean square error of the decoded {} at rest",
    "speed_rest": "Mean change per second of the decoded {} at rest",
    "amplitude_ratio": "Standard deviation of the decoded {}, relative to the measured one",
    "path_ratio": "Path length of the decoded {}, relative to the measured one",
    "balanced_accuracy": "Balanced accuracy (mean recall) in classifying {}",
    "accuracy": "Accuracy in classifying {}",
}
_KINEMATICS = {
    "kinematics": "position, velocity and acceleration",
    "velocity_speed": "velocity and speed",
}
_NOT_DATASETS = ("simulated", "files", "bids", "memory", "moabb", "own", "several")
_ASPECTS = {"preprocess": "preprocessing", "window": "the window of EEG"}
_IN_NAMES = ("model", "source", "adapted_from")
_TRAINING = ("trainer", "optimizer", "scheduler", "loss", "augment", "refit", "adapt")


def measured(comparison: Comparison, rows: pd.DataFrame) -> str:
    """What the scores of these rows measure, on which data, and how those were split."""
    scores = comparison.scores[comparison.scores["label"].isin(rows["label"])]
    people = comparison.people[comparison.people["label"].isin(rows["label"])]
    n = people.merge(rows[["label", "target"]])["subject"].nunique() or scores["subject"].nunique()
    runs = [RunFolder(Path(run)) for run in scores.drop_duplicates("label")["run"]]
    what, data, split = (_either(words) for words in zip(*map(design, runs), strict=True))
    targets = list(rows["target"].unique())
    if (manifest := runs[0].manifest).classes:
        what += f" ({listing(targets, 4)})"
    else:
        names = {name for joined in targets for name in joined.split(", ")}
        units = [u for t, u in zip(manifest.targets, manifest.units, strict=False) if t in names]
        unit = f"; in {_either(units)}" if any(units) and comparison.metric in WITH_UNITS else ""
        what += f" ({listing(targets, 9)}{unit})"
    return (
        f"{_METRICS[comparison.metric].format(what)}, from {data} of {n} "
        f"{'person' if n == 1 else 'people'}. Models were tested {split}."
    )


def design(run: RunFolder) -> tuple[str, str, str]:
    """What a run decoded, from which data, and how it was tested."""
    config, manifest = with_newer_keys(run.config), run.manifest
    what = "cues" if manifest.cues else _KINEMATICS.get(config["target"], config["target"])
    data = "simulated EEG" if manifest.simulated else "recorded EEG"
    if (name := config["data"].get("name", "own")) not in _NOT_DATASETS:
        data += f" (dataset {name})"
    split = _split(config["split"])
    if config["include_rest"] and not manifest.classes:
        split += ", including the rest between trials"
    return "trials" if manifest.classes else what, data, split


def _split(split: Mapping[str, Any]) -> str:
    shuffled = split.get("shuffle")
    if split["name"] == "holdout":
        share = f"{'a random' if shuffled else 'the last'} {split['test_fraction']:.0%}"
        text = f"on {share} of each person's data, held out from training"
    elif split["name"] == "kfold":
        text = (
            f"by {split['n_folds']}-fold cross-validation of each person's data "
            f"({'random' if shuffled else 'contiguous'} folds, scores averaged over folds)"
        )
    elif split["name"] == "all":
        text = "on these recordings without being fitted to them"
    else:
        text = f"by {split['name'].replace('_', '-')} cross-validation"
    text += ", in whole blocks" if split.get("by") == "block" else ""
    return text + (f", repeated {split['repeats']} times" if split.get("repeats", 1) > 1 else "")


def spread(comparison: Comparison) -> str:
    """What ``spread`` is in a comparison's tables."""
    if comparison.one_subject:
        return "standard error (bootstrap over test trials)"
    return "standard deviation across people"


def seeds(counts: Iterable[int]) -> str:
    distinct = sorted(set(counts))
    if distinct == [1]:
        return "Each score comes from one random seed."
    return f"Each person's score is the mean over {_either(map(str, distinct))} random seeds."


def models(comparison: Comparison, rows: pd.DataFrame) -> list[str]:
    """What the names of these rows' models mean, and what else sets the models apart."""
    labels = [comparison.labels[text] for text in rows["label"]]
    named = {key for label in labels for key in label.words}
    sentences = []
    if any(label.family.startswith(PRETRAINED) for label in labels):
        sentences.append("Pretrained models were applied unchanged.")
    if any(label.family.startswith(ADAPTED) for label in labels):
        sentences.append("Adapted models were pretrained, and then fitted to each person.")
    if "pool" in named:
        sentences.append("Pooled models were fitted to all people together.")
    if MINUTES in named:
        sentences.append(
            "Minutes are the first of each person's training data, validation included, and do "
            "not change the test data."
        )
    if aspects := also_differ(comparison, rows):
        sentences.append(aspects)
    return sentences


def also_differ(comparison: Comparison, rows: pd.DataFrame) -> str:
    """A sentence on the settings that differ between these rows' models, and are in no label."""
    named = {key for text in rows["label"] for key in comparison.labels[text].words}
    aspects = []
    for key in comparison.settings:
        group = key.partition(".")[0]
        if key not in named and group not in _IN_NAMES and len(set(rows[key]) - {""}) > 1:
            aspects.append("training settings" if group in _TRAINING else _ASPECTS.get(group, key))
    listed = " and ".join(", ".join(dict.fromkeys(aspects)).rsplit(", ", 1))
    return f"The models also differ in {listed}." if aspects else ""


def paired_test(rows: pd.DataFrame, n_tests: int) -> list[str]:
    """How the differences of these rows were tested, as some of ``n_tests``."""
    tests = {
        "subjects": "Differences from the baseline model were tested by a two-sided paired t test "
        "across people.",
        "trials": "For a single person, the test trials are resampled (a paired bootstrap with a "
        "two-sided t test), so a difference holds for that person and these fits only.",
    }
    sentences = [text for unit, text in tests.items() if (rows["unit"] == unit).any()]
    if sentences and n_tests > 1:
        sentences.append(
            f"p values are corrected for {n_tests} comparisons by Holm's method, and the 95% "
            "confidence intervals (CI) are not."
        )
    elif sentences:
        sentences.append("CI is the confidence interval. One comparison needs no correction of p.")
    return sentences


def cautions(rows: pd.DataFrame) -> list[str]:
    """A table may be pasted into a paper without the notes around it."""
    return [caution_sentence(word) for word in all_cautions(rows["cautions"]).split()]


def _either(words: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(words))
