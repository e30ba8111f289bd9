"""Aligning a tracker with the EEG by the triggers that both recorded, as ``data.sync`` asks."""

from collections.abc import Sequence

import numpy as np

from premov.channels import find_channel
from premov.datasets.joining.clocks import ClockFit, fit_clock
from premov.datasets.joining.events import Event, find_events
from premov.datasets.joining.pauses import part_edges_s
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tracking.track import Track, trigger_edges

_FEWEST_MARKS = 4  # fewer could match another stretch of the table by chance


def sync_by_triggers(
    acquisition: Acquisition, tracks: Sequence[Track], eeg_trigger: str, table_trigger: str
) -> tuple[list[ClockFit | None], list[str]]:
    """A fit for each part of the EEG between pauses, or None for one with too few marks.

    The EEG's trigger is an event or a channel, and the table's is a column or an event.
    """
    notes: list[str] = []
    eeg_s = _eeg_marks_s(acquisition, eeg_trigger, notes)
    track, table_s = _table_marks_s(tracks, table_trigger, notes)
    tolerance_s = 0.02 + min(track.step_s, 0.1)
    parts_s = part_edges_s(acquisition.raw)
    if len(parts_s) == 1:
        fit, fit_notes = fit_clock(eeg_s, table_s, tolerance_s, track.table.source)
        return [fit], notes + fit_notes
    fits: list[ClockFit | None] = []
    for number, (start_s, stop_s) in enumerate(parts_s, 1):
        own_s = eeg_s[(start_s <= eeg_s) & (eeg_s < stop_s)]
        if len(own_s) < _FEWEST_MARKS:
            fits.append(None)
            notes.append(f"part {number} has only {len(own_s)} trigger marks, and so no targets")
            continue
        source = f"{track.table.source} (for part {number} of the paused EEG)"
        fit, fit_notes = fit_clock(own_s, table_s, tolerance_s, source)
        fits.append(fit)
        notes += fit_notes
    if not any(fits):
        raise PremovError(
            f"{acquisition.name} was paused, and no part of it has {_FEWEST_MARKS} marks of "
            f"{eeg_trigger}. Set data.sync to a commoner trigger, or save each part on its own."
        )
    return fits, notes


def _table_marks_s(
    tracks: Sequence[Track], name: str, notes: list[str]
) -> tuple[Track, np.ndarray]:
    for track in tracks:
        if (column := track.table.find(name)) is not None:
            return track, track.trigger_times_s(column, notes)
    events = [Event(time_s, 0, own) for track in tracks for time_s, own in track.table.events]
    if onsets_s := [event.onset_s for event in events if event.is_called(name)]:
        return tracks[0], np.unique(onsets_s)
    offered = [event.name for event in events] + [n for t in tracks[::-1] for n in t.table.names]
    raise PremovError(
        f"{tracks[0].table.source} has no column {name}, and no such event. Set data.sync from: "
        f"{listing(list(dict.fromkeys(offered)))}."
    )


def _eeg_marks_s(acquisition: Acquisition, name: str, notes: list[str]) -> np.ndarray:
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
