"""The registry of EEG formats, including those that MNE reads unaided, and lookup by suffix."""

from pathlib import Path

from premov.readers.eeg.base import EegFormat, LinkedFilesFormat, OneFileFormat
from premov.readers.eeg.brainvision import BrainVision
from premov.readers.eeg.edf import Edf
from premov.readers.eeg.eeglab import Eeglab
from premov.readers.eeg.fif import Fif
from premov.readers.eeg.matlab_array import MatlabArray
from premov.readers.eeg.neuroscan import Neuroscan
from premov.readers.eeg.text import TextTable
from premov.readers.eeg.xdf import Xdf


class Curry(EegFormat):
    suffixes = (".cdt", ".dap")
    package = "curryreader"


class Egi(EegFormat):
    suffixes = (".mff",)
    package = "mffpy"


class Gdf(OneFileFormat):
    suffixes = (".gdf",)


class Nedf(OneFileFormat):
    suffixes = (".nedf",)


class Persyst(LinkedFilesFormat):
    suffixes = (".lay",)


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

# General-purpose formats. Such a file is read as EEG only if the user points to it.
PLAIN_FORMATS = (TextTable(), MatlabArray())
PLAIN_SUFFIXES = tuple(suffix for file_format in PLAIN_FORMATS for suffix in file_format.suffixes)


def eeg_format(path: Path) -> EegFormat:
    """Return the format for the file's suffix. An unknown suffix is left for MNE to try."""
    for file_format in (*FORMATS, *PLAIN_FORMATS):
        if path.name.lower().endswith(file_format.suffixes):
            return file_format
    return EegFormat()


def is_eeg_file(path: Path) -> bool:
    """Tell whether this is a recording's main file, and not a data file or a later part."""
    return path.name.lower().endswith(EEG_SUFFIXES) and not eeg_format(path).is_later_part(path)


def header_file(path: Path) -> Path:
    """Return the header next to a data file, or ``path`` itself for any other file."""
    for file_format in FORMATS:
        if path.suffix.lower() in file_format.data_suffixes:
            header = path.with_suffix(file_format.suffixes[0])
            if header.is_file():
                return header
    return path
