"""Choosing a new person's channels by their first minute alone.

What comes later may be the test, which must have no say in the decoder. So a channel that fails
later stays an input, and its neighbours stand in for it only while it is bad.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mne import create_info
from mne.io import RawArray

from premov.channels import find_channel
from premov.config.settings import Recipe
from premov.notes import FILLED, Note
from premov.preprocessing.filling import can_fill, fill_in
from premov.preprocessing.inputs import choose_inputs, read_channels
from premov.preprocessing.quality import find_bad_stretches
from premov.recording import Recording

_FIRST_S = 60


def as_at_first(
    recordings: Sequence[Recording], recipe: Recipe, trusted: bool
) -> tuple[list[Recording], list[Note]]:
    """Recordings in which the same channels are good throughout as in the first minute."""
    durations_s = [recording.duration_s for recording in recordings]
    left_s = _FIRST_S - np.cumsum([0, *durations_s[:-1]])
    start = [_cropped(one, s) for one, s in zip(recordings, left_s, strict=True) if s >= 1]
    first, throughout = (choose_inputs(part, recipe, trusted).eeg for part in (start, recordings))
    bad_at_first = [name for name in throughout if name not in first]
    late = [name for name in first if name not in throughout and can_fill([name], first)[0]]
    if not bad_at_first and not late:
        return list(recordings), []
    mended, notes = [], []
    for i, recording in enumerate(recordings):
        raw = recording.raw.copy().load_data(verbose="error")
        good = choose_inputs([recording], recipe, trusted).eeg
        others = [name for name in good if name not in late and find_channel(name, first)]
        for name in late:
            wanted = [name, *(c for c in others if find_channel(c, recipe.channels or others))]
            is_whole = i >= len(start) and not find_channel(name, good)
            bad = [] if is_whole else find_bad_stretches(recording, _spelt(name, recording))
            if not is_whole and not bad:
                continue
            weights = fill_in(wanted, others, recording.name).matrix[0]
            stand_in = weights @ read_channels(recording, others)
            if not _spelt(name, recording):
                info = create_info([name], recording.sfreq, "eeg")
                raw.add_channels(
                    [RawArray([stand_in], info, raw.first_samp, verbose="error")], True
                )
            row = find_channel(name, raw.ch_names)[0]
            raw.info["bads"] = [other for other in raw.info["bads"] if other != raw.ch_names[row]]
            for at in [slice(None)] if is_whole else [one.samples(recording.sfreq) for one in bad]:
                raw[row, at] = stand_in[at] + _offset(raw[row][0][0], stand_in, at)
            reason = f"{FILLED} where it fails in {recording.name}. The decoder still needs it"
            notes.append(Note("warning", name, reason))
        raw.info["bads"] += [c for name in bad_at_first for c in _spelt(name, recording)]
        mended.append(replace(recording, raw=raw))
    return mended, notes


def _cropped(recording: Recording, duration_s: float) -> Recording:
    samples = recording.raw.get_data(stop=round(duration_s * recording.sfreq))
    raw = RawArray(samples, recording.raw.info, verbose="error")
    return replace(recording, raw=raw, targets=None, trials=())


def _spelt(name: str, recording: Recording) -> list[str]:
    return [recording.raw.ch_names[i] for i in find_channel(name, recording.raw.ch_names)]


def _offset(own: np.ndarray, stand_in: np.ndarray, at: slice) -> float:
    """Each electrode has a steady voltage of its own, and a step in it would look like a fault."""
    return float(np.nan_to_num(own[at.start - 1] - stand_in[at.start - 1])) if at.start else 0.0
