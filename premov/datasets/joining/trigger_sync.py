"""Synchronising a tracker with the EEG by the triggers that both recorded, as ``data.sync`` asks.

`fit_clock` pairs the two devices' triggers and fits an offset and a drift. Where a device lost
frames or samples, the clocks slip, and each side of the slip has its own offset.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from premov.channels import find_channel
from premov.checks.clocks import nearest, stray_triggers, trigger_slip
from premov.checks.policy import Review
from premov.datasets.joining.events import Event, find_events, part_edges_s
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tracking.track import Track, trigger_edges

MAX_DRIFT = 2e-3  # quartz drifts by 1e-4 at most, and 59.94 Hz taken for 60 Hz by 1e-3
MAX_TRIGGERS = 100_000
_MIN_TRIGGERS = 4  # in a part of the EEG. Fewer could match another span of the table by chance.
_AHEAD = 8  # triggers of each device among which a new pairing is sought after a slip
_MIN_IN_STEP = 3  # consecutive triggers that prove such a pairing


@dataclass(frozen=True)
class ClockFit:
    """EEG time = ``offset_s`` + (1 + ``drift``) * table time, fitted to ``n_pairs`` triggers.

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


def sync_by_triggers(
    acquisition: Acquisition,
    tracks: Sequence[Track],
    eeg_trigger: str,
    table_trigger: str,
    review: Review,
) -> tuple[list[ClockFit | None], list[str]]:
    """Fit a clock to each part of the EEG between pauses, or None if it has too few triggers.

    The EEG's trigger is an event or a channel, and the table's is a column or an event.
    """
    notes: list[str] = []
    eeg_s = _eeg_triggers_s(acquisition, eeg_trigger, notes)
    track, table_s = _table_triggers_s(tracks, table_trigger, notes)
    tolerance_s = 0.02 + min(track.step_s, 0.1)
    parts_s = part_edges_s(acquisition.raw)
    if len(parts_s) == 1:
        fit, fit_notes = fit_clock(eeg_s, table_s, tolerance_s, track.table.source, review)
        return [fit], notes + fit_notes
    fits: list[ClockFit | None] = []
    for number, (start_s, stop_s) in enumerate(parts_s, 1):
        chosen_s = eeg_s[(start_s <= eeg_s) & (eeg_s < stop_s)]
        if len(chosen_s) < _MIN_TRIGGERS:
            fits.append(None)
            notes.append(f"part {number} has only {len(chosen_s)} trigger marks, and so no targets")
            continue
        source = f"{track.table.source} (for part {number} of the paused EEG)"
        fit, fit_notes = fit_clock(chosen_s, table_s, tolerance_s, source, review)
        fits.append(fit)
        notes += fit_notes
    if not any(fits):
        raise PremovError(
            f"{acquisition.name} was paused, and no part of it has {_MIN_TRIGGERS} marks of "
            f"{eeg_trigger}. Set data.sync to a commoner trigger, or save each part on its own."
        )
    return fits, notes


def _table_triggers_s(
    tracks: Sequence[Track], name: str, notes: list[str]
) -> tuple[Track, np.ndarray]:
    for track in tracks:
        if (column := track.table.find(name)) is not None:
            return track, track.trigger_times_s(column, notes)
    events = [Event(time_s, 0, label) for track in tracks for time_s, label in track.table.events]
    if onsets_s := [event.onset_s for event in events if event.is_called(name)]:
        return tracks[0], np.unique(onsets_s)
    offered = [event.name for event in events] + [n for t in tracks[::-1] for n in t.table.names]
    raise PremovError(
        f"{tracks[0].table.source} has no column {name}, and no such event. Set data.sync from: "
        f"{listing(list(dict.fromkeys(offered)))}."
    )


def _eeg_triggers_s(acquisition: Acquisition, name: str, notes: list[str]) -> np.ndarray:
    raw = acquisition.raw
    events = find_events(raw)
    if onsets_s := [event.onset_s for event in events if event.is_called(name)]:
        return np.unique(onsets_s)
    picks = find_channel(name, raw.ch_names)
    if not picks:
        raise PremovError(
            f"{acquisition.name} has no event or channel {name}. The first name in data.sync must "
            "be a trigger channel of the EEG, or one of: "
            f"{listing(sorted({event.name for event in events}))}."
        )
    pick = picks[0]
    levels = raw.get_data([pick])[0]
    if raw.get_channel_types([pick]) == ["stim"]:
        levels = (levels != np.median(levels)).astype(float)  # any code counts, however small
    else:  # a voltage, which must not become an input
        raw.set_channel_types({raw.ch_names[pick]: "misc"}, on_unit_change="ignore")
    return np.asarray(raw.times[trigger_edges(levels, name, notes)])


