"""Detect duplicated EEG, which could end up in both the training and the test set.

Recordings are matched by landmarks, which survive a change of format, unit, reference or sampling
rate, and mild filtering. Landmarks are the peaks of waves near 15 Hz, which no task repeats,
whereas slow waves can be alike in every run.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from premov.channels import canonical, find_channel, is_electrode, type_by_name, with_position_names
from premov.errors import PremovError
from premov.notes import Code, Note
from premov.preprocessing.signals import Signals
from premov.recording import BRAIN, Recording, bad_stretches, true_spans

_SMOOTH_S, _PEAK_SPACING_S, _WORKING_SFREQ = 0.015, 0.1, 200
_PEAKS_PER_KEY = 6  # consecutive peaks that are matched together, as one key
_SAME_S, _SAME_HEIGHT = 0.004, 0.1  # tolerance of a match, in time and in relative height
_MIN_HEIGHT_RANGE = 0.3  # relative. Peaks of more even height are hum or a test signal.
_MAX_MATCHES = 12  # a key that occurs more often is hum or a test signal too
_MARGIN_S, _LONG_S = 2.0, 5.0
_MIN_MATCHED_FRACTION = 0.2  # of a repeat's peaks, which must belong to matching keys
_SAME_R = 0.9
_MIN_PART_S = 5  # a shorter part between duplicates is dropped


@dataclass(frozen=True)
class Repeat:
    """From ``start_s`` to ``stop_s``, ``later`` holds what ``earlier`` holds ``lag_s`` before.

    With ``same_targets``, training on one recording and testing on the other would leak.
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
    """Return the landmarks [peaks, 3] of each of a subject's recordings.

    The columns are the time from the first sample in s, the logarithm of the height, and the first
    target. That is NaN where the recording is not decoded, and else 0 if it has no targets.
    """
    spellings = [with_position_names(recording.raw.ch_names) for recording in recordings]
    names = _shared_pair(spellings, recordings[0])
    landmarks = []
    for recording, spelling in zip(recordings, spellings, strict=True):
        raw, sfreq = recording.raw, recording.sfreq
        if not names:
            landmarks.append(np.zeros((0, 3)))
            continue
        eeg = raw.get_data([find_channel(name, spelling)[0] for name in names])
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
        landmarks.append(np.c_[times_s, np.log(heights), np.where(is_decoded, target, np.nan)])
    return landmarks


def find_repeats(landmarks: Sequence[np.ndarray]) -> Iterator[Repeat]:
    """Yield the decoded spans that occur in two recordings, or twice in one, with a margin."""
    from scipy.spatial import KDTree

    peaks = np.concatenate(landmarks)
    recording_index = np.repeat(np.arange(len(landmarks)), list(map(len, landmarks)))
    if len(peaks) < 2 * _PEAKS_PER_KEY:
        return

    # A key describes consecutive peaks by their steps in time and in log height.
    firsts = np.flatnonzero(
        recording_index[: 1 - _PEAKS_PER_KEY] == recording_index[_PEAKS_PER_KEY - 1 :]
    )
    firsts = firsts[
        np.ptp(sliding_window_view(peaks[:, 1], _PEAKS_PER_KEY)[firsts], axis=1) > _MIN_HEIGHT_RANGE
    ]
    steps = np.diff(peaks[:, :2], axis=0) / [_SAME_S, _SAME_HEIGHT]
    keys = sliding_window_view(steps, _PEAKS_PER_KEY - 1, axis=0).reshape(
        -1, 2 * _PEAKS_PER_KEY - 2
    )[firsts]
    _, neighbours = KDTree(keys).query(keys, _MAX_MATCHES + 1, p=np.inf, distance_upper_bound=1)
    is_match = neighbours < len(keys)
    rows, columns = np.nonzero(
        is_match & ~is_match[:, -1:] & (neighbours > np.c_[: len(neighbours)])
    )
    a, b = firsts[rows], firsts[neighbours[rows, columns]]

    # Group the matches that share a pair of recordings and a lag.
    lags_s = peaks[b, 0] - peaks[a, 0]
    order = np.lexsort((lags_s, recording_index[b], recording_index[a]))
    groups = np.c_[recording_index[a], recording_index[b], lags_s][order]
    boundaries = 1 + np.flatnonzero((abs(np.diff(groups, axis=0)) > _SAME_S).any(1))
    for matches in np.split(order, boundaries):
        if len(matches) < 2:
            continue
        pair = int(recording_index[a[matches[0]]]), int(recording_index[b[matches[0]]])
        earlier_peaks, later_peaks = (
            np.add.outer(side[matches], np.arange(_PEAKS_PER_KEY)).ravel() for side in (a, b)
        )
        lag_s = np.median(lags_s[matches])
        start_s, stop_s = peaks[[min(later_peaks), max(later_peaks)], 0]
        ends_s = [landmarks[i][-1, 0] for i in pair]
        overlap_s = min(ends_s[0] + lag_s, ends_s[1]) - max(lag_s, 0)
        is_long = stop_s - start_s > min(_LONG_S, overlap_s / 3)
        targets = np.array([peaks[earlier_peaks, 2], peaks[later_peaks, 2]])
        targets = targets[:, np.isfinite(targets).all(0)]
        if (
            is_long
            and len(set(later_peaks)) > _MIN_MATCHED_FRACTION * np.ptp(later_peaks)
            and targets.size
        ):
            differ = np.ptp(targets, 1).all() and abs(np.corrcoef(targets)[0, 1]) < _SAME_R
            yield Repeat(*pair, start_s - _MARGIN_S, stop_s + _MARGIN_S, float(lag_s), not differ)


