"""Pairing scores that share data and ground truth, and testing their difference from a baseline."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.bootstrap import count_trials, resample, standard_error
from premov.evaluation.across_runs.ground_truth import mismatch
from premov.evaluation.across_runs.run_scores import Condition, Pooled, Score, as_loss
from premov.evaluation.across_runs.run_settings import DATA_VERSION, family, network
from premov.evaluation.statistics import Difference, holm, paired_t, t_difference
from premov.notes import listing

Key = TypeVar("Key")
# The settings that can change the ground truth. A note names them when it differs.
_TRUTH_KEYS = (
    *("target", "split", "classify", "include_rest", DATA_VERSION),
    *("preprocess.target_lowpass_hz", "preprocess.sfreq"),
)
_TARGET_FILTER_KEYS = ("preprocess.band_filter", "preprocess.band_order", "preprocess.causal")

_ROUNDING = 1e-5  # a score's relative error, from float32 predictions
Pairs = dict[str, tuple[list[Score], list[Score]]]  # by subject: our scores, and the baseline's


def with_data_versions(scores: Sequence[Score], notes: list[str]) -> list[Score]:
    """Give each score a ``data_version``, if the data changed while the settings did not.

    Such runs would otherwise be pooled. An explanation is appended to ``notes``.
    """
    runs = defaultdict(list)
    for score in scores:
        runs[score.run].append(score)
    versions: list[dict[tuple[str, str], list[Score]]] = []
    numbers = {}
    for run, run_scores in runs.items():
        compatible = (
            number
            for number, seen in enumerate(versions, 1)
            if not any(_data_changed(s, t) for s in run_scores for t in seen[s.subject, s.target])
        )
        numbers[run] = next(compatible, len(versions) + 1)
        if numbers[run] > len(versions):
            versions.append(defaultdict(list))
        for score in run_scores:
            versions[numbers[run] - 1][score.subject, score.target].append(score)
    if len(versions) == 1:
        return list(scores)
    described = "; ".join(
        f"{number} is {listing([str(run.path) for run in runs if numbers[run] == number], 3)}"
        for number in range(1, len(versions) + 1)
    )
    notes.append(
        "The data, or the code that reads it, changed between runs with the same data settings, "
        f"so they are not pooled. {DATA_VERSION} tells them apart: {described}."
    )
    return [replace(s, settings=s.settings | {DATA_VERSION: str(numbers[s.run])}) for s in scores]


def number_truths(groups: Mapping[Key, Sequence[Score]], notes: list[str]) -> dict[Key, int]:
    """Number the groups of scores, giving the same number to those with the same ground truth.

    A note on each ground truth after the first is appended to ``notes``.
    """
    truths: list[dict[tuple[str, str], Score]] = []
    numbers = {}
    for key, group in groups.items():
        conflicts = []
        for seen in truths:
            shared = [
                (s, seen[s.subject, s.target]) for s in group if (s.subject, s.target) in seen
            ]
            differing = (
                (ours, theirs) for ours, theirs in shared if _truth_difference(ours, theirs)
            )
            if (conflict := next(differing, None)) is None:
                break
            conflicts.append(conflict)
        numbers[key] = len(conflicts) + 1
        if len(conflicts) == len(truths):
            truths.append({})
            if conflicts:
                ours, theirs = conflicts[0]
                notes.append(
                    f'The scores marked "ground truth {numbers[key]}" have a different ground '
                    "truth (measured values or test trials) from the rest, and cannot be compared "
                    f"with them. In {ours.run.path}, against {theirs.run.path} (ground truth 1), "
                    f"{_truth_difference(ours, theirs)}."
                )
        for score in group:
            truths[numbers[key] - 1].setdefault((score.subject, score.target), score)
    return numbers


def baseline_rank(score: Score, baseline: str) -> float:
    """Return 0 if ``baseline`` is the score's label, more for a looser match, else infinity.

    A score is tested against those of a lower rank. So ``ridge`` is the baseline of other models,
    and of ``adapted ridge`` too.
    """
    names = [score.label, family(score.settings), network(score.settings), score.settings["model"]]
    return names.index(baseline) if baseline in names else np.inf


def paired_differences(
    pooled: Pooled, names: Sequence[str], baseline: str, metric: str
) -> tuple[pd.DataFrame, list[str]]:
    """Test each condition against the baseline with the same test data and closest settings.

    Of equally close baselines, a tuned run meets the best on validation, as it was itself chosen.
    ``names`` are the column names of a condition's values. The notes name the unpaired runs.
    """
    ranks = {key: baseline_rank(group[0], baseline) for key, group in pooled.items()}
    rows = []
    unpaired: dict[Path, list[tuple[Score, str]]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        if not (baselines := [key for key in pooled if ranks[key] < ranks[condition, target]]):
            continue
        candidates = [other for other, its_target in baselines if its_target == target]
        if group[0].settings["tune"]:
            candidates = _by_validation(candidates, pooled, {s.subject for s in group}, metric)
        candidates.sort(key=lambda c: (np.not_equal(c, condition).sum(), ranks[c, target]))
        matches = ((other, _pair(group, pooled[other, target])) for other in candidates)
        other, pairs = next((match for match in matches if match[1]), ((), {}))
        nearest = [s for c in ([other] if pairs else candidates) for s in pooled[c, target]]
        for score in group:
            if score.subject not in pairs:
                unpaired[score.run.path].append((score, _unpaired_reason(score, nearest, baseline)))
        if pairs:
            difference, unit = _difference(list(pairs.values()), metric)
            against = _baseline_name(baseline, names, other, condition)
            labels = group[0].label, nearest[0].label
            rows.append((*condition, target, *asdict(difference).values(), unit, against, *labels))
    columns = [*names, "target", *(field.name for field in fields(Difference)), "unit", "baseline"]
    table = pd.DataFrame(rows, columns=[*columns, "label", "baseline_label"])
    table.insert(len(columns), "p_holm", holm(table["p"].to_numpy(float)))
    return table, _unpaired_notes(unpaired)


def _by_validation(
    conditions: Sequence[Condition], pooled: Pooled, subjects: set[str], metric: str
) -> list[Condition]:
    """Sort conditions by these subjects' mean validation score over all targets, best first."""
    vals: dict[Condition, list[float]] = defaultdict(list)
    for (condition, _), group in pooled.items():
        vals[condition] += [score.val for score in group if score.subject in subjects]
    means = pd.Series([pd.Series(vals[c], dtype=float).mean() for c in conditions], dtype=float)
    return [conditions[i] for i in as_loss(means, metric).sort_values(kind="stable").index]


