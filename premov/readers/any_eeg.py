"""Reading any EEG file, in a BIDS tree or outside one."""

from pathlib import Path

from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.bids_layout import bids_root
from premov.readers.bids_recording import read_bids
from premov.readers.eeg.formats import EEG_SUFFIXES, eeg_format, header_file
from premov.readers.tables.cells import TABLE_SUFFIXES


def read_acquisition(path: Path, motion: bool = False) -> Acquisition:
    """A file in a BIDS tree comes with its sidecars, and with ``motion`` its Motion-BIDS tracks."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise PremovError(f"There is no file {path}. Check the path.")
    if suffix in (*TABLE_SUFFIXES, "", ".json", ".md"):
        raise PremovError(f"{path} is not an EEG file. Give one of: {', '.join(EEG_SUFFIXES)}.")
    path = header_file(path)
    file_format = eeg_format(path)
    if file_format.read_by_mne and bids_root(path):
        return read_bids(path, motion)
    return file_format.read(path)
