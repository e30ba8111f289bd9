"""What every EEG reader returns: a file's content, before targets and trials are selected."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import mne
import numpy as np

from premov.notes import Note
from premov.readers.tracking.track import Track


@dataclass(frozen=True)
class Hints:
    """Metadata that the user supplies for files that lack it. See ``conf/data/files.yaml``.

    ``retime`` corrects a stream's timestamps. It is a `Retime` that also takes the lengths of the
    EEG's gaps and the EEG's duration, in seconds.
    """

    sfreq: float | None = None
    eeg_unit: str | None = None
    stream: str | None = None
    retime: Callable[..., np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The content of one EEG file.

    Attributes:
        raw: The preloaded signals. The caller may modify them in place.
        units: For each channel with a known unit, that unit and the factor that converts MNE's
            values back to it.
        tracks: Other time series in the file, on the clock of the EEG's samples.
        measured_sfreq: The sampling rate according to the computer's timestamps, if there are any.
        dropped_marker_notes: Those of ``notes`` that report markers outside the EEG.
        decisions: What followed from the checks of the tracks' timestamps.
    """

    raw: mne.io.BaseRaw
    name: str
    units: Mapping[str, tuple[str, float]]
    subject: str = "1"
    tracks: tuple[Track, ...] = ()
    notes: tuple[str, ...] = ()
    measured_sfreq: float | None = None
    dropped_marker_notes: tuple[str, ...] = ()
    decisions: tuple[Note, ...] = ()


def stated_units(raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
    """Return the header's units, as in `Acquisition.units`. MNE has scaled µV and mV to volts."""
    stated = getattr(raw, "_orig_units", None) or {}
    factors = {"µV": 1e6, "mV": 1e3}
    return {name: (unit, factors.get(unit, 1.0)) for name, unit in stated.items() if unit != "n/a"}
