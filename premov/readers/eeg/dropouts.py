"""Finding lost samples from timestamps, which also jitter and come in bursts."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from premov.errors import PremovError
from premov.readers.guards import check_size

_MAX_DRIFT = 0.02  # how much faster than its stated rate an amplifier may run
_LAST_BURST_S = 0.25  # it may be this late, since it is cut short and nothing can catch up after it
_MAX_STRETCH = 50  # gaps that make a recording this many times longer are a fault of its clock


@dataclass(frozen=True, eq=False)
class Timing:
    """For each sample that arrived: its place had none been lost, and its time without jitter."""

    places: np.ndarray
    times_s: np.ndarray
    measured_sfreq: float
    notes: tuple[str, ...] = ()


def find_timing(
    path: Path, stamps_s: np.ndarray, sfreq: float | None, places: np.ndarray | None = None
) -> Timing:
    """``sfreq`` is the stated rate, and ``places`` what a counter of samples already shows.

    A sample that is merely late is followed by others that catch up. After a loss, all are late.
    """
    if len(stamps_s) < 2 or not np.isfinite(stamps_s).all() or stamps_s[-1] <= stamps_s[0]:
        raise _not_rising(path)
    places = np.arange(len(stamps_s)) if places is None else places
    first_s, stamps_s = stamps_s[0], stamps_s - stamps_s[0]
    ends = _burst_ends(stamps_s, sfreq)
    step_s = _step_s(places[ends], stamps_s[ends], sfreq)
    if not step_s > 0:
        raise _not_rising(path)
    delays_s = stamps_s[ends] - step_s * places[ends]
    tolerance_s = max(0.6 * step_s, 4 * _jitter_s(delays_s, step_s))
    if np.diff(stamps_s).min() < -max(0.25, 2 * tolerance_s):
        raise _not_rising(path)

    allowance_s = _MAX_DRIFT * step_s * places[ends]
    least_to_come_s = np.minimum.accumulate((delays_s + allowance_s)[::-1])[::-1] - allowance_s
    rises_s = least_to_come_s[1:] - delays_s[:-1]
    rises_s[-1] -= _LAST_BURST_S
    before_gaps = ends[:-1][rises_s > tolerance_s]
    parts = np.searchsorted(before_gaps, np.arange(len(stamps_s)))
    step_s, starts_s = _parallel_lines(places[ends], stamps_s[ends], parts[ends], step_s)
    if not step_s > 0 or stamps_s[-1] > 1e15 * step_s:  # too many samples to count
        raise _not_rising(path)
    n_lost = np.maximum(1, np.round(np.diff(starts_s) / step_s)).astype(int)
    times_s = np.maximum.accumulate(starts_s[parts] + step_s * places)
    notes = []
    if (error_s := np.percentile(abs(times_s - stamps_s)[ends], 95)) > 0.02:
        notes.append(f"the EEG's timestamps are uneven by {error_s:.2f} s: samples may be lost")
    places = places + np.r_[0, np.cumsum(n_lost)][parts]
    return Timing(places, first_s + times_s, 1 / step_s, tuple(notes))


def with_gaps(
    path: Path, values: np.ndarray, info: mne.Info, places: np.ndarray, notes: list[str]
) -> mne.io.BaseRaw:
    """``values`` [channels, samples] at their ``places``, with NaN between them."""
    n_times = int(places[-1]) + 1
    if n_times == len(places):
        return mne.io.RawArray(values, info, verbose="error")
    if n_times > _MAX_STRETCH * len(places):
        raise PremovError(
            f"The times in {path} leave gaps {n_times // len(places):,} times as long as its "
            "samples, so nearly all the EEG would be missing. Correct the times, or save each "
            "unbroken part as its own file."
        )
    check_size(path, len(values), n_times)
    filled = np.full((len(values), n_times), np.nan)
    filled[:, places] = values
    latest = np.searchsorted(places, np.arange(n_times), "right") - 1
    for pick in mne.pick_types(info, stim=True):  # or a held trigger would start again
        filled[pick] = values[pick, latest]
    gaps = np.flatnonzero(np.diff(places) > 1)
    notes.append(
        f"{len(gaps)} gaps in the EEG, {(n_times - len(places)) / info['sfreq']:.2f} s in all, "
        f"count as missing; the first is at {(places[gaps[0]] + 1) / info['sfreq']:.2f} s"
    )
    return mne.io.RawArray(filled, info, verbose="error")


def _not_rising(path: Path) -> PremovError:
    return PremovError(
        f"The EEG's timestamps in {path} do not rise steadily, as happens when a clock is reset "
        "or recordings are joined. Export each unbroken part as its own file."
    )


def _burst_ends(stamps_s: np.ndarray, sfreq: float | None) -> np.ndarray:
    """Samples that arrive together share a stamp, and it fits the last of them best."""
    steps_s = np.diff(stamps_s)
    if sfreq:
        usual_s = 1 / sfreq
    else:  # the longest steps may be pauses
        usual_s = np.minimum(steps_s, np.percentile(steps_s[steps_s > 0], 99)).mean()
    return np.flatnonzero(np.r_[steps_s > 0.25 * usual_s, True])


def _step_s(places: np.ndarray, stamps_s: np.ndarray, sfreq: float | None) -> float:
    """The time from one sample to the next, roughly."""
    if len(places) < 2:
        return np.nan
    lag = min(1 + len(places) // 20, 32)
    step_s = float(np.median((stamps_s[lag:] - stamps_s[:-lag]) / (places[lag:] - places[:-lag])))
    if sfreq and 1 - _MAX_DRIFT / 2 < step_s * sfreq < 1.25:  # frequent losses lengthen the step
        return 1 / sfreq
    return step_s


def _jitter_s(delays_s: np.ndarray, step_s: float) -> float:
    """Losses only add to the delay, so its falls show the jitter alone."""
    falls_s = -np.diff(delays_s)
    falls_s = falls_s[falls_s > 0.1 * step_s]
    return float(np.median(falls_s)) if len(falls_s) >= 5 else 0.0


def _parallel_lines(
    places: np.ndarray, stamps_s: np.ndarray, parts: np.ndarray, step_s: float
) -> tuple[float, np.ndarray]:
    """One slope for all parts, and each part's time at place 0. Stray stamps count for less."""
    weights = np.ones(len(places))
    for _ in range(5):
        totals = np.bincount(parts, weights)
        mean_places = np.bincount(parts, weights * places) / totals
        mean_s = np.bincount(parts, weights * stamps_s) / totals
        centred, centred_s = places - mean_places[parts], stamps_s - mean_s[parts]
        if (spread := weights @ centred**2) > 0.1:
            step_s = float(weights @ (centred * centred_s) / spread)
        errors_s = abs(centred_s - step_s * centred)
        usual_s = max(float(np.median(errors_s)), 1e-9)
        weights = usual_s / np.maximum(errors_s, usual_s)
    return step_s, mean_s - step_s * mean_places
