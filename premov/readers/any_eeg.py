"""The entry point for reading an EEG file of any format, inside or outside a BIDS tree."""

from pathlib import Path

from premov.config.typed import require
from premov.errors import PremovError
from premov.limits import MAX_RECORDED_HZ
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.bids import bids_root, read_bids
from premov.readers.eeg.formats import EEG_SUFFIXES, PLAIN_SUFFIXES, eeg_format, header_file
from premov.readers.eeg.units import in_volts, volts_per


def checked_hints(sfreq: float | None, eeg_unit: str | None, stream: str | None) -> Hints:
    """Validate the ``data`` keys that describe a file, and return them as `Hints`."""
    is_rate = sfreq is None or 1 <= sfreq <= MAX_RECORDED_HZ
    require(is_rate, "data.sfreq", sfreq, "a rate in Hz, such as 250")
    is_voltage = eeg_unit is None or volts_per(eeg_unit) is not None
    require(is_voltage, "data.eeg_unit", eeg_unit, "V, mV, uV or nV")
    return Hints(sfreq, eeg_unit, stream)


def read_acquisition(path: Path, motion: bool = False, hints: Hints | None = None) -> Acquisition:
    """Read an EEG file, in volts.

    A file in a BIDS tree is read with its sidecars and, if ``motion``, its Motion-BIDS tracks.
    """
    hints = hints or Hints()
    if not path.exists():
        raise PremovError(f"There is no file {path}. Check the path.")
    if path.suffix.lower() in ("", ".json", ".md"):
        suffixes = ", ".join(EEG_SUFFIXES + PLAIN_SUFFIXES)
        raise PremovError(f"{path} is not an EEG file. Give one of: {suffixes}.")
    path = header_file(path)
    file_format = eeg_format(path)
    if file_format.read_by_mne and bids_root(path):
        return read_bids(path, motion, hints.eeg_unit, hints.retime)
    return in_volts(file_format.read(path, hints), hints.eeg_unit)
