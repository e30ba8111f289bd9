"""Finding the same EEG in two places, by the times and the heights of its peaks.

Those outlast a change of format, unit, reference or rate, and mild filters. They are the peaks of
waves near 15 Hz, which no task repeats: slow waves can be alike in every run.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from premov.channels import canonical, find_channel, is_electrode, type_by_name, with_places
from premov.recording import BRAIN, Recording, bad_stretches

_SMOOTH_S, _APART_S, _ENOUGH_HZ = 0.015, 0.1, 200
_PHRASE = 6  # peaks in a row, which are compared as one
_SAME_S, _SAME_HEIGHT = 0.004, 0.1  # how far two phrases may differ, in time and as a share
_STEADY = 0.3  # peaks whose heights differ by a smaller share are a hum or a test signal
_MOST = 12  # so is a phrase that comes more often
_MARGIN_S, _LONG_S = 2.0, 5.0
_LEAST_SHARE = 0.2  # of the peaks in a repeat, which must be in its phrases
_SAME_R = 0.9


@dataclass(frozen=True)
class Repeat:
    """From ``start_s`` to ``stop_s``, ``later`` holds what ``earlier`` holds ``lag_s`` before.

    With ``same_targets``, one of the two recordings would give the other away in a test.
    """

    earlier: int
    later: int
    start_s: float
    stop_s: float
    lag_s: float
    same_targets: bool

    def reversed(self) -> "Repeat":
        edges_s = self.start_s - self.lag_s, self.stop_s - self.lag_s
        return Repeat(self.later, self.earlier, *edges_s, -self.lag_s, self.same_targets)


def find_landmarks(recordings: Sequence[Recording]) -> list[np.ndarray]:
    """For each of a subject's recordings, its peaks [peaks, 3].

    The columns are the time from the first sample in s, the logarithm of the height, and the first
    target. That is NaN where the recording is not decoded, and else 0 if it has no targets.
    """
    spellings = [with_places(recording.raw.ch_names) for recording in recordings]
    names = _shared_pair(spellings, recordings[0])
    found = []
    for recording, own in zip(recordings, spellings, strict=True):
        raw, sfreq = recording.raw, recording.sfreq
        if not names:
            found.append(np.zeros((0, 3)))
            continue
        eeg = raw.get_data([find_channel(name, own)[0] for name in names])
        eeg = np.nan_to_num(eeg, posinf=0, neginf=0)
        times_s, heights = _peaks(eeg[0] - eeg[1:].sum(0), sfreq)
        target = np.zeros(len(times_s))
        if recording.targets:
            target = recording.targets.values[0, (times_s * sfreq).astype(int)].astype(float)
        is_decoded = np.full(len(times_s), not recording.trials)
        for trial in recording.trials:
            edges_s = np.array([trial.start_s, trial.stop_s]) - recording.start_s
            is_decoded[slice(*np.searchsorted(times_s, edges_s))] = True
        for edges_s in bad_stretches(raw):
            is_decoded[slice(*np.searchsorted(times_s, edges_s))] = False
        found.append(np.c_[times_s, np.log(heights), np.where(is_decoded, target, np.nan)])
    return found


def find_repeats(landmarks: Sequence[np.ndarray]) -> Iterator[Repeat]:
    """What is decoded in two of the recordings, or twice in one. Its edges have a margin."""
    from scipy.spatial import KDTree

    peaks = np.concatenate(landmarks)
    owners = np.repeat(np.arange(len(landmarks)), list(map(len, landmarks)))
    if len(peaks) < 2 * _PHRASE:
        return
    firsts = np.flatnonzero(owners[: 1 - _PHRASE] == owners[_PHRASE - 1 :])
    firsts = firsts[np.ptp(sliding_window_view(peaks[:, 1], _PHRASE)[firsts], axis=1) > _STEADY]
    steps = np.diff(peaks[:, :2], axis=0) / [_SAME_S, _SAME_HEIGHT]
    phrases = sliding_window_view(steps, _PHRASE - 1, axis=0).reshape(-1, 2 * _PHRASE - 2)[firsts]
    _, near = KDTree(phrases).query(phrases, _MOST + 1, p=np.inf, distance_upper_bound=1)
    is_found = near < len(phrases)
    rows, columns = np.nonzero(is_found & ~is_found[:, -1:] & (near > np.c_[: len(near)]))
    a, b = firsts[rows], firsts[near[rows, columns]]
    lags_s = peaks[b, 0] - peaks[a, 0]
    order = np.lexsort((lags_s, owners[b], owners[a]))
    keys = np.c_[owners[a], owners[b], lags_s][order]
    for same in np.split(order, 1 + np.flatnonzero((abs(np.diff(keys, axis=0)) > _SAME_S).any(1))):
        if len(same) < 2:
            continue
        pair = int(owners[a[same[0]]]), int(owners[b[same[0]]])
        ours, theirs = (np.add.outer(own[same], np.arange(_PHRASE)).ravel() for own in (a, b))
        lag_s, start_s, stop_s = np.median(lags_s[same]), *peaks[[min(theirs), max(theirs)], 0]
        ends_s = [landmarks[i][-1, 0] for i in pair]
        overlap_s = min(ends_s[0] + lag_s, ends_s[1]) - max(lag_s, 0)
        is_long = stop_s - start_s > min(_LONG_S, overlap_s / 3)
        targets = np.array([peaks[ours, 2], peaks[theirs, 2]])
        targets = targets[:, np.isfinite(targets).all(0)]
        if is_long and len(set(theirs)) > _LEAST_SHARE * np.ptp(theirs) and targets.size:
            differ = np.ptp(targets, 1).all() and abs(np.corrcoef(targets)[0, 1]) < _SAME_R
            yield Repeat(*pair, start_s - _MARGIN_S, stop_s + _MARGIN_S, float(lag_s), not differ)


def _shared_pair(spellings: Sequence[Sequence[str]], first: Recording) -> list[str]:
    """Two EEG channels that are not flat, and if possible the same two for every subject."""
    kinds = dict(zip(spellings[0], first.raw.get_channel_types(), strict=True))
    names = [name for name in kinds if kinds[name] in BRAIN and not type_by_name(name)]
    names.sort(key=lambda n: (canonical(n) not in ("c3", "c4"), not is_electrode(n), canonical(n)))
    shared = (n for n in names if all(find_channel(n, own) for own in spellings))
    return list(
        islice((n for n in shared if np.ptp(first.raw.get_data([spellings[0].index(n)]))), 2)
    )


def _peaks(signal: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Times in s, which are finer than the samples, and heights."""
    width = max(1, int(sfreq // _ENOUGH_HZ))
    means = signal[: len(signal) // width * width].reshape(-1, width).mean(1)
    rate = sfreq / width
    size = abs(np.diff(gaussian_filter1d(means, max(_SMOOTH_S * rate, 0.5)), 2))
    is_top = size == maximum_filter1d(size, 2 * max(2, round(_APART_S * rate)) + 1)
    at = 1 + np.flatnonzero(is_top[1:-1] & (size[1:-1] > size[:-2]))
    before, top, after = size[at - 1], size[at], size[at + 1]
    shift = (after - before) / (2 * ((top - before) + (top - after)))  # the top of a parabola
    times_s = (at + 1 + shift) / rate + (width - 1) / (2 * sfreq)
    return times_s, top + (after - before) * shift / 4
