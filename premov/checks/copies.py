"""Find duplicated EEG, which could end up in both the training and the test set.

Landmarks propose a copy. They are the peaks of waves near 15 Hz, which survive a change of format,
unit, reference or sampling rate, and mild filtering. Slow waves can be alike in every run.

A stimulator's artefact repeats its peaks too, so the waveforms must confirm the copy. An artefact
fills only some moments or some spatial components, whereas a copy agrees in all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from premov.channels import canonical, find_channel, is_electrode, type_by_name, with_position_names
from premov.checks import policy as rules
from premov.checks.policy import Finding
from premov.recording import BRAIN, Recording, bad_stretches

_SMOOTH_S, _PEAK_SPACING_S, _WORKING_SFREQ = 0.015, 0.1, 200
_PEAKS_PER_KEY = 6  # consecutive peaks that are matched together, as one key
_SAME_S, _SAME_HEIGHT = 0.004, 0.1  # tolerance of a match, in time and in relative height
_MIN_HEIGHT_RANGE = 0.3  # relative. Peaks of more even height are hum or a test signal.
_MAX_MATCHES = 12  # a key that occurs more often is hum or a test signal too
_MARGIN_S, _LONG_S = 2.0, 5.0
_MIN_MATCHED_FRACTION = 0.2  # of a repeat's peaks, which must belong to matching keys
_SAME_R = 0.9

_MAX_CHANNELS, _WAVE_SFREQ = 6, 100
_WINDOW_S = 10  # of waveforms that are compared at once
_MIN_AGREEMENT = 0.7  # a copy with one channel of the six interpolated still reaches this
_VARIANCE_FLOOR = 1e-10  # of the largest. Weaker components are rounding errors of float32.


@dataclass(frozen=True, eq=False)
class Landmarks:
    """What identifies a recording's EEG, once the raw samples are gone.

    The columns of ``peaks`` [peaks, 3] are the time from the first sample in s, the log height, and
    the first target. That is NaN where the recording is not decoded, and else 0 without targets.
    ``waves`` [channels, samples] are the band-passed ``channels``, against one more as reference.
    """

    peaks: np.ndarray
    channels: tuple[str, ...]
    waves: np.ndarray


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


@dataclass(frozen=True, kw_only=True)
class CopyFinding(Finding):
    repeat: Repeat


def find_landmarks(recordings: Sequence[Recording]) -> list[Landmarks]:
    """Return the landmarks of each of a subject's recordings."""
    spellings = [with_position_names(recording.raw.ch_names) for recording in recordings]
    names = _shared_channels(spellings, recordings[0])
    if not names:
        return [Landmarks(np.zeros((0, 3)), (), np.zeros((0, 0), np.float32)) for _ in recordings]
    channels = tuple(map(canonical, names[1:] or names))
    landmarks = []
    for recording, spelling in zip(recordings, spellings, strict=True):
        eeg = recording.raw.get_data([find_channel(name, spelling)[0] for name in names])
        eeg = np.nan_to_num(eeg, copy=False, posinf=0, neginf=0)
        bipolar = eeg[0] - eeg[1:] if len(eeg) > 1 else eeg  # independent of the reference
        waves, wave_times_s, rate = _band_pass(bipolar, recording.sfreq)
        times_s, heights = _peaks(waves[0], rate)
        times_s += wave_times_s[0] if len(times_s) else 0
        peaks = np.c_[times_s, np.log(heights), _decoded_target(recording, times_s)]
        grid_s = np.arange(0, recording.duration_s if waves.size else 0, 1 / _WAVE_SFREQ)
        stored = _interpolate(waves, wave_times_s, grid_s).astype(np.float32)
        landmarks.append(Landmarks(peaks, channels, stored))
    return landmarks


