"""Several subjects' signals as those of one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.channels import find_channel
from premov.errors import PremovError
from premov.notes import Note
from premov.preprocessing.signals import FilteredRecording, Signals

_BY_CHANNEL = ("band", "broad", "causal", "raw")  # of a FilteredRecording


def pool(subjects: Sequence[Signals]) -> Signals:
    """Several subjects as one, on the channels that they all have."""
    first = subjects[0].layout
    for signals in subjects:
        if replace(signals.layout, eeg=first.eeg, eog=first.eog) != first:
            raise PremovError(
                f"Subject {signals.trials[0].recording.subject} differs from the first in rate, "
                "targets or units, so they cannot share a decoder. Set data.subjects."
            )
    eeg = tuple(c for c in first.eeg if all(find_channel(c, s.layout.eeg) for s in subjects))
    eog = tuple(c for c in first.eog if all(find_channel(c, s.layout.eog) for s in subjects))
    if not eeg:
        raise PremovError("The subjects share no EEG channel. Set data.rename or data.subjects.")
    trials = []
    for signals in subjects:
        own = signals.layout.eeg + signals.layout.eog
        rows = [find_channel(name, own)[0] for name in eeg + eog]
        reordered = {trial.recording: trial.recording for trial in signals.trials}
        if rows != list(range(len(own))):
            reordered = {recording: _reordered(recording, rows) for recording in reordered}
        trials += [
            replace(t, recording=reordered[t.recording], extremes=_rows(t.extremes.T, rows).T)
            for t in signals.trials
        ]
    dropped = dict.fromkeys(c for s in subjects for c in s.layout.eeg if not find_channel(c, eeg))
    return Signals(
        replace(first, eeg=eeg, eog=eog),
        tuple(trials),
        has_trials=all(signals.has_trials for signals in subjects),
        simulated=any(signals.simulated for signals in subjects),
        notes=tuple(Note("channel", name, "not usable in every subject") for name in dropped),
        bad_stretches=tuple(bad for signals in subjects for bad in signals.bad_stretches),
        include_rest=subjects[0].include_rest,
    )


def _reordered(recording: FilteredRecording, rows: list[int]) -> FilteredRecording:
    band, broad, causal, raw = (_rows(getattr(recording, key), rows) for key in _BY_CHANNEL)
    return replace(recording, band=band, broad=broad, causal=causal, raw=raw)


def _rows(array: np.ndarray, rows: list[int]) -> np.ndarray:
    return array[rows] if len(array) else array
