"""Bringing a tracker's samples onto the EEG's clock."""

from dataclasses import dataclass, replace

import numpy as np

from premov.datasets.joining.slips import follow_marks, split_at_slips
from premov.errors import PremovError

MAX_DRIFT = 2e-3  # quartz drifts by 1e-4 at most, and 59.94 Hz taken for 60 Hz by 1e-3
MAX_MARKS = 100_000


@dataclass(frozen=True)
class ClockFit:
    """EEG time = ``offset_s`` + (1 + ``drift``) * table time, fitted to ``n_pairs`` marks.

    Each of ``slips`` is two times of the table, and by how much the offset changed between them.
    Where it did so is not known, so the times between them are NaN.
    """

    offset_s: float
    drift: float = 0.0
    n_pairs: int = 0
    error_s: float = 0.0
    slips: tuple[tuple[float, float, float], ...] = ()

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        fitted_s = self.offset_s + (1 + self.drift) * times_s
        for start_s, stop_s, by_s in self.slips:
            fitted_s += np.where(times_s >= stop_s, by_s, np.where(times_s > start_s, np.nan, 0))
        return fitted_s


def fit_clock(
    eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float, source: str
) -> tuple[ClockFit, list[str]]:
    """The line through the sorted marks that both devices saw. Either may miss or add some."""
    counts = f"{len(table_s)} trigger marks of {source} and the EEG's {len(eeg_s)}"
    remedy = (
        "Check that the two files are of one recording, and that data.sync names the same trigger "
        "in both. Or set data.offset_s to the EEG's time, in seconds, when the table's time is 0."
    )
    fewer, more = sorted((len(eeg_s), len(table_s)))
    if not fewer or more > MAX_MARKS:
        raise PremovError(
            f"The {counts} cannot be paired: they must each number 1 to {MAX_MARKS:,}. {remedy}"
        )
    fits = [
        _grow(eeg_s, table_s, anchor_s, offset_s, tolerance_s)
        for anchor_s in np.unique(table_s[np.linspace(0, len(table_s) - 1, 5).astype(int)])
        for offset_s in _likely_offsets(eeg_s, table_s, anchor_s, tolerance_s)
    ]
    fits.sort(key=_merit, reverse=True)
    if fits[0].n_pairs < fewer or fits[0].error_s > tolerance_s / 4:
        starts = _lines_to_follow(fits, eeg_s, table_s, tolerance_s)
        fits += [_with_slips(line, eeg_s, table_s, tolerance_s) for line in starts]
    best = max(fits, key=_merit)
    if best.n_pairs < max(min(fewer, 3), 0.7 * fewer):
        raise PremovError(
            f"The {counts} do not match: only {best.n_pairs} pair up. A device may have lost "
            f"frames or samples between most of them, or state a wrong rate. {remedy}"
        )
    # A line that fits only the marks on one side of a slip is no other pairing.
    apart = [f for f in fits if not (abs(f(table_s) - best(table_s)) <= 2 * tolerance_s).any()]
    rival = max((fit.n_pairs for fit in apart), default=0)
    # Evenly spaced marks also pair up when shifted by one, so then none may be missing.
    if rival == best.n_pairs or (rival >= max(3, 0.9 * best.n_pairs) and best.n_pairs < more):
        raise PremovError(
            f"The {counts} pair up in more than one way, as evenly spaced marks do when some are "
            "missing or frames were lost. Set data.sync to marks at uneven intervals, or set "
            "data.offset_s."
        )
    notes = [
        f"{best.n_pairs} of the {counts} pair up: offset {best.offset_s:.4f} s, "
        f"drift {1e6 * best.drift:.0f} ppm, error {1e3 * best.error_s:.1f} ms RMS"
    ]
    if best.n_pairs == 1:
        notes.append("a single trigger mark cannot correct drift")
    notes += _slip_notes(best)
    return _without_loose_ends(best, eeg_s, table_s, tolerance_s, notes), notes


def _merit(fit: ClockFit) -> tuple[int, float]:
    return fit.n_pairs, -fit.error_s