def check_copies(
    recordings: Sequence[Recording], landmarks: Sequence[Landmarks]
) -> Iterator[CopyFinding]:
    """Yield the spans that occur twice among one subject's recordings."""
    for repeat in _find_repeats(landmarks):
        source, copy = recordings[repeat.earlier], recordings[repeat.later]
        yield CopyFinding(
            rules.EEG_COPY if repeat.same_targets else rules.EEG_COPY_WITH_OTHER_TARGETS,
            copy.name,
            f"it holds the same EEG as {source.name}",
            is_proven=True,
            span_s=(copy.start_s + max(repeat.start_s, 0), copy.start_s + repeat.stop_s),
            repeat=repeat,
        )


def check_copies_between_subjects(
    names: Sequence[tuple[str, str]], landmarks: Sequence[Landmarks], is_pool: bool
) -> Iterator[CopyFinding]:
    """Yield the spans that two subjects share. ``names`` holds each subject and recording."""
    if len({subject for subject, _ in names}) < 2:
        return
    for repeat in _find_repeats(landmarks):
        (first, source), (second, copy) = names[repeat.earlier], names[repeat.later]
        if first != second:
            can_leak = is_pool and repeat.same_targets
            yield CopyFinding(
                rules.EEG_COPY_IN_POOL if can_leak else rules.EEG_COPY_BETWEEN_SUBJECTS,
                copy,
                f"{source} of subject {first} and {copy} of subject {second} hold the same EEG",
                is_proven=True,
                repeat=repeat,
            )


def _find_repeats(landmarks: Sequence[Landmarks]) -> Iterator[Repeat]:
    """Yield the decoded spans that occur in two recordings, or twice in one, with a margin."""
    from scipy.spatial import KDTree

    by_recording = [recording.peaks for recording in landmarks]
    peaks = np.concatenate(by_recording)
    recording_index = np.repeat(np.arange(len(landmarks)), list(map(len, by_recording)))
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
        lag_s = float(np.median(lags_s[matches]))
        start_s, stop_s = peaks[[min(later_peaks), max(later_peaks)], 0]
        ends_s = [by_recording[i][-1, 0] for i in pair]
        overlap_s = min(ends_s[0] + lag_s, ends_s[1]) - max(lag_s, 0)
        is_long = stop_s - start_s > min(_LONG_S, overlap_s / 3)
        targets = np.array([peaks[earlier_peaks, 2], peaks[later_peaks, 2]])
        targets = targets[:, np.isfinite(targets).all(0)]
        if (
            is_long
            and len(set(later_peaks)) > _MIN_MATCHED_FRACTION * np.ptp(later_peaks)
            and targets.size
            and _is_same_eeg(landmarks[pair[0]], landmarks[pair[1]], start_s, stop_s, lag_s)
        ):
            differ = np.ptp(targets, 1).all() and abs(np.corrcoef(targets)[0, 1]) < _SAME_R
            yield Repeat(*pair, start_s - _MARGIN_S, stop_s + _MARGIN_S, lag_s, not differ)


def _is_same_eeg(
    earlier: Landmarks, later: Landmarks, start_s: float, stop_s: float, lag_s: float
) -> bool:
    """Test whether the waveforms agree in some window of this span of ``later``."""
    shared = [name for name in later.channels if name in earlier.channels]
    if not shared:
        return False

    def waves(landmarks: Landmarks, times_s: np.ndarray) -> np.ndarray:
        first = max(int(times_s[0] * _WAVE_SFREQ), 0)
        rows = [landmarks.channels.index(name) for name in shared]
        samples = landmarks.waves[rows, first : first + len(times_s) + 2]
        return _interpolate(samples, (first + np.arange(samples.shape[1])) / _WAVE_SFREQ, times_s)

    span_s = np.arange(start_s, stop_s, 1 / _WAVE_SFREQ)
    return any(
        _agreement(waves(earlier, times_s - lag_s), waves(later, times_s)) > _MIN_AGREEMENT
        for times_s in np.array_split(span_s, max(1, int((stop_s - start_s) / _WINDOW_S)))
    )


