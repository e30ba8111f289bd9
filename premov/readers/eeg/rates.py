"""Sampling rates: validating a stated one, and unifying those that differ only by clock drift."""

from dataclasses import replace
from pathlib import Path

import mne

from premov.errors import PremovError
from premov.limits import MAX_RECORDED_HZ
from premov.readers.acquisition import Acquisition

RATE_TOLERANCE = 0.005  # relative; two clocks with one nominal rate differ by less
_CRYSTAL_TOLERANCE = 2e-4  # relative; a rate this close to an integer is a measurement of it


def nominal_rate(sfreq: float, tolerance: float = _CRYSTAL_TOLERANCE) -> float:
    """Round ``sfreq`` to an integer if it is within ``tolerance``, as 250.003 Hz is of 250."""
    return float(round(sfreq)) if abs(round(sfreq) - sfreq) < tolerance * sfreq else sfreq


def stated_rate(
    path: Path, file_sfreq: float | None, user_sfreq: float | None, notes: list[str]
) -> float | None:
    """Return the file's sampling rate, or else the user's."""
    if file_sfreq is not None and not 1 <= file_sfreq <= MAX_RECORDED_HZ:
        raise PremovError(
            f"{path} states a rate of {file_sfreq:g} Hz, which cannot be the sampling rate of EEG. "
            "Correct the rate in the file, or export it again."
        )
    if file_sfreq and user_sfreq and abs(user_sfreq / file_sfreq - 1) > RATE_TOLERANCE:
        notes.append(f"the file states {file_sfreq:g} Hz, so data.sfreq is not used")
    return file_sfreq or user_sfreq


def no_rate(path: Path) -> PremovError:
    """Build the error for a file whose sampling rate is unknown."""
    return PremovError(
        f"{path} does not state its sampling rate, the number of samples a second. Set data.sfreq "
        "in Hz. With premov predict, write --sfreq instead."
    )


def at_rate(acquisition: Acquisition, sfreq: float) -> Acquisition:
    """Relabel the samples as ``sfreq``, without resampling. Events and tracks keep their sample."""
    original = acquisition.raw
    if sfreq == original.info["sfreq"]:
        return acquisition
    time_scale = original.info["sfreq"] / sfreq
    info = mne.create_info(original.ch_names, sfreq, original.get_channel_types(), verbose="error")
    info["bads"] = original.info["bads"]
    raw = mne.io.RawArray(
        original.get_data(), info.set_meas_date(original.info["meas_date"]), verbose="error"
    )
    annotations = original.annotations
    onsets_s = time_scale * (annotations.onset - original.first_time)
    raw.annotations.append(
        onsets_s, time_scale * annotations.duration, annotations.description, annotations.ch_names
    )
    tracks = tuple(
        replace(track, times_s=time_scale * track.times_s) for track in acquisition.tracks
    )
    return replace(acquisition, raw=raw, tracks=tracks)


def at_common_rate(acquisition: Acquisition, common: float | None) -> Acquisition:
    """Relabel the rate as ``common`` if it is close to that, or else as its nominal rate."""
    file_sfreq = acquisition.raw.info["sfreq"]
    if common and abs(file_sfreq / common - 1) < RATE_TOLERANCE:
        sfreq = common
    else:
        sfreq = nominal_rate(file_sfreq)
    if abs(file_sfreq / sfreq - 1) > 1e-7:
        note = (
            f"its rate of {file_sfreq:.7g} Hz is counted as {sfreq:.7g} Hz; events and targets "
            "follow"
        )
        acquisition = replace(acquisition, notes=(*acquisition.notes, note))
    return at_rate(acquisition, sfreq)
