"""Keep bad stretches out of filters and scores, by interpolating across them."""

from collections.abc import Sequence

import numpy as np

from premov.notes import listing
from premov.preprocessing.screening import BadStretch
from premov.recording import true_spans

_LEVEL_S, _NEARBY_S, _RECENT_S = 0.1, 1.0, 8.0


def bridge(
    eeg: np.ndarray, channels: Sequence[str], stretches: Sequence[BadStretch], sfreq: float
) -> None:
    """Replace the stretches in ``eeg`` [channels, samples] by straight lines, in place.

    A channel that returns with another DC offset is shifted back to its old one, because a filter
    would ring for many seconds after such a step.
    """
    if not stretches:
        return
    bad = dict(zip(channels, np.zeros(eeg.shape, bool), strict=True))
    for stretch in stretches:
        for name in stretch.channels:
            bad[name][stretch.samples(sfreq)] = True
    for values, name in zip(eeg, channels, strict=True):
        if bad[name].all():
            values[:] = 0
        elif bad[name].any():
            _bridge_channel(values, true_spans(bad[name]), sfreq)


def _bridge_channel(values: np.ndarray, spans: np.ndarray, sfreq: float) -> None:
    n_level, n_nearby = max(round(_LEVEL_S * sfreq), 1), max(round(_NEARBY_S * sfreq), 8)
    next_starts, shift = [*spans[1:, 0], len(values)], 0.0
    for (start, stop), next_start in zip(spans, next_starts, strict=True):
        values[stop:next_start] += shift
        before, after = values[max(start - n_nearby, 0) : start], values[stop:next_start]
        left = before[-n_level:].mean() if len(before) else after[:n_level].mean()
        right = after[:n_level].mean() if len(after) else left
        has_moved = len(before) >= n_level and abs(right - left) > np.ptp(before)
        recent = values[max(start - round(_RECENT_S * sfreq), 0) : start]
        # A channel that had drifted away, and is now back in its recent range, needs no shift.
        if has_moved and not recent.min() < right < recent.max():
            after += left - right
            shift, right = shift + left - right, left
        values[start:stop] = np.linspace(left, right, stop - start + 2)[1:-1]


def touched_rows(
    stretches: Sequence[BadStretch], n_rows: int, sfreq: float, after_s: float = 0.0
) -> np.ndarray:
    """Mask the rows at ``sfreq`` that lie in a stretch, or up to ``after_s`` after one."""
    touched = np.zeros(n_rows, bool)
    for stretch in stretches:
        edges = np.array([stretch.start_s, stretch.stop_s + after_s]) * sfreq
        start, stop = np.ceil(edges - 1e-6).astype(int)
        touched[start:stop] = True
    return touched


def describe_stretches(stretches: Sequence[BadStretch], n_channels: int) -> list[str]:
    """Describe the stretches in one sentence for each reason."""
    sentences = []
    for reason in dict.fromkeys(stretch.reason for stretch in stretches):
        matching = [stretch for stretch in stretches if stretch.reason == reason]
        names = list(dict.fromkeys(name for stretch in matching for name in stretch.channels))
        what = "the EEG" if len(names) == n_channels else f"the EEG of {listing(names, 5)}"
        times = list(dict.fromkeys(f"{s.start_s:.2f} to {s.stop_s:.2f} s" for s in matching))
        sentences.append(f"{what} is {reason} from {listing(times, 5)}")
    return sentences
