"""Samples that a recorder saved more than once, as when two copies of a stream were running."""

from collections.abc import Sequence

import numpy as np

from premov.readers.eeg.rates import SAME_RATE

_MOST_COPIES = 4  # a row that comes more often is a flat signal
_CHANNELS = 8  # which are enough to tell two rows apart


def doubled_rows(eeg: np.ndarray, clocks: Sequence[np.ndarray], n_due: float | None) -> np.ndarray:
    """Which rows of ``eeg`` [channels, rows] repeat an earlier one, as the clocks prove.

    A repeat has the earlier row's time or count in one of the ``clocks`` [rows]. Or the rows are
    more than the ``n_due`` that the rate and the duration call for, by just the repeats.
    """
    some = np.nan_to_num(eeg[:: 1 + len(eeg) // _CHANNELS].astype(float), posinf=0, neginf=0)
    keys = np.sum([np.sqrt(i + np.pi) * values for i, values in enumerate(some)], axis=0)
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    is_doubled = np.zeros(len(keys), bool)
    if len(counts) == len(keys):
        return is_doubled
    is_rare = counts[which] <= _MOST_COPIES
    is_no_chance = is_rare & (len(eeg) > 2)
    for clock in clocks:
        order = np.lexsort((keys, clock))
        earlier, later = order[:-1], order[1:]
        is_same_time = clock[earlier] == clock[later]
        is_same = is_same_time & (keys[earlier] == keys[later])
        # Samples that arrive together share a time, and a counter may start again.
        is_fine = (is_same_time & ~is_same).mean() < 0.001 and is_same.mean() < 1 - 1 / _MOST_COPIES
        is_doubled[later] |= is_same & (is_fine | is_no_chance[later])
    if n_due and not is_doubled.any():
        is_repeat = np.r_[False, keys[1:] == keys[:-1]] & is_no_chance
        if abs((~is_repeat).sum() / n_due - 1) < SAME_RATE < len(keys) / n_due - 1:
            return np.asarray(is_repeat)
    return is_doubled


def doubled_note(is_doubled: np.ndarray, sfreq: float) -> str:
    return (
        f"{is_doubled.sum():,} samples of the EEG were saved twice, the first at about "
        f"{is_doubled.argmax() / sfreq:.1f} s, and each is read once"
    )
