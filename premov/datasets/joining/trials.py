"""Trials from events, from a table's column, or from the hand's speed, and their labels."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
from mne import Annotations
from mne.io import RawArray

from premov.datasets.joining.events import Event, find_joins
from premov.errors import PremovError
from premov.readers.tables.column_names import casefolded
from premov.readers.tracking.track import Track
from premov.recording import Recording, Targets, Trial, bad_stretches, true_spans

SHORTEST_S = 0.1  # a shorter event has no duration


def detect_movements(targets: Targets, sfreq: float) -> list[Event]:
    """Find where speed exceeds a tenth of its peak for 0.2 s, bridging stops under 0.3 s."""
    half = max(1, round(0.05 * sfreq))
    speed = np.linalg.norm(targets.values[:, 2 * half :] - targets.values[:, : -2 * half], axis=0)
    if not np.isfinite(speed).any():
        return []
    noise, peak = np.nanpercentile(speed, [10, 99])
    spans: list[list[int]] = []
    for start, stop in true_spans(speed > 2 * noise + 0.1 * peak).tolist():
        if spans and start - spans[-1][1] < 0.3 * sfreq:
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
    return [
        Event((start + half) / sfreq, (stop - start) / sfreq, "")
        for start, stop in spans
        if stop - start >= 0.2 * sfreq and np.nanmax(speed[start:stop]) > 0.25 * peak
    ]


def labelled_by(events: Sequence[Event], track: Track, column: int) -> list[Event]:
    """Name each event by the column's commonest value while it lasts."""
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
    """Make trials that do not overlap. An epoch keeps its exact length, or is rejected."""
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
    """Split into the parts of a second or more. Without ``split``, mask the joins instead."""
    sfreq, joins = whole.sfreq, find_joins(whole.raw)
    spans = list(pairwise([0, *joins, int(whole.raw.n_times)]))
    trials = [_trials_between(whole, start, stop, exact) for start, stop in spans]
    if not split or not joins:
        if whole.targets:
            for join in joins:
                whole.targets.values[:, max(0, join - round(sfreq)) : join + round(sfreq)] = np.nan
        return [replace(whole, trials=tuple(chain(*trials)))]
    parts = []
    for index, (start, stop) in enumerate(spans):
        if stop - start >= sfreq:
            name = f"{whole.name}_part{index + 1}"
            part = _crop(whole, start, stop)
            parts.append(replace(part, name=name, trials=trials[index], notes=(), decisions=()))
    return parts


def _crop(whole: Recording, start: int, stop: int) -> Recording:
    """Crop to the samples from ``start`` up to ``stop``, staying on the clock of the whole."""
    start_s = start / whole.sfreq
    raw = RawArray(whole.raw.get_data(start=start, stop=stop), whole.raw.info, verbose="error")
    bad_s = bad_stretches(whole.raw) - start_s
    raw.set_annotations(Annotations(bad_s[:, 0], np.diff(bad_s)[:, 0], "bad"), emit_warning=False)
    targets = whole.targets
    if targets:
        targets = replace(targets, values=targets.values[:, start:stop])
    return replace(whole, raw=raw, targets=targets, start_s=start_s)


def _trials_between(whole: Recording, start: int, stop: int, exact: bool) -> tuple[Trial, ...]:
    """Select the trials that start between two samples. The first part gets earlier ones too."""
    start_s, stop_s = start / whole.sfreq, stop / whole.sfreq
    earliest_s = start_s if start else -np.inf
    trials = [trial for trial in whole.trials if earliest_s <= trial.start_s < stop_s]
    return tuple(_within(trial, start_s, stop_s, exact) for trial in trials)


def _within(trial: Trial, start_s: float, stop_s: float, exact: bool) -> Trial:
    """Shorten the trial to fit, or reject it if its length must be ``exact``."""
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

    def moved(part: Recording, by_s: float) -> Recording:
        trials = (replace(t, start_s=t.start_s + by_s, stop_s=t.stop_s + by_s) for t in part.trials)
        return replace(part, start_s=part.start_s + by_s, trials=tuple(trials))

    parts = [moved(p, start_s) for p in cut_at_joins(moved(recording, -start_s), True, False)]
    parts = [part for part in parts if part.trials or not recording.trials]
    if not parts:
        return [recording]
    note = f"it was joined in {len(joins)} places, and is cut there; parts under 1 s are left out"
    first = replace(parts[0], notes=(*recording.notes, note), decisions=recording.decisions)
    return [first, *parts[1:]]


def merge_spellings(recordings: Sequence[Recording], seen: Iterable[str] = ()) -> list[Recording]:
    """Merge labels that differ only in letter case or Unicode form into the commonest.

    ``seen`` are the names in the files, which ``data.classes`` may already have respelt.
    """
    counts = Counter(t.label for recording in recordings for t in recording.trials if t.label)
    spellings = defaultdict(list)
    for label, _ in counts.most_common():
        spellings[casefolded(label)].append(label)
    in_files = defaultdict(set)
    for name in seen:
        in_files[casefolded(name)].add(name)
    chosen: dict[str, str] = {}
    notes = []
    for key, labels in spellings.items():
        variants = in_files[key] or set(labels)
        if len(variants) > 1 or len(labels) > 1:
            name = unicodedata.normalize("NFC", labels[0])
            chosen |= dict.fromkeys(labels, name)
            notes.append(
                f"the labels {', '.join(sorted(variants | set(labels)))} differ only in letter "
                f"case or Unicode form, and are one class, {name}"
            )
    if not notes:
        return list(recordings)
    merged = []
    for recording in recordings:
        trials = [replace(t, label=chosen.get(t.label or "", t.label)) for t in recording.trials]
        merged.append(replace(recording, trials=tuple(trials)))
    merged[0] = replace(merged[0], notes=(*merged[0].notes, *notes))
    return merged
