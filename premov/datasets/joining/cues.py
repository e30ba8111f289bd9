"""Targets and trials from the cues that a person was shown."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.config.typed import require
from premov.datasets.joining.events import Event, find_events
from premov.datasets.joining.trials import SHORTEST_S
from premov.errors import PremovError
from premov.notes import listing
from premov.recording import Recording, Targets, Trial, bad_stretches

Cues = dict[str, dict[str, float]]  # for each target, its value during each annotation


def check_cues(cues: Cues) -> None:
    is_whole = bool(cues) and all(any(values.values()) for values in cues.values())
    require(is_whole, "data.cues", cues, "targets with values other than 0, like {active:{T1:1}}")
    largest = max(abs(value) for values in cues.values() for value in values.values())
    require(largest < 1e150, "data.cues", cues, "smaller values, whose squares can be computed")


def cue_names(cues: Cues) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for values in cues.values() for name in values))


def require_cues(cues: Cues, offered: Sequence[Event], where: str) -> None:
    """Refuse a cue that no event matches, since a misspelt one would pass for rest."""
    for name in cue_names(cues):
        if not any(event.is_called(name) for event in offered):
            choices = listing(sorted({event.name for event in offered if event.name}))
            raise PremovError(
                f"Nothing in {where} is marked {name}. Set data.cues from: {choices}."
            )


def cue_targets(
    recording: Recording,
    events: Sequence[Event],
    cues: Cues,
    epoch_s: tuple[float, float] | None,
    only_instants: bool = False,
) -> tuple[Targets, tuple[Trial, ...]]:
    """Make the targets, and a trial for each cue.

    ``epoch_s`` replaces the cues' own durations, or with ``only_instants`` those that have none.
    """
    values = np.zeros((len(cues), int(recording.raw.n_times)))
    shown = []
    for event in events:
        levels = [
            next((value for name, value in by_cue.items() if event.is_called(name)), 0.0)
            for by_cue in cues.values()
        ]
        if not any(levels):
            continue
        if epoch_s and not (only_instants and event.duration_s >= SHORTEST_S):
            event = replace(event, onset_s=event.onset_s + epoch_s[0], duration_s=np.ptp(epoch_s))
        edges_s = event.onset_s, event.onset_s + event.duration_s
        start, stop = (max(round(edge_s * recording.sfreq), 0) for edge_s in edges_s)
        for row, level in zip(values, levels, strict=True):
            row[start:stop] = level or row[start:stop]
        shown.append(event)
    for name in {event.name for event in shown}:
        if np.median([event.duration_s for event in shown if event.name == name]) < SHORTEST_S:
            raise PremovError(
                f"The cues {name} of {recording.name} have no duration. Set "
                "data.epoch_s=[start,stop], in seconds from each cue."
            )
    targets = Targets(values, tuple(cues), ("",) * len(cues), steps=True)
    return targets, _cue_trials(shown, recording)


def with_cues(recordings: Sequence[Recording], cues: Cues) -> list[Recording]:
    """Give ready-made recordings the cues as targets. Trial labels count as annotations."""
    cued, offered = [], []
    for recording in recordings:
        events = find_events(recording.raw) + [
            Event(trial.start_s - recording.start_s, trial.stop_s - trial.start_s, trial.label)
            for trial in recording.trials
            if trial.label
        ]
        offered += events
        targets, trials = cue_targets(
            recording, sorted(events, key=lambda e: e.onset_s), cues, None
        )
        for start, stop in np.searchsorted(recording.raw.times, bad_stretches(recording.raw)):
            targets.values[:, start:stop] = np.nan
        cued += [replace(recording, targets=targets, trials=trials)] if trials else []
    require_cues(cues, offered, listing([recording.name for recording in recordings], 3))
    return cued


def _cue_trials(cues: Sequence[Event], recording: Recording) -> tuple[Trial, ...]:
    """Make a trial of each cue and the rest around it, so that `active` changes within it.

    Every cue comes equally long after its trial's start, so the average trial has the cues' beat.
    Cues that overlap make one trial.
    """
    firsts: list[Event] = []
    rests_s, free_s = [], 0.0
    for cue in cues:
        if not firsts or cue.onset_s > free_s - SHORTEST_S:
            firsts.append(cue)
            rests_s.append(max(cue.onset_s - free_s, 0))
        free_s = max(free_s, cue.onset_s + cue.duration_s)
    lead_s = min(rests_s[1:] or rests_s, default=0) / 2
    starts_s = [max(cue.onset_s - lead_s, 0) for cue in firsts]
    stops_s = [*starts_s[1:], min(free_s + lead_s, recording.raw.n_times / recording.sfreq)]
    return tuple(
        Trial(number, recording.start_s + start_s, recording.start_s + stop_s, cue.name)
        for number, (cue, start_s, stop_s) in enumerate(
            zip(firsts, starts_s, stops_s, strict=False), 1
        )
    )
