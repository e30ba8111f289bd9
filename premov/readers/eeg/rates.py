"""Rates that differ only as clocks do, such as 250.003 and 249.998 Hz."""

from dataclasses import replace
from pathlib import Path

import mne

from premov.errors import PremovError
from premov.limits import MAX_RECORDED_HZ
from premov.readers.acquisition import Acquisition

SAME_RATE = 0.005  # two clocks of one nominal rate differ by less than this share
_CRYSTAL = 2e-4  # a rate this near to a whole number was measured, and not chosen


def nominal_rate(sfreq: float, tolerance: float = _CRYSTAL) -> float:
    """The whole number that ``sfreq`` stands for, or else ``sfreq``."""
    return float(round(sfreq)) if abs(round(sfreq) - sfreq) < tolerance * sfreq else sfreq


def stated_rate(
    path: Path, own: float | None, given: float | None, notes: list[str]
) -> float | None:
    """The file's own rate, or else the user's."""
    if own is not None and not 1 <= own <= MAX_RECORDED_HZ:
        raise PremovError(
            f"{path} states a rate of {own:g} Hz, which cannot be the sampling rate of EEG. "
            "Correct the rate in the file, or export it again."
        )
    if own and given and abs(given / own - 1) > SAME_RATE:
        notes.append(f"the file states {own:g} Hz, so data.sfreq is not used")
    return own or given


def no_rate(path: Path) -> PremovError:
    return PremovError(
        f"{path} does not state its sampling rate, the number of samples a second. Set data.sfreq "
        "in Hz. With premov predict, write --sfreq instead."
    )


def at_rate(acquisition: Acquisition, sfreq: float) -> Acquisition:
    """The same samples, counted at ``sfreq``. Each event and track stays with its sample."""
    old = acquisition.raw
    if sfreq == old.info["sfreq"]:
        return acquisition
    stretch = old.info["sfreq"] / sfreq
    info = mne.create_info(old.ch_names, sfreq, old.get_channel_types(), verbose="error")
    info["bads"] = old.info["bads"]
    raw = mne.io.RawArray(
        old.get_data(), info.set_meas_date(old.info["meas_date"]), verbose="error"
    )
    marks = old.annotations
    onsets_s = stretch * (marks.onset - old.first_time)
    raw.annotations.append(onsets_s, stretch * marks.duration, marks.description, marks.ch_names)
    tracks = tuple(replace(track, times_s=stretch * track.times_s) for track in acquisition.tracks)
    return replace(acquisition, raw=raw, tracks=tracks)


def at_common_rate(acquisition: Acquisition, common: float | None) -> Acquisition:
    """At ``common`` if its own rate is nearly that, and otherwise at its nominal rate."""
    own = acquisition.raw.info["sfreq"]
    sfreq = common if common and abs(own / common - 1) < SAME_RATE else nominal_rate(own)
    if abs(own / sfreq - 1) > 1e-7:
        note = f"its rate of {own:.7g} Hz is counted as {sfreq:.7g} Hz; events and targets follow"
        acquisition = replace(acquisition, notes=(*acquisition.notes, note))
    return at_rate(acquisition, sfreq)