def _lines_to_follow(
    best_first: list[ClockFit], eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float
) -> list[ClockFit]:
    """The few distinct lines that may fit one side of a slip."""
    least = 0.8 * best_first[0].n_pairs
    good = {round(fit.offset_s, 2): fit for fit in best_first[::-1] if fit.n_pairs >= least}
    lines = list(good.values())[-6:]
    if len(eeg_s) == len(table_s):  # evenly spaced marks give many equal lines, so try end to end
        ends = [(table_s[i], eeg_s[i] - table_s[i]) for i in (0, -1)]
        lines += [_grow(eeg_s, table_s, *end, tolerance_s) for end in ends]
    return lines


def _with_slips(
    line: ClockFit, eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float
) -> ClockFit:
    """A fit that follows the marks through their slips, or ``line`` if they show none."""
    lags_s = _nearest(eeg_s, line(table_s)) - table_s
    is_paired = abs(table_s + lags_s - line(table_s)) <= tolerance_s
    if is_paired.sum() < 3:
        return line
    anchor = (np.convolve(is_paired, [1, 2, 1], "same") * is_paired).argmax()
    marks_s, lags_s = follow_marks(eeg_s, table_s, lags_s[anchor], table_s[anchor], tolerance_s)
    if len(marks_s) < 4:
        return line
    firsts, offsets_s, drift = split_at_slips(marks_s, lags_s, tolerance_s)
    if abs(drift) > 3 * MAX_DRIFT or (len(firsts) == 1 and len(marks_s) <= line.n_pairs):
        return line
    slips = zip(marks_s[firsts[1:] - 1], marks_s[firsts[1:]], np.diff(offsets_s), strict=True)
    fit = ClockFit(offsets_s[0], drift, len(marks_s), slips=tuple(slips))
    return replace(fit, error_s=float(np.std(fit(marks_s) - marks_s - lags_s)))


def _slip_notes(fit: ClockFit) -> list[str]:
    notes = []
    for *between_s, by_s in fit.slips:
        start_s, stop_s = fit(np.array(between_s))
        cause = "the EEG lost samples, or the tracker's clock was set forward"
        if by_s > 0:
            cause = "the tracker lost frames, or its clock was set back"
        notes.append(
            f"the clocks slip by {abs(by_s):.2f} s between the triggers at {start_s:.1f} and "
            f"{stop_s:.1f} s: {cause}; each side is aligned by its own triggers, and the targets "
            "between these two are left out"
        )
    return notes


def _without_loose_ends(
    fit: ClockFit, eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float, notes: list[str]
) -> ClockFit:
    """Beyond the outermost pair, marks that both devices have and that do not fit show a slip."""
    fitted_s = fit(table_s)
    paired = np.flatnonzero(abs(_nearest(eeg_s, fitted_s) - fitted_s) <= 2 * tolerance_s)
    if len(paired) < 4:
        return fit
    for mark, way, side in ((paired[0], -1, "before"), (paired[-1], 1, "after")):
        own_s, other_s = (
            s[way * (s - fitted_s[mark]) > 2 * tolerance_s] for s in (eeg_s, fitted_s)
        )
        if not (n_loose := min(len(own_s), len(other_s))):
            continue
        apart_s = abs(_nearest(own_s, other_s) - other_s).min()
        if n_loose > 1 or apart_s < np.median(np.diff(eeg_s)) / 3:
            start_s, stop_s = sorted((table_s[mark], way * np.inf))
            fit = replace(fit, slips=(*fit.slips, (start_s, stop_s, 0.0)))
            notes.append(
                f"the triggers {side} {fitted_s[mark]:.1f} s do not fit the others, as when frames "
                "or samples were lost, so the targets there are left out"
            )
        else:
            notes.append(
                f"each device has a trigger {side} {fitted_s[mark]:.1f} s that the other lacks; if "
                f"frames or samples were lost, the targets there are {apart_s:.2f} s out, so "
                "annotate that time as bad"
            )
    return fit


