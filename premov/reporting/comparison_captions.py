"""The sentences of a comparison's captions, written to stand alone in a paper."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_scores import WITH_UNITS, all_cautions, caution_sentence
from premov.evaluation.across_runs.run_settings import MINUTES, Label, Origin
from premov.notes import listing
from premov.reporting.data_changes import DataChange, read_changes, summarise
from premov.reporting.printed_names import printed_key, printed_value
from premov.storage.run_folder import RunFolder

DIFFERENT_TRUTH = (
    "Scores on different ground truth (measured values or test trials) cannot be compared."
)
_METRICS = {  # the braces take what was decoded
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
KINEMATICS = {
    "kinematics": "position, velocity and acceleration",
    "velocity_speed": "velocity and speed",
}
_GENERIC_SOURCES = ("simulated", "files", "bids", "memory", "moabb", "own", "several")
_GROUP_NAMES = {
    "preprocess": "preprocessing",
    "window": "the lag window",
    "search": "the search space",
}
_GROUPS_IN_LABELS = ("model", "source", "adapted_from")
_TRAINING_GROUPS = ("trainer", "optimizer", "scheduler", "loss", "augment", "refit", "adapt")


def printed_label(comparison: Comparison, text: str, without: Collection[str] = ()) -> str:
    """Respell a label or a model for print, as in ``adapted PreMovNet-II, learning rate=0.01``."""
    label = comparison.labels.get(text, Label(text, {}))
    origin, space, model = label.family.rpartition(" ")
    words = dict(label.words)
    for key, phrase in label.words.items():
        name, value = printed_key(key), phrase.partition("=")[2]
        if value and name != key:
            words[key] = f"{name[0].lower()}{name[1:]}={printed_value(key, value)}"
    return Label(origin + space + printed_value("model", model), words).text(without)


def measured(comparison: Comparison, rows: pd.DataFrame, target: str = "") -> str:
    """Say what these rows' scores, or one ``target``'s, measure, on which data and split."""
    scores = comparison.scores[comparison.scores["label"].isin(rows["label"])]
    by_subject = comparison.people[comparison.people["label"].isin(rows["label"])]
    n_subjects = by_subject.merge(rows[["label", "target"]])["subject"].nunique()
    n_subjects = n_subjects or scores["subject"].nunique()
    runs = [RunFolder(Path(run)) for run in scores.drop_duplicates("label")["run"]]
    what, data, split = (_either(words) for words in zip(*map(design, runs), strict=True))
    targets = [target] if target else list(rows["target"].unique())
    if (manifest := runs[0].manifest).classes:
        what += f" ({listing(targets, 4)})"
    else:
        names = {name for joined in targets for name in joined.split(", ")}
        units = [u for t, u in zip(manifest.targets, manifest.units, strict=False) if t in names]
        unit = f"; in {_either(units)}" if any(units) and comparison.metric in WITH_UNITS else ""
        what += f" ({listing(targets, 9)}{unit})"
    return (
        f"{_METRICS[comparison.metric].format(what)}, from {data} of {n_subjects} "
        f"{'subject' if n_subjects == 1 else 'subjects'}. Models were tested {split}."
    )


def design(run: RunFolder) -> tuple[str, str, str]:
    """Describe what a run decoded, from which data, and how it was tested."""
    config, manifest = run.config, run.manifest
    what = "cues" if manifest.cues else KINEMATICS.get(config["target"], config["target"])
    data = "simulated EEG" if manifest.simulated else "recorded EEG"
    if (name := config["data"]["name"]) not in _GENERIC_SOURCES:
        data += f" (dataset {name})"
    split = _split(config["split"])
    if config["include_rest"] and not manifest.classes:
        split += ", including the rest between trials"
    return "trials" if manifest.classes else what, data, split


def spread(comparison: Comparison) -> str:
    """Name the statistic in the column ``spread`` of a comparison's tables."""
    if comparison.one_subject:
        return "standard error (bootstrap over test trials)"
    return "standard deviation across subjects"


def seeds(counts: Iterable[int]) -> str:
    distinct = sorted(set(counts))
    if distinct == [1]:
        return "Each score comes from one random seed."
    return f"Each subject's score is the mean over {_either(map(str, distinct))} random seeds."


