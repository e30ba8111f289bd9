"""A table in Unix time, placed by the date and time at which the EEG's file says it began."""

import mne
import numpy as np

from premov.errors import PremovError
from premov.readers.tracking.track import Track

_ZONES_S = np.arange(-12, 14.5, 0.5) * 3600


def unix_start_s(raw: mne.io.BaseRaw, track: Track, notes: list[str]) -> float:
    """The table's time at the EEG's first sample.

    Most EEG files state the local time with no zone, so the zone is the one in which they overlap.
    """
    source, (first_s, last_s) = track.table.source, track.times_s[[0, -1]]
    remedy = (
        "Set data.sync to a trigger that both devices recorded. Or set data.offset_s to minus the "
        "Unix time of the EEG's first sample, such as -1700000000."
    )
    date = raw.info["meas_date"]
    if date is None:
        raise PremovError(
            f"{source} is in Unix time (seconds since 1970), and the EEG states no start, so the "
            f"two cannot be lined up. {remedy}"
        )
    starts_s, eeg_s = date.timestamp() + raw.first_time - _ZONES_S, raw.times[-1]
    shared_s = np.minimum(last_s, starts_s + eeg_s) - np.maximum(first_s, starts_s)
    zones = np.flatnonzero(shared_s > 0.5 * min(last_s - first_s, eeg_s))
    zones = zones[shared_s[zones] >= 0.9 * shared_s.max()]
    stated = f"{date:%Y-%m-%d %H:%M:%S}"
    if len(zones) != 1:
        fault = "several time zones, so its place is unclear" if len(zones) else "no time zone"
        raise PremovError(
            f"{source} is in Unix time (seconds since 1970). The EEG began at {stated}, and the "
            f"two overlap in {fault}. {remedy}"
        )
    notes.append(
        f"the table is in Unix time, and is placed by the EEG's start, {stated} taken as "
        f"UTC{_ZONES_S[zones[0]] / 3600:+g}; that can be a second out, or more if two computers' "
        "clocks differ, which data.sync would correct"
    )
    return float(starts_s[zones[0]])