def _agreement(a: np.ndarray, b: np.ndarray) -> float:
    """Return the mean cosine similarity of two signals [channels, samples], after whitening.

    Whitening gives every spatial component the same weight, and the cosine every sample. So an
    artefact counts for its share of the components and of the time, however large it is.
    """
    a, b = (x / (np.linalg.norm(x) or 1) for x in (a, b))  # they may differ in unit
    variances, axes = np.linalg.eigh(a @ a.T + b @ b.T)
    is_signal = variances > _VARIANCE_FLOOR * variances[-1]
    whitening = (axes[:, is_signal] / np.sqrt(variances[is_signal])).T
    a, b = whitening @ a, whitening @ b
    norms = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    if not norms.any():
        return 0.0
    cosines = np.sum(a * b, axis=0)[norms > 0] / norms[norms > 0]  # a flat stretch does not count
    return float(abs(cosines.mean()))  # a copy may be inverted


def _shared_channels(spellings: Sequence[Sequence[str]], first: Recording) -> list[str]:
    """Choose a few EEG channels that are not flat: if possible, the same for every subject."""
    kinds = dict(zip(spellings[0], first.raw.get_channel_types(), strict=True))
    names = [name for name in kinds if kinds[name] in BRAIN and not type_by_name(name)]
    names.sort(key=lambda n: (canonical(n) not in ("c3", "c4"), not is_electrode(n), canonical(n)))
    shared = (n for n in names if all(find_channel(n, spelling) for spelling in spellings))
    not_flat = (n for n in shared if np.ptp(first.raw.get_data([spellings[0].index(n)])))
    return list(islice(not_flat, _MAX_CHANNELS))


def _band_pass(eeg: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the waves near 15 Hz [channels, samples], their samples' times in s, and the rate."""
    width = max(1, int(sfreq // _WORKING_SFREQ))
    n_times = eeg.shape[1] // width
    means = eeg[:, : n_times * width].reshape(len(eeg), n_times, width).mean(2)
    rate = sfreq / width
    waves = np.diff(gaussian_filter1d(means, max(_SMOOTH_S * rate, 0.5)), 2)
    times_s = (np.arange(waves.shape[1]) + 1) / rate + (width - 1) / (2 * sfreq)
    return waves, times_s, rate


def _peaks(wave: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks' times in seconds, at sub-sample precision, and their heights."""
    size = abs(wave)
    is_top = size == maximum_filter1d(size, 2 * max(2, round(_PEAK_SPACING_S * sfreq)) + 1)
    index = 1 + np.flatnonzero(is_top[1:-1] & (size[1:-1] > size[:-2]))
    before = size[index - 1]
    top = size[index]
    after = size[index + 1]
    shift = (after - before) / (2 * ((top - before) + (top - after)))  # parabolic interpolation
    return (index + shift) / sfreq, top + (after - before) * shift / 4


def _decoded_target(recording: Recording, times_s: np.ndarray) -> np.ndarray:
    """Return the first target at these times: 0 if there is none, and NaN where not decoded."""
    target = np.zeros(len(times_s))
    if recording.targets:
        target = recording.targets.values[0, (times_s * recording.sfreq).astype(int)].astype(float)
    is_decoded = np.full(len(times_s), not recording.trials)
    for trial in recording.trials:
        edges_s = np.array([trial.start_s, trial.stop_s]) - recording.start_s
        is_decoded[slice(*np.searchsorted(times_s, edges_s))] = True
    for edges_s in bad_stretches(recording.raw):
        is_decoded[slice(*np.searchsorted(times_s, edges_s))] = False
    return np.where(is_decoded, target, np.nan)


def _interpolate(waves: np.ndarray, times_s: np.ndarray, new_times_s: np.ndarray) -> np.ndarray:
    if not waves.size:
        return np.zeros((len(waves), len(new_times_s)))
    return np.array([np.interp(new_times_s, times_s, wave) for wave in waves])
