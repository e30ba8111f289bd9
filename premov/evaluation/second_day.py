"""What a little labelled EEG shows about a stored decoder's new day, beyond its score."""

import numpy as np

from premov.evaluation.metrics import pearson
from premov.evaluation.probe import Probe, Replacement, Tested
from premov.notes import Note
from premov.preprocessing.signals import Signals

_MOST_S, _CLEARLY = 120, 0.3


def polarity_notes(signals: Signals, test: Tested) -> list[Note]:
    """Inverted EEG looks sound in every other way, and a device then hardly moves at all."""
    probe = Probe(signals, [test], _MOST_S)

    def mean_r(sign: int) -> float:
        estimates = probe.estimates(Replacement(sign * probe.excerpts.eeg))
        each = [pearson(*pair) for pair in zip(probe.true.T, estimates.T, strict=True)]
        return float(np.nan_to_num(each).mean())

    if (r := mean_r(1)) > _CLEARLY / 2 or (inverted_r := mean_r(-1)) < max(r, 0) + _CLEARLY:
        return []
    reason = (
        f"the model's r is {r:.2f}, and would be {inverted_r:.2f} with the EEG's sign turned. "
        "Check the amplifier's polarity, the order of the channels, and the tracker's axes"
    )
    return [Note("warning", "It moves against the hand", reason)]