# Pairing the triggers


def fit_clock(
    eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float, source: str, review: Review
) -> tuple[ClockFit, list[str]]:
    """Fit a line through the sorted triggers that both devices saw. Either may miss some."""
    counts = f"{len(table_s)} trigger marks of {source} and the EEG's {len(eeg_s)}"
    remedy = (
        "Check that the two files are of one recording, and that data.sync names the same trigger "
        "in both. Or set data.offset_s to the EEG's time, in seconds, when the table's time is 0."
    )
    fewer, more = sorted((len(eeg_s), len(table_s)))
    if not fewer or more > MAX_TRIGGERS:
        raise PremovError(
            f"The {counts} cannot be paired: they must each number 1 to {MAX_TRIGGERS:,}. {remedy}"
        )
    fits = [
        _fit_around(eeg_s, table_s, anchor_s, offset_s, tolerance_s)
        for anchor_s in np.unique(table_s[np.linspace(0, len(table_s) - 1, 5).astype(int)])
        for offset_s in _likely_offsets(eeg_s, table_s, anchor_s, tolerance_s)
    ]
    fits.sort(key=_fit_score, reverse=True)
    if fits[0].n_pairs < fewer or fits[0].error_s > tolerance_s / 4:
        starts = _lines_to_follow(fits, eeg_s, table_s, tolerance_s)
        fits += [_with_slips(line, eeg_s, table_s, tolerance_s) for line in starts]
    best = max(fits, key=_fit_score)
    if best.n_pairs < max(min(fewer, 3), 0.7 * fewer):
        raise PremovError(
            f"The {counts} do not match: only {best.n_pairs} pair up. A device may have lost "
            f"frames or samples between most of them, or state a wrong rate. {remedy}"
        )
    # A line that fits only the triggers on one side of a slip is no other pairing.
    apart = [f for f in fits if not (abs(f(table_s) - best(table_s)) <= 2 * tolerance_s).any()]
    rival = max((fit.n_pairs for fit in apart), default=0)
    # Evenly spaced triggers also pair up when shifted by one, so then none may be missing.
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
    return _as_decided(best, eeg_s, table_s, tolerance_s, review), notes


def _as_decided(
    fit: ClockFit, eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float, review: Review
) -> ClockFit:
    """Keep the slips, and mask the times beyond stray triggers, as far as the policy decides."""
    slips = []
    for start_s, stop_s, by_s in fit.slips:
        eeg_start_s, eeg_stop_s = fit(np.array([start_s, stop_s])).tolist()
        if review.applies(trigger_slip(review.recording, eeg_start_s, eeg_stop_s, by_s)):
            slips.append((start_s, stop_s, by_s))
    for finding, index, side in stray_triggers(review.recording, eeg_s, fit(table_s), tolerance_s):
        if review.applies(finding):
            start_s, stop_s = sorted((table_s[index], side * np.inf))
            slips.append((start_s, stop_s, 0.0))
    return replace(fit, slips=tuple(slips))


def _fit_score(fit: ClockFit) -> tuple[int, float]:
    return fit.n_pairs, -fit.error_s


def _likely_offsets(
    eeg_s: np.ndarray, table_s: np.ndarray, anchor_s: float, tolerance_s: float
) -> np.ndarray:
    """Pair the anchor with every EEG trigger, and keep the offsets that suit its neighbours."""
    offsets_s = eeg_s - anchor_s
    near_s = table_s[np.argsort(abs(table_s - anchor_s))[:16]]
    moved_s = near_s + offsets_s[:, None]  # [offsets, neighbours]
    slack_s = tolerance_s + MAX_DRIFT * abs(near_s - anchor_s)
    hits = (abs(nearest(eeg_s, moved_s) - moved_s) <= slack_s).sum(1)
    first = np.searchsorted(table_s, eeg_s[0] - 0.5 - offsets_s)
    last = np.searchsorted(table_s, eeg_s[-1] + 0.5 - offsets_s)
    n_overlapping = last - first  # the table's triggers that fall within the EEG's
    kept = np.union1d(np.argsort(-hits)[:6], np.argsort(-n_overlapping)[:6])
    return np.asarray(offsets_s[kept])