def without_copies(
    recordings: Sequence[Recording],
) -> tuple[list[Recording], dict[str, np.ndarray], tuple[Note, ...]]:
    """Remove duplicated spans. Return the recordings, their landmarks by name, and notes."""
    landmarks = find_landmarks(recordings)
    repeats = list(find_repeats(landmarks))
    rank = _ranks(recordings, repeats)
    repeats = [r if rank[r.earlier] <= rank[r.later] else r.reversed() for r in repeats]
    parts = [[recording] for recording in recordings]
    is_copy: dict[int, np.ndarray] = {}
    copied_s: dict[tuple[str, str], float] = defaultdict(float)
    notes = []
    for repeat in sorted(repeats, key=lambda r: (rank[r.later], rank[r.earlier], r.start_s)):
        source, copy = recordings[repeat.earlier], recordings[repeat.later]
        origin = "an earlier part of it" if copy.run == source.run else source.run
        if not repeat.same_targets:
            notes.append(Code.COPY_WITH_OTHER_TARGETS.note(run=copy.run, source=origin))
        elif parts[repeat.earlier]:
            start_s = max(repeat.start_s, repeat.lag_s, 0)
            stop_s = min(repeat.stop_s, repeat.lag_s + source.duration_s, copy.duration_s)
            mask = is_copy.setdefault(repeat.later, np.zeros(copy.raw.n_times, bool))
            span = mask[round(start_s * copy.sfreq) : round(stop_s * copy.sfreq)]
            if (new_s := (~span).sum() / copy.sfreq) > 0.5:
                copied_s[copy.run, origin] += new_s
                span[:] = True
                parts[repeat.later] = _unique_parts(copy, mask)
    for (run, origin), length_s in copied_s.items():
        notes.append(Code.COPY_DROPPED.note(run=run, seconds=length_s, source=origin))
    kept = [part for recording_parts in parts for part in recording_parts] or [
        recordings[int(rank.argmin())]
    ]
    names = [recording.name for recording in kept]
    by_name = dict(zip(names, find_landmarks(kept) if copied_s else landmarks, strict=True))
    return kept, by_name, tuple(dict.fromkeys(notes))