def _nearest(marks_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    return np.asarray(marks_s[np.searchsorted((marks_s[1:] + marks_s[:-1]) / 2, times_s)])


def _likely_offsets(
    eeg_s: np.ndarray, table_s: np.ndarray, anchor_s: float, tolerance_s: float
) -> np.ndarray:
    """Pair the anchor with every EEG mark. Keep those that suit its neighbours or overlap most."""
    offsets_s = eeg_s - anchor_s
    near_s = table_s[np.argsort(abs(table_s - anchor_s))[:16]]
    moved_s = near_s + offsets_s[:, None]  # [offsets, neighbours]
    slack_s = tolerance_s + MAX_DRIFT * abs(near_s - anchor_s)
    hits = (abs(_nearest(eeg_s, moved_s) - moved_s) <= slack_s).sum(1)
    first = np.searchsorted(table_s, eeg_s[0] - 0.5 - offsets_s)
    last = np.searchsorted(table_s, eeg_s[-1] + 0.5 - offsets_s)
    n_overlapping = last - first  # the table's marks that fall within the EEG's
    kept = np.union1d(np.argsort(-hits)[:6], np.argsort(-n_overlapping)[:6])
    return np.asarray(offsets_s[kept])


def _grow(
    eeg_s: np.ndarray, table_s: np.ndarray, anchor_s: float, offset_s: float, tolerance_s: float
) -> ClockFit:
    """Pair ever more marks around the anchor, and fit the line again each time."""
    fit = ClockFit(float(offset_s))
    by_distance = table_s[np.argsort(abs(table_s - anchor_s))]
    for power in range(2, len(table_s).bit_length() + 4):
        own_s = by_distance[: 2**power]
        nearest_s = _nearest(eeg_s, fit(own_s))
        slack_s = np.full(len(own_s), tolerance_s)
        if 2**power < 4 * len(table_s):  # by the last rounds the drift is known, and needs no slack
            slack_s += MAX_DRIFT * abs(own_s - anchor_s)
        paired = abs(nearest_s - fit(own_s)) <= slack_s
        if not paired.any():
            return ClockFit(fit.offset_s)
        own_s, lag_s = own_s[paired], (nearest_s - own_s)[paired]
        centred_s = own_s - own_s.mean()
        drift = np.clip(
            centred_s @ lag_s / max(centred_s @ centred_s, 1e-12), -MAX_DRIFT, MAX_DRIFT
        )
        error_s = float(np.std(lag_s - drift * centred_s))
        n_pairs = len(np.unique(nearest_s[paired]))
        fit = ClockFit(float(lag_s.mean() - drift * own_s.mean()), float(drift), n_pairs, error_s)
    return fit


def resample(
    times_s: np.ndarray, values: np.ndarray, at_s: np.ndarray, max_gap_s: float
) -> tuple[np.ndarray, list[str]]:
    """``values`` [rows] at ``at_s``, linearly; NaN outside and in gaps over ``max_gap_s``."""
    step_s, known = np.median(np.diff(times_s)), np.isfinite(values)
    if known.sum() < 2:
        return np.full(len(at_s), np.nan), []
    times_s, values = times_s[known], values[known]
    result = np.interp(at_s, times_s, values, left=np.nan, right=np.nan)
    lengths_s = np.diff(times_s)
    gaps = (lengths_s > 1.75 * step_s) & (times_s[1:] > at_s[0]) & (times_s[:-1] < at_s[-1])
    long = gaps & (lengths_s > max_gap_s + 1e-9)
    for start_s, stop_s in zip(times_s[:-1][long], times_s[1:][long], strict=True):
        result[np.searchsorted(at_s, start_s, "right") : np.searchsorted(at_s, stop_s)] = np.nan
    notes = []
    if n_short := (gaps & ~long).sum():
        notes.append(f"{n_short} gaps of up to {max_gap_s:g} s in the targets are bridged")
    if long.any():
        notes.append(
            f"{long.sum()} gaps in the targets, {lengths_s[long].sum():.1f} s in all, are masked; "
            f"the first is at {times_s[:-1][long][0]:.2f} s"
        )
    return result, notes
