"""What a mean trajectory scores with no EEG, and what it leaves for the decoder."""

from collections.abc import Mapping

import numpy as np

from premov.evaluation.folds import DecodedFold
from premov.evaluation.metrics import is_constant, pearson
from premov.evaluation.trial_arrays import mean_trial, pad


def template_scores(
    fold: DecodedFold, target: int, conditions: Mapping[int, int] | None = None
) -> tuple[float, float]:
    """The template's r, and the decoder's r once the template is regressed out of both sides.

    The template is the mean of the training trials, on the clock from their onset. Given each
    trial's condition by its position, it is the mean of the training trials of that condition.
    """
    if not fold.learned_from:
        return np.nan, np.nan
    learned = pad([trial.true[:, target] for trial in fold.learned_from])
    overall, means = mean_trial(learned), {}
    if conditions:
        kinds = np.array([conditions[trial.position] for trial in fold.learned_from])
        means = {kind: mean_trial(learned[kinds == kind]) for kind in set(kinds.tolist())}
    parts = []
    for trial in fold.test:
        mean = means.get(conditions[trial.position], overall) if conditions else overall
        parts.append(_held(mean, len(trial.true)))
    template = np.concatenate(parts)
    true = np.concatenate([trial.true[:, target] for trial in fold.test]).astype(float)
    predicted = np.concatenate([trial.predicted[:, target] for trial in fold.test]).astype(float)
    known = np.isfinite(true + predicted + template)
    if not known.any():
        return np.nan, np.nan
    true, predicted, template = true[known], predicted[known], template[known]
    return pearson(true, template), pearson(_without(template, true), _without(template, predicted))


def _held(mean: np.ndarray, n_samples: int) -> np.ndarray:
    """Past the longest training trial, the template holds its last value."""
    defined = np.flatnonzero(np.isfinite(mean))
    if not len(defined):
        return np.full(n_samples, np.nan)
    return np.asarray(np.interp(np.arange(n_samples), defined, mean[defined]))


def _without(template: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Regress rather than subtract: a decoder's copy of the template is a shrunken one."""
    rest = values - values.mean()
    if not is_constant(template):
        centred = template - template.mean()
        rest = rest - centred * (centred @ rest) / (centred @ centred)
    return rest if np.ptp(rest) > 1e-9 * np.abs(values).max() else np.zeros_like(rest)
