"""The audit's question "is it the eyes?": one ridge fit on three sets of channels."""

import numpy as np

from premov.channels import near_eyes
from premov.models.least_squares import correlation, ridge
from premov.models.moments import moments
from premov.preprocessing.signals import Signals
from premov.preprocessing.spatial import Affine, standardised
from premov.runs.fitting import make_windows
from premov.training.splits import Fold

COLUMNS = ("eye_r", "no_eye_r", "linear_r")
_ALPHA, _MAX_LAG_S = 0.1, 0.25  # fixed, so that the three fits differ in their channels alone


def eye_scores(
    signals: Signals, fold: Fold, inputs: Affine, n_times: int, sfreq: float
) -> np.ndarray:
    """Test r [COLUMNS, targets], NaN where there are no such channels.

    The sets are the EOG or frontal channels before artefact removal, the decoder's ``inputs``
    without frontal ones, and all its inputs.
    """
    layout = signals.layout
    names = layout.eeg + layout.eog
    eyes = [i for i, name in enumerate(names) if name in layout.eog or near_eyes(name)]
    learning, test = ([signals.trials[i] for i in part] for part in (fold.learning, fold.test))
    channels = (*inputs.channels, *(names[i] for i in eyes))
    spatial = standardised(np.vstack([inputs.matrix, np.eye(len(names))[eyes]]), channels, learning)
    n_times = min(n_times, round(_MAX_LAG_S * min(sfreq, 100)) + 1)
    origin = np.nanmean(learning[0].targets, 0)
    fitted, held_out = (
        moments(make_windows(trials, [t.targets - origin for t in trials], spatial, n_times))
        for trials in (learning, test)
    )
    own = np.arange(len(inputs.channels))
    frontal = np.array([near_eyes(name) for name in inputs.channels])
    scores = np.full((len(COLUMNS), len(layout.targets)), np.nan)
    for row, picks in enumerate((len(own) + np.arange(len(eyes)), own[~frontal], own)):
        if len(picks):
            weights = ridge(fitted.part(n_times, picks), _ALPHA)
            scores[row] = correlation(weights, held_out.part(n_times, picks))
    return scores