def _fit_around(
    eeg_s: np.ndarray, table_s: np.ndarray, anchor_s: float, offset_s: float, tolerance_s: float
) -> ClockFit:
    """Pair ever more triggers around the anchor, and refit the line each time."""
    fit = ClockFit(float(offset_s))
    by_distance = table_s[np.argsort(abs(table_s - anchor_s))]
    for power in range(2, len(table_s).bit_length() + 4):
        chosen_s = by_distance[: 2**power]
        nearest_s = nearest(eeg_s, fit(chosen_s))
        slack_s = np.full(len(chosen_s), tolerance_s)
        if 2**power < 4 * len(table_s):  # by the last rounds the drift is known, and needs no slack
            slack_s += MAX_DRIFT * abs(chosen_s - anchor_s)
        paired = abs(nearest_s - fit(chosen_s)) <= slack_s
        if not paired.any():
            return ClockFit(fit.offset_s)
        chosen_s, lag_s = chosen_s[paired], (nearest_s - chosen_s)[paired]
        centred_s = chosen_s - chosen_s.mean()
        drift = np.clip(
            centred_s @ lag_s / max(centred_s @ centred_s, 1e-12), -MAX_DRIFT, MAX_DRIFT
        )
        error_s = float(np.std(lag_s - drift * centred_s))
        n_pairs = len(np.unique(nearest_s[paired]))
        fit = ClockFit(
            float(lag_s.mean() - drift * chosen_s.mean()), float(drift), n_pairs, error_s
        )
    return fit


# Slips


def _lines_to_follow(
    best_first: list[ClockFit], eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float
) -> list[ClockFit]:
    """Choose the few distinct lines that may fit one side of a slip."""
    least = 0.8 * best_first[0].n_pairs
    good = {round(fit.offset_s, 2): fit for fit in best_first[::-1] if fit.n_pairs >= least}
    lines = list(good.values())[-6:]
    if len(eeg_s) == len(table_s):  # even triggers give many equal lines, so try end to end
        ends = [(table_s[i], eeg_s[i] - table_s[i]) for i in (0, -1)]
        lines += [_fit_around(eeg_s, table_s, *end, tolerance_s) for end in ends]
    return lines


def _with_slips(
    line: ClockFit, eeg_s: np.ndarray, table_s: np.ndarray, tolerance_s: float
) -> ClockFit:
    """Follow the triggers through their slips, or return ``line`` if they show none."""
    lags_s = nearest(eeg_s, line(table_s)) - table_s
    is_paired = abs(table_s + lags_s - line(table_s)) <= tolerance_s
    if is_paired.sum() < 3:
        return line
    anchor = (np.convolve(is_paired, [1, 2, 1], "same") * is_paired).argmax()
    triggers_s, lags_s = _follow_triggers(
        eeg_s, table_s, lags_s[anchor], table_s[anchor], tolerance_s
    )
    if len(triggers_s) < 4:
        return line
    firsts, offsets_s, drift = _split_at_slips(triggers_s, lags_s, tolerance_s)
    if abs(drift) > 3 * MAX_DRIFT or (len(firsts) == 1 and len(triggers_s) <= line.n_pairs):
        return line
    slips = zip(triggers_s[firsts[1:] - 1], triggers_s[firsts[1:]], np.diff(offsets_s), strict=True)
    fit = ClockFit(offsets_s[0], drift, len(triggers_s), slips=tuple(slips))
    return replace(fit, error_s=float(np.std(fit(triggers_s) - triggers_s - lags_s)))


