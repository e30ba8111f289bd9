"""Which scores may be pooled, paired and ranked, and why the others may not."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from premov.evaluation.across_runs.run_scores import Score
from premov.evaluation.across_runs.run_settings import DATA_VERSION
from premov.evaluation.across_runs.truth import mismatch
from premov.notes import listing

Key = TypeVar("Key")
# The settings that can change the truth, to which the user is pointed when it differs.
_SHAPE_TRUTH = (
    *("target", "split", "classify", "include_rest", DATA_VERSION),
    *("preprocess.target_lowpass_hz", "preprocess.sfreq"),
)
_SHAPE_TARGET_FILTER = ("preprocess.band_filter", "preprocess.band_order", "preprocess.causal")


def with_data_versions(scores: Sequence[Score], notes: list[str]) -> list[Score]:
    """Number the runs' data, if it changed while the settings did not. Or they would be pooled."""
    runs = defaultdict(list)
    for score in scores:
        runs[score.run].append(score)
    versions: list[dict[tuple[str, str], list[Score]]] = []
    numbers = {}
    for run, own in runs.items():
        fitting = (
            number
            for number, seen in enumerate(versions, 1)
            if not any(_data_changed(s, t) for s in own for t in seen[s.subject, s.target])
        )
        numbers[run] = next(fitting, len(versions) + 1)
        if numbers[run] > len(versions):
            versions.append(defaultdict(list))
        for score in own:
            versions[numbers[run] - 1][score.subject, score.target].append(score)
    if len(versions) == 1:
        return list(scores)
    each = "; ".join(
        f"{number} is {listing([str(run.path) for run in runs if numbers[run] == number], 3)}"
        for number in range(1, len(versions) + 1)
    )
    notes.append(
        "The data, or the code that reads it, changed between runs with the same data settings, "
        f"so they are not pooled. {DATA_VERSION} tells them apart: {each}."
    )
    return [replace(s, settings=s.settings | {DATA_VERSION: str(numbers[s.run])}) for s in scores]


def _data_changed(one: Score, other: Score) -> bool:
    hashes = one.data_hash, other.data_hash
    if all(hashes) and hashes[0] != hashes[1] and _group(one, "data") == _group(other, "data"):
        return True
    same_settings = not _unlike(one, other, list(one.settings))
    return same_settings and bool(mismatch(one.truth, other.truth))


def _group(score: Score, name: str) -> dict[str, str]:
    return {key: value for key, value in score.settings.items() if key.partition(".")[0] == name}


def number_truths(groups: Mapping[Key, Sequence[Score]], notes: list[str]) -> dict[Key, int]:
    """A number for each group of scores, the same for those that were scored on the same truth."""
    truths: list[dict[tuple[str, str], Score]] = []
    numbers = {}
    for key, group in groups.items():
        reasons = []
        for seen in truths:
            shared = [
                (s, seen[s.subject, s.target]) for s in group if (s.subject, s.target) in seen
            ]
            differing = ((ours, theirs) for ours, theirs in shared if _other_truth(ours, theirs))
            if (found := next(differing, None)) is None:
                break
            reasons.append(found)
        numbers[key] = len(reasons) + 1
        if len(reasons) == len(truths):
            truths.append({})
            if reasons:
                ours, theirs = reasons[0]
                notes.append(
                    f'The scores marked "truth {numbers[key]}" were scored against other measured '
                    f"values or trials than the rest, and cannot be compared with them. In "
                    f"{ours.run.path}, against {theirs.run.path} (truth 1), "
                    f"{_other_truth(ours, theirs)}."
                )
        for score in group:
            truths[numbers[key] - 1].setdefault((score.subject, score.target), score)
    return numbers


def why_not_paired(ours: Score, theirs: Score) -> str:
    """Why two scores of one subject and target may not be subtracted, or "" if they may."""
    # A copy of the data elsewhere is the same data, and measured values show whether it is one.
    # Labels alone do not, since two experiments can give their cues in the same order.
    ignored = ("data.root", "data.content") if ours.truth.time_s is not None else ("data.root",)
    keys = [key for key in (*_group(ours, "data"), "target") if key not in ignored]
    if reason := _other_truth(ours, theirs):
        return reason
    if unlike := _unlike(ours, theirs, keys):
        return f"the data is not the same ({unlike})"
    return ""


def _other_truth(ours: Score, theirs: Score) -> str:
    """How the truths differ, with the settings that may be the cause."""
    if not (reason := mismatch(ours.truth, theirs.truth)):
        return ""
    groups = ("data", *_SHAPE_TRUTH)
    keys = [key for key in ours.settings if key in groups or key.partition(".")[0] in groups]
    unlike = _unlike(ours, theirs, keys) or _unlike(ours, theirs, _SHAPE_TARGET_FILTER)
    return f"{reason} ({unlike})" if unlike else reason


def _unlike(ours: Score, theirs: Score, keys: Sequence[str]) -> str:
    """A key that one run lacks does not count: an older run lacks the newer keys."""
    a, b = ours.settings, theirs.settings
    differing = [key for key in keys if key in a and key in b and a[key] != b[key]]
    return "; ".join(f"{key} is {a[key]}, not {b[key]}" for key in differing[:3])
