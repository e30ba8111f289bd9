"""Aligning a tracker with the EEG by the triggers that both recorded, as ``data.sync`` asks."""

import numpy as np

from premov.channels import find_channel
from premov.datasets.joining.clocks import ClockFit, fit_clock
from premov.datasets.joining.events import find_events
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tracking.track import Track, trigger_edges


def sync_by_triggers(
    acquisition: Acquisition, track: Track, eeg_trigger: str, table_trigger: str
) -> tuple[ClockFit, list[str]]:
    """The EEG's trigger is an event or a channel, and the table's is a column."""
    notes: list[str] = []
    eeg_s = _eeg_marks_s(acquisition, eeg_trigger, notes)
    table_s = track.marks_s(track.table.index(table_trigger, "data.sync"), notes)
    tolerance_s = 0.02 + min(track.step_s, 0.1)
    fit, fit_notes = fit_clock(eeg_s, table_s, tolerance_s, track.table.source)
    return fit, notes + fit_notes


def _eeg_marks_s(acquisition: Acquisition, name: str, notes: list[str]) -> np.ndarray:
    raw = acquisition.raw
    events = find_events(raw)
    if onsets_s := [event.onset_s for event in events if event.is_called(name)]:
        return np.unique(onsets_s)
    picks = find_channel(name, raw.ch_names)
    if not picks:
        raise PremovError(
            f"{acquisition.name} has no event or channel {name}. Start data.sync with a trigger "
            f"channel, or one of: {listing(sorted({event.name for event in events}))}."
        )
    pick = picks[0]
    levels = raw.get_data([pick])[0]
    if raw.get_channel_types([pick]) == ["stim"]:
        levels = (levels != np.median(levels)).astype(float)  # any code counts, however small
    else:  # a voltage, which must not become an input
        raw.set_channel_types({raw.ch_names[pick]: "misc"}, on_unit_change="ignore")
    return np.asarray(raw.times[trigger_edges(levels, name, notes)])
