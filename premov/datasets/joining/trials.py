"""Trials from events, from a table's column, or from the hand's speed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
from mne import Annotations
from mne.io import RawArray

from premov.datasets.joining.events import Event, find_joins
from premov.errors import PremovError
from premov.readers.tracking.track import Track
from premov.recording import Recording, Targets, Trial, bad_stretches, true_spans

SHORTEST_S = 0.1  # a shorter event has no duration


def detect_movements(targets: Targets, sfreq: float) -> list[Event]:
    """Where speed is above a tenth of its peak for 0.2 s. Stops under 0.3 s don't count."""
    half = max(1, round(0.05 * sfreq))
    speed = np.linalg.norm(targets.values[:, 2 * half :] - targets.values[:, : -2 * half], axis=0)
    if not np.isfinite(speed).any():
        return []
    noise, peak = np.nanpercentile(speed, [10, 99])
    runs: list[list[int]] = []
    for start, stop in true_spans(speed > 2 * noise + 0.1 * peak).tolist():
        if runs and start - runs[-1][1] < 0.3 * sfreq:
            runs[-1][1] = stop
        else:
            runs.append([start, stop])
    return [
        Event((start + half) / sfreq, (stop - start) / sfreq, "")
        for start, stop in runs
        if stop - start >= 0.2 * sfreq and np.nanmax(speed[start:stop]) > 0.25 * peak
    ]


def labelled_by(events: Sequence[Event], track: Track, column: int) -> list[Event]:
    """Each event, named by the column's commonest value while it lasts."""
    labels, named = track.table.labels(column), []
    for event in events:
        edges_s = event.onset_s + np.array([0, max(event.duration_s, SHORTEST_S)])
        start, stop = np.searchsorted(track.times_s, edges_s - 1e-9)
        counts = Counter(filter(None, labels[start:stop].tolist()))
        named.append(replace(event, name=counts.most_common(1)[0][0] if counts else ""))
    return named


def make_trials(
    events: Sequence[Event], epoch_s: tuple[float, float] | None, source: str
) -> list[Trial]:
    """Trials that do not overlap. An epoch keeps its exact length, or is rejected."""
    if events and not epoch_s and np.median([e.duration_s for e in events]) < SHORTEST_S:
        raise PremovError(
            f"The events that start the trials of {source} have no duration. "
            "Set data.epoch_s=[start,stop], in seconds from each event."
        )
    trials, free_s = [], -np.inf
    next_onsets_s = [*(event.onset_s for event in events), np.inf][1:]
    for number, (event, next_s) in enumerate(zip(events, next_onsets_s, strict=True), 1):
        start, stop = event.onset_s, min(event.onset_s + event.duration_s, next_s)
        if epoch_s:
            start, stop = event.onset_s + epoch_s[0], event.onset_s + epoch_s[1]
        rejected = None
        if start < free_s - 1e-9:
            rejected = "it overlaps the trial before it; shorten data.epoch_s"
        elif stop <= start:
            rejected = "it has no duration"
        else:
            free_s = stop
        trials.append(Trial(number, start, stop, event.name or None, rejected=rejected))
    return trials


def cut_at_joins(whole: Recording, split: bool, exact: bool) -> list[Recording]:
    """The parts between pauses that last a second or more. Unsplit, the joins are not scored."""
    sfreq, joins = whole.sfreq, find_joins(whole.raw)
    stretches = list(pairwise([0, *joins, int(whole.raw.n_times)]))
    trials = [_trials_between(whole, start, stop, exact) for start, stop in stretches]
    if not split or not joins:
        if whole.targets:
            for join in joins:
                whole.targets.values[:, max(0, join - round(sfreq)) : join + round(sfreq)] = np.nan
        return [replace(whole, trials=tuple(chain(*trials)))]
    parts = []
    for index, (start, stop) in enumerate(stretches):
        if stop - start >= sfreq:
            name = f"{whole.name}_part{index + 1}"
            part = _crop(whole, start, stop)
            parts.append(replace(part, name=name, trials=trials[index], notes=()))
    return parts


def _crop(whole: Recording, start: int, stop: int) -> Recording:
    """The signals from sample ``start`` up to ``stop``, on the clock of the whole."""
    start_s = start / whole.sfreq
    raw = RawArray(whole.raw.get_data(start=start, stop=stop), whole.raw.info, verbose="error")
    bad_s = bad_stretches(whole.raw) - start_s
    raw.set_annotations(Annotations(bad_s[:, 0], np.diff(bad_s)[:, 0], "bad"), emit_warning=False)
    targets = whole.targets
    if targets:
        targets = replace(targets, values=targets.values[:, start:stop])
    return replace(whole, raw=raw, targets=targets, start_s=start_s)


def _trials_between(whole: Recording, start: int, stop: int, exact: bool) -> tuple[Trial, ...]:
    """Those that start between the two samples. The first part also has any that start earlier."""
    start_s, stop_s = start / whole.sfreq, stop / whole.sfreq
    earliest_s = start_s if start else -np.inf
    own = [trial for trial in whole.trials if earliest_s <= trial.start_s < stop_s]
    return tuple(_within(trial, start_s, stop_s, exact) for trial in own)


def _within(trial: Trial, start_s: float, stop_s: float, exact: bool) -> Trial:
    """The trial, shortened to fit. If its length must be ``exact``, it is rejected instead."""
    if trial.rejected or (start_s - 1e-9 <= trial.start_s and trial.stop_s <= stop_s + 1e-9):
        return trial
    if exact or trial.stop_s <= start_s:
        return replace(trial, rejected="it reaches beyond the recording")
    return replace(trial, start_s=max(trial.start_s, start_s), stop_s=min(trial.stop_s, stop_s))


def between_joins(recording: Recording) -> list[Recording]:
    """Cut where Raws were concatenated, so that no filter reaches across the join."""
    if not (joins := find_joins(recording.raw)):
        return [recording]
    start_s = recording.start_s  # the cutting counts from the first sample

    def moved(one: Recording, by_s: float) -> Recording:
        trials = (replace(t, start_s=t.start_s + by_s, stop_s=t.stop_s + by_s) for t in one.trials)
        return replace(one, start_s=one.start_s + by_s, trials=tuple(trials))

    parts = [moved(p, start_s) for p in cut_at_joins(moved(recording, -start_s), True, False)]
    parts = [part for part in parts if part.trials or not recording.trials]
    if not parts:
        return [recording]
    note = f"it was joined in {len(joins)} places, and is cut there; parts under 1 s are left out"
    return [replace(parts[0], notes=(*recording.notes, note)), *parts[1:]]
