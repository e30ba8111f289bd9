"""What every EEG reader returns: a file's content, before targets and trials are chosen."""

from collections.abc import Mapping
from dataclasses import dataclass

import mne

from premov.readers.tracking.track import Track


@dataclass(frozen=True)
class Hints:
    """What the user says of files that do not say it themselves. ``files.yaml`` describes each."""

    sfreq: float | None = None
    eeg_unit: str | None = None
    stream: str | None = None


@dataclass(frozen=True, eq=False)
class Acquisition:
    """``raw`` is loaded and ours to change. ``tracks`` are on the clock of its samples.

    ``units`` holds, for a channel whose unit is known, that unit and the factor that brings MNE's
    values back to it. ``measured_sfreq`` is the rate by the computer's clock, if the file shows it.
    """

    raw: mne.io.BaseRaw
    name: str
    units: Mapping[str, tuple[str, float]]
    subject: str = "1"
    tracks: tuple[Track, ...] = ()
    notes: tuple[str, ...] = ()
    measured_sfreq: float | None = None


def stated_units(raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
    """The units in the file's header. MNE has turned µV and mV into volts."""
    stated = getattr(raw, "_orig_units", None) or {}
    factors = {"µV": 1e6, "mV": 1e3}
    return {name: (unit, factors.get(unit, 1.0)) for name, unit in stated.items() if unit != "n/a"}
