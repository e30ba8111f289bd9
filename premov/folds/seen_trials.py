"""Telling whether a decoder was trained on a trial, whatever its file's name and its channels.

A decoder keeps digests of short pieces of its training EEG. They lie on the recording's own grid,
so a trial that is cut otherwise shares some. The channels take turns, so that any may be missing.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from premov.channels import find_channel, spelt_for
from premov.preprocessing.signals import PreparedTrial, Signals
from premov.storage.hashes import fingerprint
from premov.storage.on_disk import let_go

DIGEST_BYTES = 6
_STEP, _PIECE = 50, 16  # samples


def trial_digests(trials: Sequence[PreparedTrial]) -> tuple[str, ...]:
    digests = []
    for position, trial in enumerate(trials):
        pieces = (piece[turn % len(piece)] for turn, piece in enumerate(_pieces(trial), position))
        digests += [_digest(piece) for piece in pieces if len(set(piece)) > 3]  # or it could recur
        let_go(trial.recording.band)
    return tuple(digests)


def seen_trials(
    digests: Collection[str], channels: Sequence[str], signals: Signals, positions: Collection[int]
) -> set[int]:
    """Which of the trials at ``positions`` trained a decoder with these digests and channels."""
    names, seen = signals.layout.eeg + signals.layout.eog, set(digests)
    rows = [row for name in spelt_for(channels, names) for row in find_channel(name, names)]

    def candidates(trial: PreparedTrial) -> Iterator[np.ndarray]:
        for piece in _pieces(trial):
            yield np.sort(piece[rows, 0])  # checkpoint formats 2 and 3 digest all channels at once
            yield from piece

    return {i for i in positions if seen.intersection(map(_digest, candidates(signals.trials[i])))}


def _pieces(trial: PreparedTrial) -> list[np.ndarray]:
    """Each is [channels, samples]."""
    starts = range(trial.start + -trial.start % _STEP, trial.stop, _STEP) or [trial.start]
    return [trial.recording.band[:, start : start + _PIECE] for start in starts]


def _digest(values: np.ndarray) -> str:
    return fingerprint(values)[: 2 * DIGEST_BYTES]
