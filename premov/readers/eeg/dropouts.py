"""Detecting dropped and duplicated samples from timestamps that jitter and arrive in bursts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from premov.errors import PremovError
from premov.readers.eeg.rates import RATE_TOLERANCE
from premov.readers.guards import check_size

_MAX_DRIFT = 0.02  # how much faster than its stated rate an amplifier may run
_LAST_BURST_S = 0.25  # the last burst may be this late: it is partial, and none follows it
_MAX_EXPANSION = 50  # gaps that make a recording this many times longer imply a bad clock

_MAX_COPIES = 4  # a sample that occurs more often is a flat signal
_N_HASHED_CHANNELS = 8  # enough to tell two samples apart


@dataclass(frozen=True, eq=False)
class Timing:
    """The timing of the samples that were received.

    ``indices`` is each sample's index had none been dropped, and ``times_s`` its dejittered
    timestamp.
    """

    indices: np.ndarray
    times_s: np.ndarray
    measured_sfreq: float
    notes: tuple[str, ...] = ()


def find_timing(
    path: Path, timestamps_s: np.ndarray, sfreq: float | None, indices: np.ndarray | None = None
) -> Timing:
    """Locate dropped samples, and dejitter the timestamps.

    ``sfreq`` is the nominal sampling rate, and ``indices`` are the sample indices that a counter
    already gives. A sample that is only delayed is followed by others that catch up, whereas after
    a dropout all later samples stay late.
    """
    if (
        len(timestamps_s) < 2
        or not np.isfinite(timestamps_s).all()
        or timestamps_s[-1] <= timestamps_s[0]
    ):
        raise _not_increasing_error(path)
    indices = np.arange(len(timestamps_s)) if indices is None else indices
    first_s, timestamps_s = timestamps_s[0], timestamps_s - timestamps_s[0]
    burst_ends = _burst_ends(timestamps_s, sfreq)
    period_s = _estimate_period_s(indices[burst_ends], timestamps_s[burst_ends], sfreq)
    if not period_s > 0:
        raise _not_increasing_error(path)
    delays_s = timestamps_s[burst_ends] - period_s * indices[burst_ends]
    tolerance_s = max(0.6 * period_s, 4 * _estimate_jitter_s(delays_s, period_s))
    if np.diff(timestamps_s).min() < -max(0.25, 2 * tolerance_s):
        raise _not_increasing_error(path)

    # A gap follows a burst if every later delay is larger, by more than drift could explain.
    allowance_s = _MAX_DRIFT * period_s * indices[burst_ends]
    min_later_delay_s = np.minimum.accumulate((delays_s + allowance_s)[::-1])[::-1] - allowance_s
    rises_s = min_later_delay_s[1:] - delays_s[:-1]
    rises_s[-1] -= _LAST_BURST_S
    before_gaps = burst_ends[:-1][rises_s > tolerance_s]

    # Fit a line to each segment between gaps. The lines' offsets count the dropped samples.
    segments = np.searchsorted(before_gaps, np.arange(len(timestamps_s)))
    period_s, intercepts_s = _fit_parallel_lines(
        indices[burst_ends], timestamps_s[burst_ends], segments[burst_ends], period_s
    )
    if not period_s > 0 or timestamps_s[-1] > 1e15 * period_s:  # too many samples to count
        raise _not_increasing_error(path)
    n_dropped = np.maximum(1, np.round(np.diff(intercepts_s) / period_s)).astype(int)
    times_s = np.maximum.accumulate(intercepts_s[segments] + period_s * indices)
    notes = []
    if (error_s := np.percentile(abs(times_s - timestamps_s)[burst_ends], 95)) > 0.02:
        notes.append(f"the EEG's timestamps are uneven by {error_s:.2f} s: samples may be lost")
    indices = indices + np.r_[0, np.cumsum(n_dropped)][segments]
    return Timing(indices, first_s + times_s, 1 / period_s, tuple(notes))


def with_gaps(
    path: Path, values: np.ndarray, info: mne.Info, indices: np.ndarray, notes: list[str]
) -> mne.io.BaseRaw:
    """Build a Raw with ``values`` [channels, samples] at ``indices``, and NaN in the gaps."""
    n_times = int(indices[-1]) + 1
    if n_times == len(indices):
        return mne.io.RawArray(values, info, verbose="error")
    if n_times > _MAX_EXPANSION * len(indices):
        raise PremovError(
            f"The times in {path} leave gaps {n_times // len(indices):,} times as long as its "
            "samples, so nearly all the EEG would be missing. Correct the times, or save each "
            "unbroken part as its own file."
        )
    check_size(path, len(values), n_times)
    filled = np.full((len(values), n_times), np.nan)
    filled[:, indices] = values
    last_received = np.searchsorted(indices, np.arange(n_times), "right") - 1
    for pick in mne.pick_types(info, stim=True):  # a gap must not restart a held trigger
        filled[pick] = values[pick, last_received]
    gaps = np.flatnonzero(np.diff(indices) > 1)
    notes.append(
        f"{len(gaps)} gaps in the EEG, {(n_times - len(indices)) / info['sfreq']:.2f} s in all, "
        f"count as missing; the first is at {(indices[gaps[0]] + 1) / info['sfreq']:.2f} s"
    )
    return mne.io.RawArray(filled, info, verbose="error")


def find_duplicates(
    eeg: np.ndarray, clocks: Sequence[np.ndarray], n_expected: float | None
) -> np.ndarray:
    """Return a mask of the samples of ``eeg`` [channels, samples] that are proven duplicates.

    A duplicate equals an earlier sample and has its timestamp or count in one of the ``clocks``
    [samples]. Failing that, consecutive equal samples are duplicates if they account for the excess
    over ``n_expected``, the count that the sampling rate and the duration imply.
    """
    stride = 1 + len(eeg) // _N_HASHED_CHANNELS
    subset = np.nan_to_num(eeg[::stride].astype(float), posinf=0, neginf=0)
    hashes = np.sum([np.sqrt(i + np.pi) * values for i, values in enumerate(subset)], axis=0)
    _, inverse, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    is_duplicate = np.zeros(len(hashes), bool)
    if len(counts) == len(hashes):
        return is_duplicate
    is_rare = counts[inverse] <= _MAX_COPIES
    is_distinctive = is_rare & (len(eeg) > 2)
    for clock in clocks:
        order = np.lexsort((hashes, clock))
        earlier, later = order[:-1], order[1:]
        is_same_time = clock[earlier] == clock[later]
        is_same = is_same_time & (hashes[earlier] == hashes[later])
        # A clock may be too coarse: a burst shares one timestamp, and a counter may wrap around.
        clock_is_precise = (
            is_same_time & ~is_same
        ).mean() < 0.001 and is_same.mean() < 1 - 1 / _MAX_COPIES
        is_duplicate[later] |= is_same & (clock_is_precise | is_distinctive[later])
    if n_expected and not is_duplicate.any():
        is_repeat = np.r_[False, hashes[1:] == hashes[:-1]] & is_distinctive
        has_excess = len(hashes) / n_expected - 1 > RATE_TOLERANCE
        fits_without_repeats = abs((~is_repeat).sum() / n_expected - 1) < RATE_TOLERANCE
        if has_excess and fits_without_repeats:
            return np.asarray(is_repeat)
    return is_duplicate


def duplicates_note(is_duplicate: np.ndarray, sfreq: float) -> str:
    return (
        f"{is_duplicate.sum():,} samples of the EEG were saved twice, the first at about "
        f"{is_duplicate.argmax() / sfreq:.1f} s, and each is read once"
    )


def _not_increasing_error(path: Path) -> PremovError:
    return PremovError(
        f"The EEG's timestamps in {path} do not rise steadily, as happens when a clock is reset "
        "or recordings are joined. Export each unbroken part as its own file."
    )


def _burst_ends(timestamps_s: np.ndarray, sfreq: float | None) -> np.ndarray:
    """Return the index of each burst's last sample, which the burst's timestamp fits best."""
    intervals_s = np.diff(timestamps_s)
    if sfreq:
        period_s = 1 / sfreq
    else:  # the longest intervals may be pauses
        period_s = np.minimum(intervals_s, np.percentile(intervals_s[intervals_s > 0], 99)).mean()
    return np.flatnonzero(np.r_[intervals_s > 0.25 * period_s, True])


def _estimate_period_s(indices: np.ndarray, timestamps_s: np.ndarray, sfreq: float | None) -> float:
    """Estimate the sampling period roughly."""
    if len(indices) < 2:
        return np.nan
    lag = min(1 + len(indices) // 20, 32)
    period_s = float(
        np.median((timestamps_s[lag:] - timestamps_s[:-lag]) / (indices[lag:] - indices[:-lag]))
    )
    if sfreq and 1 - _MAX_DRIFT / 2 < period_s * sfreq < 1.25:  # frequent dropouts inflate it
        return 1 / sfreq
    return period_s


def _estimate_jitter_s(delays_s: np.ndarray, period_s: float) -> float:
    """Estimate the jitter from decreases in the delay, since dropouts only increase it."""
    decreases_s = -np.diff(delays_s)
    decreases_s = decreases_s[decreases_s > 0.1 * period_s]
    return float(np.median(decreases_s)) if len(decreases_s) >= 5 else 0.0


def _fit_parallel_lines(
    indices: np.ndarray, timestamps_s: np.ndarray, segments: np.ndarray, period_s: float
) -> tuple[float, np.ndarray]:
    """Regress timestamp on index, with one slope and an intercept for each segment.

    The fit is iteratively reweighted, so that outlying timestamps count for less.
    """
    weights = np.ones(len(indices))
    for _ in range(5):
        totals = np.bincount(segments, weights)
        mean_indices = np.bincount(segments, weights * indices) / totals
        mean_s = np.bincount(segments, weights * timestamps_s) / totals
        centred, centred_s = indices - mean_indices[segments], timestamps_s - mean_s[segments]
        if (sum_of_squares := weights @ centred**2) > 0.1:
            period_s = float(weights @ (centred * centred_s) / sum_of_squares)
        errors_s = abs(centred_s - period_s * centred)
        median_error_s = max(float(np.median(errors_s)), 1e-9)
        weights = median_error_s / np.maximum(errors_s, median_error_s)
    return period_s, mean_s - period_s * mean_indices
