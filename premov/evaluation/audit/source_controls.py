"""The audit's questions "is it the eyes?" and "is it muscle?", put to the decoder itself.

What comes from such a source is replaced by the same from another time, and then all the rest is.
"""

from collections.abc import Sequence

import numpy as np

from premov.channels import at_the_edge
from premov.evaluation.metrics import pearson
from premov.evaluation.probe import Probe, Replacement, Tested
from premov.preprocessing.signals import Signals

COLUMNS = ("model_r", "r_eyes_replaced", "r_eyes_kept", "r_edge_replaced", "r_edge_kept")
FAST_HZ = 13  # muscles are weak below this
_MOST_S, _N_SHIFTS = 180, 3


def source_scores(signals: Signals, tests: Sequence[Tested]) -> np.ndarray:
    """The model's r [COLUMNS, targets], or NaN where the cap or the rate cannot show that."""
    trials = {i: signals.trials[i].without_rest() for test in tests for i in test.positions}
    probe = Probe(signals.with_trials(trials), tests, _MOST_S)
    excerpts, layout = probe.excerpts, signals.layout
    eeg, shifts = excerpts.eeg, excerpts.shifts(_N_SHIFTS)

    def r(other: np.ndarray) -> np.ndarray:
        estimates = probe.estimates(Replacement(other))
        return np.array([pearson(*pair) for pair in zip(probe.true.T, estimates.T, strict=True)])

    parts: list[np.ndarray | None] = [None, None]
    if eyes := layout.eye_channels():
        parts[0] = _from_there(eeg, eyes)
    if (edge := at_the_edge(layout.eeg)) and excerpts.sfreq > 4 * FAST_HZ:
        parts[1] = _from_there(excerpts.band(eeg, FAST_HZ), edge)

    scores = [r(eeg)]
    for part in parts:
        for replaced in (part, None if part is None else eeg - part):
            if replaced is None:
                scores.append(np.full(len(layout.targets), np.nan))
                continue
            others = (eeg - replaced + excerpts.elsewhere(replaced, shift) for shift in shifts)
            scores.append(np.nan_to_num([r(other) for other in others]).mean(0))
    return np.array(scores)


def _from_there(eeg: np.ndarray, there: list[int]) -> np.ndarray:
    """What all the channels hold of the sources that are strongest at the channels ``there``.

    Those channels pick up the motor cortex too, whose sources are stronger elsewhere, and stay.
    """
    centred = eeg - eeg.mean(1, keepdims=True)
    own = centred[there].astype(float)
    variances, axes = np.linalg.eigh(own @ own.T / own.shape[1])
    found = variances > 1e-8 * variances[-1]
    sources = ((axes[:, found] / np.sqrt(variances[found])).T @ own).astype(eeg.dtype)
    fields = centred @ sources.T / own.shape[1]  # [channels, sources], of uncorrelated sources
    if len(others := np.delete(np.arange(len(eeg)), there)):
        common = np.median(fields[others], 0)  # which the reference adds to every channel
        near, far = fields[there] - common, fields[others] - common
        _, turn = np.linalg.eigh(near.T @ near / len(near) - far.T @ far / len(far))
        turn = turn[:, np.abs(near @ turn).max(0) > np.abs(far @ turn).max(0)]
        fields, sources = fields @ turn, turn.T @ sources
    return np.asarray(fields @ sources)
