"""Detect whether a decoder was trained on a trial, whatever its file name and channels.

A decoder stores digests of short segments of its training EEG. The segments lie on a fixed grid in
the recording, so a trial that is cut differently still shares some. They cycle through the
channels, so that any channel may be missing.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from premov.channels import find_channel, spelt_for
from premov.preprocessing.signals import PreparedTrial, Signals
from premov.storage.hashes import fingerprint
from premov.storage.memmap import release_pages

DIGEST_BYTES = 6
_STEP, _SEGMENT = 50, 16  # samples


def trial_digests(trials: Sequence[PreparedTrial]) -> tuple[str, ...]:
    """Return the digests of the trials' segments, skipping flat ones, which could recur."""
    digests = []
    for index, trial in enumerate(trials):
        segments = (
            segment[turn % len(segment)] for turn, segment in enumerate(_segments(trial), index)
        )
        digests += [_digest(segment) for segment in segments if len(set(segment)) > 3]
        release_pages(trial.recording.band)
    return tuple(digests)


def seen_trials(
    digests: Collection[str], channels: Sequence[str], signals: Signals, indices: Collection[int]
) -> set[int]:
    """Return the ``indices`` of the trials that a decoder with these digests was trained on."""
    names = signals.layout.eeg + signals.layout.eog
    seen = set(digests)
    rows = [row for name in spelt_for(channels, names) for row in find_channel(name, names)]

    def candidates(trial: PreparedTrial) -> Iterator[np.ndarray]:
        for segment in _segments(trial):
            yield np.sort(
                segment[rows, 0]
            )  # checkpoint formats 2 and 3 digest all channels at once
            yield from segment

    return {i for i in indices if seen.intersection(map(_digest, candidates(signals.trials[i])))}


def _segments(trial: PreparedTrial) -> list[np.ndarray]:
    """Return the trial's segments, each [channels, samples]."""
    starts = range(trial.start + -trial.start % _STEP, trial.stop, _STEP) or [trial.start]
    return [trial.recording.band[:, start : start + _SEGMENT] for start in starts]


def _digest(values: np.ndarray) -> str:
    return fingerprint(values)[: 2 * DIGEST_BYTES]
