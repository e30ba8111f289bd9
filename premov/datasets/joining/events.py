"""What happened when: annotations, trigger codes, and pauses in the recording."""

import re
from dataclasses import dataclass
from itertools import pairwise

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
        """Match a name. ``S1`` finds BrainVision's ``Stimulus/S  1``, and ``T1+T2`` either."""
        keys = {name_key(text) for text in (self.name, self.name.partition("/")[2], *self.aliases)}
        return any(name_key(_as_integer(part)) in keys - {""} for part in (name, *name.split("+")))


def _as_integer(name: str) -> str:
    """Strip the decimals of a code, since MATLAB stores 1 as 1.0."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", name)


def _families(name: str, taken: set[str]) -> tuple[str, ...]:
    """Return ``reach`` for MNE-BIDS's ``reach/1``, unless another event is called just that."""
    starts = (name[:i] for i, letter in enumerate(name) if letter == "/")
    return tuple(start for start in starts if name_key(start) not in taken)


def find_events(raw: mne.io.BaseRaw) -> list[Event]:
    """List the annotations, and each code of a trigger channel under its number."""
    annotations, sfreq = raw.annotations, raw.info["sfreq"]
    names = [_as_integer(str(name)) for name in annotations.description]
    taken = set(map(name_key, names))
    events = [
        Event(float(onset - raw.first_time), float(duration), name, _families(name, taken))
        for onset, duration, name in zip(
            annotations.onset, np.nan_to_num(annotations.duration), names, strict=True
        )
    ]
    seen = {(round(event.onset_s * sfreq), event.name) for event in events}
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
                events.append(Event(sample / sfreq, 0.0, code, (str(codes[sample] + idle),)))
    return sorted(events, key=lambda event: (event.onset_s, event.name))


def find_joins(raw: mne.io.BaseRaw) -> list[int]:
    """List the samples before which the recording was paused, or cut and joined."""
    annotations = raw.annotations
    onsets_s = annotations.onset[[name_key(name) in _JOINS for name in annotations.description]]
    # EEGLAB puts a boundary halfway between two samples, and it must not be rounded down.
    samples = {round((onset_s - raw.first_time) * raw.info["sfreq"] + 0.25) for onset_s in onsets_s}
    return sorted(sample for sample in samples if 1 < sample < raw.n_times)


def part_edges_s(raw: mne.io.BaseRaw) -> list[tuple[float, float]]:
    """Return the start and stop of each part between pauses. The outer ones are open-ended."""
    joins_s = [sample / raw.info["sfreq"] for sample in find_joins(raw)]
    return list(pairwise([-np.inf, *joins_s, np.inf]))
