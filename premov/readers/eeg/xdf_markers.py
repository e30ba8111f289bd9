"""The events in an XDF's streams of markers."""

import re

import numpy as np

from premov.readers.eeg.xdf_streams import Stream, field, holds_text, stream_rate

_IDLE = ("", "0", "nan")
_SLOWEST_HZ = 10  # slower markers that repeat may well be an event each
_JITTER_S = 0.1


def holds_markers(stream: Stream) -> bool:
    return holds_text(stream) or "marker" in field(stream, "type").lower()


def find_markers(stream: Stream) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's row, its duration in s, and its name, from the stream's first channel.

    A stream with a regular rate holds a code for as long as it lasts. Some state a rate and yet
    send one sample for each event, which their timestamps show.
    """
    names = np.array([re.sub(r"\.0$", "", str(row[0])) for row in stream["time_series"]])
    rate, steps_s = stream_rate(stream), np.diff(stream["time_stamps"])
    is_idle = np.isin(names, _IDLE)
    is_sampled = len(steps_s) and rate > 0 and np.median(steps_s) < 1.5 / rate
    if not is_sampled or (rate < _SLOWEST_HZ and not is_idle.any()):
        return np.arange(len(names)), np.zeros(len(names)), names
    is_held = names[1:] == names[:-1]
    if not is_idle.any():  # it may fall silent between its pulses
        is_held &= steps_s < max(1.5 / rate, _JITTER_S)
    rows = np.flatnonzero(np.r_[True, ~is_held])
    durations_s, is_event = np.diff(rows, append=len(names)) / rate, ~is_idle[rows]
    return rows[is_event], durations_s[is_event], names[rows[is_event]]