def _follow_triggers(
    eeg_s: np.ndarray, table_s: np.ndarray, lag_s: float, anchor_s: float, tolerance_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's triggers that have a partner, and how much later each is in the EEG.

    That is ``lag_s`` at the trigger ``anchor_s``, and is followed from there in both directions.
    """
    later = _follow(eeg_s.tolist(), table_s[table_s >= anchor_s].tolist(), lag_s, tolerance_s)
    reversed_s = (-eeg_s[::-1]).tolist(), (-table_s[table_s <= anchor_s][::-1]).tolist()
    earlier = [
        (-trigger_s, -delay_s) for trigger_s, delay_s in _follow(*reversed_s, -lag_s, tolerance_s)
    ]
    triggers_s, lags_s = np.reshape(sorted(dict(earlier + later).items()), (-1, 2)).T
    return triggers_s, lags_s


def _follow(
    eeg_s: list[float], table_s: list[float], lag_s: float, tolerance_s: float
) -> list[tuple[float, float]]:
    def partner(triggers_s: list[float], time_s: float) -> int | None:
        i = bisect_left(triggers_s, time_s - tolerance_s)
        return i if i < len(triggers_s) and triggers_s[i] <= time_s + tolerance_s else None

    def n_in_step(t: int, e: int) -> int:
        """Count the triggers from these two on that come at the same intervals."""
        lags_s = np.array(
            [b - a for a, b in zip(table_s[t : t + 6], eeg_s[e : e + 6], strict=False)]
        )
        n = int(np.r_[abs(np.diff(lags_s)) <= tolerance_s, False].argmin()) + 1
        return max(n, _MIN_IN_STEP) if n == len(table_s) - t == len(eeg_s) - e == 2 else n

    pairs: list[tuple[float, float]] = []
    t = e = n_failures = 0
    while t < len(table_s) and e < len(eeg_s) and n_failures < _AHEAD:
        if (match := partner(eeg_s, table_s[t] + lag_s)) is not None and match >= e:
            lag_s = eeg_s[match] - table_s[t]
            pairs.append((table_s[t], lag_s))
            t, e, n_failures = t + 1, match + 1, 0
            continue
        # If one device only missed some triggers, the other's next ones still have partners.
        table_hits = [
            partner(eeg_s, trigger_s + lag_s) is not None for trigger_s in table_s[t : t + 4]
        ]
        eeg_hits = [
            partner(table_s, trigger_s - lag_s) is not None for trigger_s in eeg_s[e : e + 4]
        ]
        if 2 * sum(table_hits) >= len(table_hits) or 2 * sum(eeg_hits) >= len(eeg_hits):
            t += 1
            continue
        choices = product(range(len(table_s))[t : t + _AHEAD], range(len(eeg_s))[e : e + _AHEAD])
        n, _, _, i, j = max(
            (min(n_in_step(i, j), 4), -max(i - t, j - e), -abs(eeg_s[j] - table_s[i] - lag_s), i, j)
            for i, j in choices
        )
        if n >= _MIN_IN_STEP:
            t, e, lag_s = i, j, eeg_s[j] - table_s[i]
        else:
            t, n_failures = t + 1, n_failures + 1
    return pairs


def _split_at_slips(
    triggers_s: np.ndarray, lags_s: np.ndarray, tolerance_s: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the first trigger and the offset of each span between slips, and the drift."""
    # The median of three passes over a single stray trigger, and keeps a step.
    smooth_s = np.median([np.r_[lags_s[1], lags_s[:-1]], lags_s, np.r_[lags_s[1:], lags_s[-2]]], 0)
    drift = np.median(np.diff(lags_s) / np.diff(triggers_s))
    changes_s = abs(np.diff(smooth_s) - drift * np.diff(triggers_s))
    limit_s = max(tolerance_s, 6 * np.median(abs(np.diff(lags_s) - drift * np.diff(triggers_s))))
    is_slip = changes_s > limit_s
    while True:
        span = np.r_[0, np.cumsum(is_slip)]
        counts = np.bincount(span)
        centred_s = triggers_s - (np.bincount(span, triggers_s) / counts)[span]
        drift = centred_s @ smooth_s / max(centred_s @ centred_s, 1e-12)
        offsets_s = np.bincount(span, smooth_s - drift * triggers_s) / counts
        errors_s = abs(smooth_s - drift * triggers_s - offsets_s[span])
        if errors_s.max() <= limit_s:
            return np.flatnonzero(np.r_[True, is_slip]), offsets_s, float(drift)
        # Several small slips have added up.
        within = (span[1:] == span[errors_s.argmax()]) & ~is_slip
        is_slip[np.where(within, changes_s, -1).argmax()] = True