def _data_changed(ours: Score, theirs: Score) -> bool:
    hashes = ours.data_hash, theirs.data_hash
    if (
        all(hashes)
        and hashes[0] != hashes[1]
        and _settings_group(ours, "data") == _settings_group(theirs, "data")
    ):
        return True
    same_settings = not _setting_differences(ours, theirs, list(ours.settings))
    return same_settings and bool(mismatch(ours.truth, theirs.truth))


def _settings_group(score: Score, name: str) -> dict[str, str]:
    return {key: value for key, value in score.settings.items() if key.partition(".")[0] == name}


def _pairing_obstacle(ours: Score, theirs: Score) -> str:
    """Return why two scores of one subject and target cannot be paired, or "" if they can."""
    # A copy of the data elsewhere is the same data, and measured values show whether it is one.
    # Labels alone do not, since two experiments can give their cues in the same order.
    ignored = ("data.root", "data.content") if ours.truth.time_s is not None else ("data.root",)
    keys = [key for key in (*_settings_group(ours, "data"), "target") if key not in ignored]
    if reason := _truth_difference(ours, theirs):
        return reason
    if differing := _setting_differences(ours, theirs, keys):
        return f"the data is not the same ({differing})"
    return ""


def _truth_difference(ours: Score, theirs: Score) -> str:
    """Describe how the ground truths differ and the settings that may cause it, or return ""."""
    if not (reason := mismatch(ours.truth, theirs.truth)):
        return ""
    groups = ("data", *_TRUTH_KEYS)
    keys = [key for key in ours.settings if key in groups or key.partition(".")[0] in groups]
    differing = _setting_differences(ours, theirs, keys) or _setting_differences(
        ours, theirs, _TARGET_FILTER_KEYS
    )
    return f"{reason} ({differing})" if differing else reason