def duplicates_between_subjects(
    loaded: Sequence[tuple[str, Signals]], is_pool: bool
) -> list[tuple[str, Note]]:
    """Warn of EEG that two subjects share. Refuse it in a pool, as no file tells whose it is."""
    landmarks = {
        (subject, name): peaks
        for subject, signals in loaded
        for name, peaks in signals.landmarks.items()
    }
    names, notes = list(landmarks), []
    if len({subject for subject, _ in names}) < 2:
        return []
    for repeat in find_repeats(list(landmarks.values())):
        (first, source), (second, copy) = names[repeat.earlier], names[repeat.later]
        if first == second:
            continue
        if is_pool and repeat.same_targets:
            raise PremovError(
                f"{source} of subject {first} and {copy} of subject {second} hold the same EEG, "
                "which a pool could both train and test on. "
                "Remove the copy that is filed under the wrong subject, or leave that subject out "
                "with data.subjects."
            )
        note = Code.COPY_BETWEEN_SUBJECTS.note(recording=copy, source=source, subject=first)
        notes.append((second, note))
    return list(dict.fromkeys(notes))


def _shared_pair(spellings: Sequence[Sequence[str]], first: Recording) -> list[str]:
    """Choose two EEG channels that are not flat: if possible, the same two for every subject."""
    kinds = dict(zip(spellings[0], first.raw.get_channel_types(), strict=True))
    names = [name for name in kinds if kinds[name] in BRAIN and not type_by_name(name)]
    names.sort(key=lambda n: (canonical(n) not in ("c3", "c4"), not is_electrode(n), canonical(n)))
    shared = (n for n in names if all(find_channel(n, spelling) for spelling in spellings))
    not_flat = (n for n in shared if np.ptp(first.raw.get_data([spellings[0].index(n)])))
    return list(islice(not_flat, 2))


def _peaks(signal: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks' times in seconds, at sub-sample precision, and their heights."""
    width = max(1, int(sfreq // _WORKING_SFREQ))
    means = signal[: len(signal) // width * width].reshape(-1, width).mean(1)
    rate = sfreq / width
    size = abs(np.diff(gaussian_filter1d(means, max(_SMOOTH_S * rate, 0.5)), 2))
    is_top = size == maximum_filter1d(size, 2 * max(2, round(_PEAK_SPACING_S * rate)) + 1)
    index = 1 + np.flatnonzero(is_top[1:-1] & (size[1:-1] > size[:-2]))
    before = size[index - 1]
    top = size[index]
    after = size[index + 1]
    shift = (after - before) / (2 * ((top - before) + (top - after)))  # parabolic interpolation
    times_s = (index + 1 + shift) / rate + (width - 1) / (2 * sfreq)
    return times_s, top + (after - before) * shift / 4


def _ranks(recordings: Sequence[Recording], repeats: Sequence[Repeat]) -> np.ndarray:
    """Rank the recordings. Of two that share a span, the one of lower rank keeps it.

    Parts rank before the file that merges them, and a whole recording before a crop of it.
    """
    pairs = {frozenset((recordings[r.earlier].run, recordings[r.later].run)) for r in repeats}
    n_others = Counter(run for pair in pairs if len(pair) > 1 for run in pair)
    lengths_s: dict[str, float] = defaultdict(float)
    for recording in recordings:
        lengths_s[recording.run] += recording.duration_s
    keys = [(n_others[recording.run], -round(lengths_s[recording.run])) for recording in recordings]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def _unique_parts(whole: Recording, is_copy: np.ndarray) -> list[Recording]:
    """Return the parts outside the mask ``is_copy``, each with the trials that lie within it."""
    parts: list[Recording] = []
    for start, stop in true_spans(~is_copy):
        start_s, stop_s = whole.start_s + np.array([start, stop]) / whole.sfreq
        trials = [t for t in whole.trials if start_s <= t.start_s and t.stop_s <= stop_s + 1e-9]
        if stop_s - start_s < _MIN_PART_S or (whole.trials and not trials):
            continue
        raw = whole.raw.copy().crop(start / whole.sfreq, (stop - 1) / whole.sfreq)
        targets = whole.targets
        if targets:
            targets = replace(targets, values=targets.values[:, start:stop])
        name = f"{whole.name}_rest{len(parts) + 1}" if parts else whole.name
        parts.append(
            replace(
                whole, raw=raw, name=name, targets=targets, trials=tuple(trials), start_s=start_s
            )
        )
    return parts