def models(comparison: Comparison, rows: pd.DataFrame) -> list[str]:
    """Explain the labels of these rows' models, and what else differs between the models."""
    labels = [comparison.labels[text] for text in rows["label"]]
    named = {key for label in labels for key in label.words}
    sentences = []
    if any(label.origin is Origin.PRETRAINED for label in labels):
        sentences.append("Pretrained models were applied unchanged.")
    if any(label.origin is Origin.ADAPTED for label in labels):
        sentences.append("Adapted models were pretrained, and then fine-tuned on each subject.")
    if "pool" in named:
        sentences.append("Pooled models were fitted to all subjects together.")
    if any(label.words.get("tune") for label in labels):
        sentences.append(
            "Tuned models had their settings searched on validation data. A setting is given as "
            "tuned where the best value differs between subjects, folds or seeds."
        )
    if MINUTES in named:
        sentences.append(
            "Minutes are the first of each subject's training data, validation included, and do "
            "not change the test data."
        )
    if aspects := also_differ(comparison, rows):
        sentences.append(aspects)
    return sentences


def also_differ(comparison: Comparison, rows: pd.DataFrame) -> str:
    """Name the settings that differ between these rows' models but are in no label."""
    named = {key for text in rows["label"] for key in comparison.labels[text].words}
    aspects = []
    for key in comparison.settings:
        group = key.partition(".")[0]
        if key not in named and group not in _GROUPS_IN_LABELS and len(set(rows[key]) - {""}) > 1:
            aspects.append(
                "training settings" if group in _TRAINING_GROUPS else _GROUP_NAMES.get(group, key)
            )
    listed = " and ".join(", ".join(dict.fromkeys(aspects)).rsplit(", ", 1))
    return f"The models also differ in {listed}." if aspects else ""


def paired_test(rows: pd.DataFrame, n_tests: int) -> list[str]:
    """Say how these rows' differences were tested, as part of a family of ``n_tests``."""
    tests = {
        "subjects": "Differences from the baseline model were tested by a two-sided paired t test "
        "across subjects.",
        "trials": "For a single subject, the test trials are resampled (a paired bootstrap with a "
        "two-sided t test), so a difference holds for that subject and these fits only.",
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
    """Explain these rows' cautions, since a table may be pasted into a paper without its notes."""
    return [caution_sentence(word) for word in all_cautions(rows["cautions"]).split()]


def changes_by_models(scores: pd.DataFrame) -> dict[tuple[str, ...], list[DataChange]]:
    """Group the changes to the data behind these ``scores`` by the labels that they hold for.

    Those that hold for every model of their subject come first, under no label.
    """
    labels_by_change = defaultdict(list)
    for label, runs in scores.groupby("label", sort=False)["run"]:
        for change in read_changes(RunFolder(Path(run)) for run in runs.unique()):
            labels_by_change[change].append(str(label))
    n_models = scores.groupby("subject")["label"].nunique()
    groups = defaultdict(list)
    for change, labels in labels_by_change.items():
        # A pool's notes are under the subject "all", which has no scores.
        is_shared = len(labels) >= n_models.get(change.subject, scores["label"].nunique())
        groups[() if is_shared else tuple(labels)].append(change)
    return dict(sorted(groups.items()))


def data_changes(comparison: Comparison, scores: pd.DataFrame) -> list[str]:
    """Say what was changed in the data behind these ``scores``, left out, or found suspect."""
    sentences = []
    for labels, changes in changes_by_models(scores).items():
        names = [printed_label(comparison, label) for label in labels]  # which may hold commas
        named = " and ".join(names) if len(labels) < 4 else f"{len(labels)} of the models"
        for sentence in summarise(changes):
            scoped = f"For {named} only, {sentence[0].lower()}{sentence[1:]}"
            sentences.append(scoped if labels else sentence)
    return sentences


def _split(split: Mapping[str, Any]) -> str:
    shuffled = split["shuffle"]
    if split["name"] == "holdout":
        share = f"{'a random' if shuffled else 'the last'} {split['test_fraction']:.0%}"
        text = f"on {share} of each subject's data, held out from training"
    elif split["name"] == "kfold":
        text = (
            f"by {split['n_folds']}-fold cross-validation of each subject's data "
            f"({'random' if shuffled else 'contiguous'} folds, scores averaged over folds)"
        )
    elif split["name"] == "all":
        text = "on these recordings without being fitted to them"
    else:
        text = f"by {split['name'].replace('_', '-')} cross-validation"
    if split["by"] == "block":
        text += ", in whole blocks"
    if split["repeats"] > 1:
        text += f", repeated {split['repeats']} times"
    return text


def _either(words: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(words))
