"""What happened when: annotations, trigger codes, and pauses in the recording."""

import re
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
    aliases: tuple[str, ...] = ()  # its families, or a code with the bits that never change

    def is_called(self, name: str) -> bool:
        """``S1`` finds BrainVision's ``Stimulus/S  1``, and ``T1+T2`` finds either."""
        own = {name_key(text) for text in (self.name, self.name.partition("/")[2], *self.aliases)}
        return any(name_key(_whole(part)) in own - {""} for part in (name, *name.split("+")))


def _whole(name: str) -> str:
    """MATLAB stores the code 1 as 1.0."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", name)


def _families(name: str, taken: set[str]) -> tuple[str, ...]:
    """``reach`` for MNE-BIDS's ``reach/1``, unless another event is called just that."""
    starts = (name[:i] for i, letter in enumerate(name) if letter == "/")
    return tuple(start for start in starts if name_key(start) not in taken)


def find_events(raw: mne.io.BaseRaw) -> list[Event]:
    """The annotations, and each code of a trigger channel under its number."""
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    names = [_whole(str(name)) for name in marks.description]
    taken = set(map(name_key, names))
    found = [
        Event(float(onset - raw.first_time), float(duration), name, _families(name, taken))
        for onset, duration, name in zip(
            marks.onset, np.nan_to_num(marks.duration), names, strict=True
        )
    ]
    seen = {(round(event.onset_s * sfreq), event.name) for event in found}
    for pick in mne.pick_types(raw.info, stim=True):
        codes = np.nan_to_num(raw.get_data([pick])[0]).round().astype(np.int64)
        idle = 0
        if raw.ch_names[pick].casefold() == "status":
            codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits
            idle = int(np.bitwise_and.reduce(codes)) & 0xFF00  # inputs with no cable stay high
            codes -= idle
        starts = np.flatnonzero((codes != 0) & (np.diff(codes, prepend=0) != 0))
        for sample in starts.tolist():
            code = str(codes[sample])
            if (sample, code) not in seen:  # some files store a trigger as an annotation too
                seen.add((sample, code))
                found.append(Event(sample / sfreq, 0.0, code, (str(codes[sample] + idle),)))
    return sorted(found, key=lambda event: (event.onset_s, event.name))


def find_joins(raw: mne.io.BaseRaw) -> list[int]:
    """The samples before which the recording was paused, or cut and joined."""
    marks = raw.annotations
    onsets_s = marks.onset[[name_key(name) in _JOINS for name in marks.description]]
    # EEGLAB puts a boundary halfway between two samples, and it must not be rounded down.
    samples = {round((onset_s - raw.first_time) * raw.info["sfreq"] + 0.25) for onset_s in onsets_s}
    return sorted(sample for sample in samples if 1 < sample < raw.n_times)
