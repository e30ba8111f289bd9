"""The list of EEG formats, and which of them a file is in."""

from pathlib import Path

from premov.readers.eeg.base import EegFormat
from premov.readers.eeg.brainvision import BrainVision
from premov.readers.eeg.curry import Curry
from premov.readers.eeg.edf import Edf
from premov.readers.eeg.eeglab import Eeglab
from premov.readers.eeg.egi import Egi
from premov.readers.eeg.fif import Fif
from premov.readers.eeg.gdf import Gdf
from premov.readers.eeg.matlab_array import MatlabArray
from premov.readers.eeg.nedf import Nedf
from premov.readers.eeg.neuroscan import Neuroscan
from premov.readers.eeg.persyst import Persyst
from premov.readers.eeg.text import TextTable
from premov.readers.eeg.xdf import Xdf

FORMATS = (
    BrainVision(),
    Edf(),
    Gdf(),
    Eeglab(),
    Neuroscan(),
    Curry(),
    Fif(),
    Egi(),
    Nedf(),
    Persyst(),
    Xdf(),
)
EEG_SUFFIXES = tuple(suffix for file_format in FORMATS for suffix in file_format.suffixes)

# These hold other things too, so a file is read as EEG only if the user points to it.
PLAIN_FORMATS = (TextTable(), MatlabArray())
PLAIN_SUFFIXES = tuple(suffix for file_format in PLAIN_FORMATS for suffix in file_format.suffixes)


def eeg_format(path: Path) -> EegFormat:
    """The format that the file's name shows. Any other file is left to MNE to try."""
    for file_format in (*FORMATS, *PLAIN_FORMATS):
        if path.name.lower().endswith(file_format.suffixes):
            return file_format
    return EegFormat()


def is_eeg_file(path: Path) -> bool:
    """Whether a recording is opened by this file, as opposed to its data or its later parts."""
    return path.name.lower().endswith(EEG_SUFFIXES) and not eeg_format(path).is_later_part(path)


def header_file(path: Path) -> Path:
    """The header that lies beside a data file. Any other file stands for itself."""
    for file_format in FORMATS:
        if path.suffix.lower() in file_format.data_suffixes:
            header = path.with_suffix(file_format.suffixes[0])
            if header.is_file():
                return header
    return path
