"""Each model's paired difference from the baseline."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.labels import family, network
from premov.evaluation.across_runs.pairing import why_not_paired
from premov.evaluation.across_runs.resampling import count_trials, resample, standard_error
from premov.evaluation.across_runs.run_scores import Condition, Pooled, Score
from premov.evaluation.statistics import Difference, holm, paired_t, t_difference
from premov.notes import listing

_ROUNDING = 1e-5  # of a score, from float32 predictions
Pairs = dict[str, tuple[list[Score], list[Score]]]  # by subject: our scores, and the baseline's


def baseline_rank(score: Score, baseline: str) -> float:
    """0 if ``baseline`` is the score's whole label, more for a wider name, and else infinity.

    A score is tested against those of a lower rank. So ``ridge`` is the baseline of other
    models, and of ``adapted ridge`` too.
    """
    names = [score.label, family(score.settings), network(score.settings), score.settings["model"]]
    return names.index(baseline) if baseline in names else np.inf


def paired_differences(
    pooled: Pooled, names: Sequence[str], baseline: str, metric: str
) -> tuple[pd.DataFrame, list[str]]:
    """Each condition against the baseline with the same test data and the most like settings.

    ``names`` are those of a condition's values. The notes say which runs have no partner.
    """
    ranks = {key: baseline_rank(group[0], baseline) for key, group in pooled.items()}
    rows = []
    unpaired: dict[Path, list[tuple[Score, str]]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        if not (baselines := [key for key in pooled if ranks[key] < ranks[condition, target]]):
            continue
        candidates = [other for other, its_target in baselines if its_target == target]
        candidates.sort(key=lambda c: (np.not_equal(c, condition).sum(), ranks[c, target]))
        matches = ((other, _pair(group, pooled[other, target])) for other in candidates)
        other, pairs = next((match for match in matches if match[1]), ((), {}))
        nearest = [s for c in ([other] if pairs else candidates) for s in pooled[c, target]]
        for score in group:
            if score.subject not in pairs:
                unpaired[score.run.path].append((score, _why_alone(score, nearest, baseline)))
        if pairs:
            difference, unit = _difference(list(pairs.values()), metric)
            against = _spelled(baseline, names, other, condition)
            labels = group[0].label, nearest[0].label
            rows.append((*condition, target, *asdict(difference).values(), unit, against, *labels))
    columns = [*names, "target", *(field.name for field in fields(Difference)), "unit", "baseline"]
    table = pd.DataFrame(rows, columns=[*columns, "label", "baseline_label"])
    table.insert(len(columns), "p_holm", holm(table["p"].to_numpy(float)))
    return table, _unpaired_notes(unpaired)


def _spelled(baseline: str, names: Sequence[str], theirs: Condition, ours: Condition) -> str:
    """The baseline, with those of its settings that are not ours."""
    settings = zip(names[1:], theirs[1:], ours[1:], strict=True)
    return " ".join([baseline, *(f"{name}={a}" for name, a, b in settings if a and a != b)])


def _pair(ours: list[Score], theirs: list[Score]) -> Pairs:
    """Both sides' scores, for each subject whose runs were all scored on the same truth."""
    pairs = {}
    for subject in dict.fromkeys(score.subject for score in ours):
        a, b = ([score for score in side if score.subject == subject] for side in (ours, theirs))
        # The runs of one side share their truth, so one of them speaks for each target.
        one, other = ({score.target: score for score in side} for side in (a, b))
        if one.keys() == other.keys() and not any(why_not_paired(one[t], other[t]) for t in one):
            pairs[subject] = a, b
    return pairs


def _why_alone(score: Score, baselines: Sequence[Score], baseline: str) -> str:
    """The end of the sentence that says why this score has no partner among ``baselines``."""
    for other in baselines:
        if (other.subject, other.target) == (score.subject, score.target):
            reason = why_not_paired(score, other)
            return f" with {other.run.path}: {reason}. Train {baseline} on the same data and truth."
    return (
        f": no comparable {baseline} run has {score.target} of subject {score.subject}. "
        f"Train {baseline} on the same data and split."
    )


def _unpaired_notes(unpaired: Mapping[Path, Sequence[tuple[Score, str]]]) -> list[str]:
    notes = []
    for path, alone in unpaired.items():
        subjects = listing(list(dict.fromkeys(score.subject for score, _ in alone)), 4)
        targets = listing(list(dict.fromkeys(score.target for score, _ in alone)), 4)
        notes.append(f"{path} ({targets} of subject {subjects}) cannot be paired{alone[0][1]}")
    return notes


def _difference(
    pairs: Sequence[tuple[list[Score], list[Score]]], metric: str
) -> tuple[Difference, str]:
    each = np.array([np.mean([s.test for s in a]) - np.mean([s.test for s in b]) for a, b in pairs])
    sizes = np.array([max(abs(score.test) for score in a) for a, _ in pairs])
    if (np.abs(each) <= _ROUNDING * sizes).all():  # as between a decoder and itself
        n, unit = (
            (len(pairs), "subjects")
            if pairs[1:]
            else (count_trials([s.trials for s in pairs[0][0]]), "trials")
        )
        return t_difference(0.0, 0.0, n), unit
    if len(pairs) > 1:
        return paired_t(each[np.isfinite(each)]), "subjects"
    ours, theirs = ([score.trials for score in side] for side in pairs[0])
    resamples = resample(ours, metric) - resample(theirs, metric)
    error = standard_error(resamples, ours) if np.isfinite(each[0]) else np.nan
    return t_difference(float(each[0]), error, count_trials(ours)), "trials"
