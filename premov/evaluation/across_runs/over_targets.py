"""Scores as means over the targets: one for each person and model, and one for each model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from premov.evaluation.across_runs.audit_notes import all_cautions
from premov.evaluation.across_runs.differences import paired_differences
from premov.evaluation.across_runs.resampling import resample, standard_error
from premov.evaluation.across_runs.run_scores import WITH_UNITS, Condition, Pooled, Score


def over_targets(
    pooled: Pooled,
    names: Sequence[str],
    truths: Mapping[Condition, int],
    baseline: str,
    metric: str,
    one_subject: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables ``people`` and ``overall`` of a `Comparison`."""
    groups, people, overall = _join_targets(pooled, metric), [], []
    for (condition, target), group in groups.items():
        head = {**dict(zip(names, condition, strict=True)), "target": target}
        head["label"] = group[0].label
        rows, by_seed = _people(group)
        people += [head | row for row in rows]
        means = pd.Series([row["mean"] for row in rows])
        spread, trials = means.std(), [score.trials for score in group]
        if one_subject:
            is_one = len(means) == means.count() == 1
            spread = standard_error(resample(trials, metric), trials) if is_one else np.nan
        overall.append(
            {
                **head,
                "mean": means.mean(),
                "spread": spread,
                # Only seeds that everyone has: another set of people would pass for a seed's luck.
                "seed_sd": by_seed.dropna(how="all").dropna(axis=1).mean().std(),
                "n_subjects": means.count(),
                "n_seeds": by_seed.shape[1],
                "cautions": all_cautions(" ".join(score.cautions) for score in group),
                "truth": truths[condition],
            }
        )
    differences, _ = paired_differences(groups, names, baseline, metric)  # noted for each target
    tests = differences.drop(columns=[*names, "baseline"])
    return pd.DataFrame(people), pd.DataFrame(overall).merge(tests, "left", ["label", "target"])


def _join_targets(pooled: Pooled, metric: str) -> Pooled:
    """Each condition's targets as one, such as ``x, y, z``, where a mean of them makes sense.

    A target that no model has a score for, such as z in a plane, is left out. Any other
    undefined score makes the mean undefined, since leaving it out would flatter that model.
    """
    scores = [score for group in pooled.values() for score in group]
    scored = {(score.subject, score.target) for score in scores if not np.isnan(score.test)}
    alike: dict[tuple[Condition, str, int], list[Score]] = defaultdict(list)
    for (condition, target), group in pooled.items():
        for score in group:
            if (score.subject, target) in scored or not scored:
                unit = score.truth.unit if metric in WITH_UNITS else ""
                alike[condition, unit, target.count(" vs ")].append(score)  # the same chance level
    order = list(dict.fromkeys(score.target for score in scores))
    return {
        (condition, ", ".join(sorted({score.target for score in group}, key=order.index))): group
        for (condition, *_), group in alike.items()
    }


def _people(group: Sequence[Score]) -> tuple[list[dict[str, object]], pd.DataFrame]:
    """A row for each subject, and the scores [subjects, seeds]."""
    rows, by_seed = [], {}
    for subject in dict.fromkeys(score.subject for score in group):
        own = [score for score in group if score.subject == subject]
        seeds = {s.seed: np.mean([t.test for t in own if t.seed == s.seed]) for s in own}
        by_seed[subject] = seeds
        rows.append(
            {
                "subject": subject,
                "mean": np.mean([score.test for score in own]),
                "seed_sd": pd.Series(seeds).std(),
                "n_seeds": len(seeds),
                "cautions": all_cautions(" ".join(score.cautions) for score in own),
            }
        )
    return rows, pd.DataFrame(by_seed).T
