"""What happened when: annotations, trigger codes, and pauses in the recording."""

from dataclasses import dataclass

import mne
import numpy as np

from premov.readers.tables.column_names import name_key

_JOINS = ("boundary", "badboundary", "edgeboundary", "newsegment/")


@dataclass(frozen=True)
class Event:
    """An annotation or a trigger code, in seconds from the first sample."""

    onset_s: float
    duration_s: float
    name: str

    def is_called(self, name: str) -> bool:
        """``S1`` finds BrainVision's ``Stimulus/S  1``, and ``T1+T2`` finds either."""
        own = {name_key(self.name), name_key(self.name.partition("/")[2])} - {""}
        return any(name_key(part) in own for part in (name, *name.split("+")))


def find_events(raw: mne.io.BaseRaw) -> list[Event]:
    """The annotations, and each code of a trigger channel under its number."""
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    found = [
        Event(float(onset - raw.first_time), float(duration), str(name))
        for onset, duration, name in zip(
            marks.onset, marks.duration, marks.description, strict=True
        )
    ]
    seen = {(round(event.onset_s * sfreq), event.name) for event in found}
    for pick in mne.pick_types(raw.info, stim=True):
        codes = np.nan_to_num(raw.get_data([pick])[0]).round().astype(np.int64)
        if raw.ch_names[pick] == "Status":
            codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits
        starts = np.flatnonzero((codes != 0) & (np.diff(codes, prepend=0) != 0))
        for sample in starts.tolist():
            code = str(codes[sample])
            if (sample, code) not in seen:  # some files store a trigger as an annotation too
                seen.add((sample, code))
                found.append(Event(sample / sfreq, 0.0, code))
    return sorted(found, key=lambda event: (event.onset_s, event.name))


def find_joins(raw: mne.io.BaseRaw) -> list[int]:
    """The samples before which the recording was paused, or cut and joined."""
    marks = raw.annotations
    onsets_s = marks.onset[[name_key(name) in _JOINS for name in marks.description]]
    samples = {round((onset_s - raw.first_time) * raw.info["sfreq"]) for onset_s in onsets_s}
    return sorted(sample for sample in samples if 1 < sample < raw.n_times)
