"""Whether the power above every motor rhythm, at the edge of the cap, tells the movement."""

from functools import cache

import numpy as np
import torch

from premov.channels import at_the_edge
from premov.evaluation.audit.linear_controls import ridge_r
from premov.evaluation.excerpts import in_band
from premov.folds.splits import Fold
from premov.preprocessing.signals import FilteredRecording, Signals, stretch
from premov.solvers.box_regression import box_ages, box_means
from premov.solvers.moments import Moments

ABOVE_BETA_HZ = 33  # a muscle's spectrum is flat, and goes on where the beta rhythm ends
_BELOW_MAINS_HZ = 45
_EDGES_S, _STEP_S = (0, 0.25, 0.75, 2), 0.1
_ALPHAS = (0.01, 0.1, 1.0)
_VAL_FRACTION = 0.15  # of the training trials, where the fold has no validation trials


def muscle_r(signals: Signals, fold: Fold, sfreq: float) -> np.ndarray:
    """Test r [targets] of ridge on that power's logarithm, in stretches of the last 2 s."""
    edge, ages = at_the_edge(signals.layout.eeg), box_ages(_EDGES_S, sfreq)
    width, step = int(ages[-1]), round(_STEP_S * sfreq)

    @cache
    def power(recording: FilteredRecording) -> np.ndarray:
        changes = np.diff(recording.band[edge], prepend=recording.band[edge, :1])  # less drift
        fast = in_band(changes, sfreq, ABOVE_BETA_HZ, _BELOW_MAINS_HZ)
        return np.square(1e6 * (fast - fast.mean(0)))

    def sums(positions: np.ndarray) -> Moments:
        trials = [signals.trials[i].without_rest() for i in positions]
        pasts = (stretch(power(t.recording), t.start - width + 1, t.stop) for t in trials)
        means = [box_means(torch.from_numpy(x), torch.from_numpy(ages), width, step) for x in pasts]
        y = np.concatenate([trial.targets[::step] for trial in trials])
        known = np.isfinite(y[:, 0])
        return Moments.of(np.log(np.concatenate(means)[known] + 1e-12), y[known])

    train, val = fold.train, fold.val
    if not len(val):  # split.val_subjects puts all of a subject's trials on one side
        train, val = np.split(train, [-max(round(_VAL_FRACTION * len(train)), 1)])
    return ridge_r(sums(train), sums(val), sums(fold.test), alphas=_ALPHAS)
