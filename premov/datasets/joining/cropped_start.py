"""An EEG whose start was cropped, beside a table that may still count from the old start."""

import mne

from premov.readers.tracking.track import Track


def cropped_s(raw: mne.io.BaseRaw, track: Track, offset_s: float, notes: list[str]) -> float:
    """How much of the table's time lies before the EEG's first sample, as far as their ends show.

    Some amplifiers state a ``first_samp`` with nothing cropped, so that alone proves nothing.
    """
    cut_s, slack_s = raw.first_time, 0.05 + 2 * track.step_s
    surplus_s = track.times_s[-1] + offset_s - raw.times[-1]
    starts_at_cut = abs(track.times_s[0] + offset_s - cut_s) < slack_s
    ends_with_eeg = abs(surplus_s) < slack_s
    if cut_s < slack_s or (ends_with_eeg and not starts_at_cut) or offset_s < -cut_s / 2:
        return 0.0
    if not (offset_s or ends_with_eeg) and abs(surplus_s - cut_s) < slack_s:
        notes.append(
            f"the EEG's first {cut_s:.2f} s were cropped, and its table still counts them, so the "
            "table's times are moved back by as much; any data.offset_s overrules this"
        )
        return float(cut_s)
    if track.times_s[-1] + offset_s > cut_s:  # or it would not overlap the EEG at all
        notes.append(
            f"the EEG's file says that {cut_s:.2f} s came before its first sample, as when it is "
            "cropped, but the table's times are counted from that sample; if they count from "
            f"the old start, set data.offset_s={offset_s - cut_s:.10g} or use data.sync"
        )
    return 0.0