def _setting_differences(ours: Score, theirs: Score, keys: Sequence[str]) -> str:
    """Describe up to three of the keys that differ, skipping any that one run lacks."""
    a, b = ours.settings, theirs.settings
    differing = [key for key in keys if key in a and key in b and a[key] != b[key]]
    return "; ".join(f"{key} is {a[key]}, not {b[key]}" for key in differing[:3])


def _baseline_name(baseline: str, names: Sequence[str], theirs: Condition, ours: Condition) -> str:
    """Name the baseline, with those of its settings that differ from ours."""
    settings = zip(names[1:], theirs[1:], ours[1:], strict=True)
    return " ".join([baseline, *(f"{name}={a}" for name, a, b in settings if a and a != b)])


def _pair(ours: list[Score], theirs: list[Score]) -> Pairs:
    """Pair both sides' scores, for each subject whose runs all have the same ground truth."""
    pairs = {}
    for subject in dict.fromkeys(score.subject for score in ours):
        a, b = ([score for score in side if score.subject == subject] for side in (ours, theirs))
        # The runs of one side share their ground truth, so one score per target is enough.
        a_by_target, b_by_target = ({score.target: score for score in side} for side in (a, b))
        if a_by_target.keys() != b_by_target.keys():
            continue
        if not any(_pairing_obstacle(a_by_target[t], b_by_target[t]) for t in a_by_target):
            pairs[subject] = a, b
    return pairs


def _unpaired_reason(score: Score, baselines: Sequence[Score], baseline: str) -> str:
    """Return the end of the sentence that says why no baseline pairs with this score."""
    for other in baselines:
        if (other.subject, other.target) == (score.subject, score.target):
            reason = _pairing_obstacle(score, other)
            remedy = f"Train {baseline} on the same data and ground truth."
            return f" with {other.run.path}: {reason}. {remedy}"
    return (
        f": no comparable {baseline} run has {score.target} of subject {score.subject}. "
        f"Train {baseline} on the same data and split."
    )


def _unpaired_notes(unpaired: Mapping[Path, Sequence[tuple[Score, str]]]) -> list[str]:
    notes = []
    for path, reasons in unpaired.items():
        subjects = listing(list(dict.fromkeys(score.subject for score, _ in reasons)), 4)
        targets = listing(list(dict.fromkeys(score.target for score, _ in reasons)), 4)
        notes.append(f"{path} ({targets} of subject {subjects}) cannot be paired{reasons[0][1]}")
    return notes


def _difference(
    pairs: Sequence[tuple[list[Score], list[Score]]], metric: str
) -> tuple[Difference, str]:
    """Test the difference across subjects or, for one subject, by a bootstrap over trials.

    Return it with its unit of analysis, which is ``subjects`` or ``trials``.
    """
    differences = np.array(
        [np.mean([s.test for s in a]) - np.mean([s.test for s in b]) for a, b in pairs]
    )
    sizes = np.array([max(abs(score.test) for score in a) for a, _ in pairs])
    is_rounding = (np.abs(differences) <= _ROUNDING * sizes).all()  # a decoder against itself
    if len(pairs) > 1:
        if is_rounding:
            return t_difference(0.0, 0.0, len(pairs)), "subjects"
        return paired_t(differences[np.isfinite(differences)]), "subjects"

    ours, theirs = ([score.trials for score in side] for side in pairs[0])
    if is_rounding:
        return t_difference(0.0, 0.0, count_trials(ours)), "trials"
    resamples = resample(ours, metric) - resample(theirs, metric)
    error = standard_error(resamples, ours) if np.isfinite(differences[0]) else np.nan
    return t_difference(float(differences[0]), error, count_trials(ours)), "trials"
