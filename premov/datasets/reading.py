"""Any one supported file, with no need of targets."""

from pathlib import Path

from premov.datasets.bids_files import bids_root, read_bids
from premov.datasets.eeg_files import EEG_SUFFIXES, read_eeg
from premov.datasets.matlab_files import read_matlab
from premov.datasets.selection import Selection
from premov.datasets.source import Source
from premov.datasets.table_files import TABLE_SUFFIXES
from premov.datasets.xdf import read_xdf
from premov.errors import PremovError
from premov.recording import Recording

_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}


def read_recordings(path: Path) -> list[Recording]:
    """The EEG of a file, in volts: a recording for each stored trial or part between pauses."""
    path = Path(path)
    if path.suffix.lower() == ".mat" and path.is_file():
        return read_matlab(path)
    return Selection().assemble([read_source(path)])


def read_source(path: Path, motion: bool = False) -> Source:
    """A file in a BIDS tree comes with its sidecars, and with ``motion`` its Motion-BIDS tracks."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise PremovError(f"There is no file {path}. Check the path.")
    if suffix in _HEADERS and path.with_suffix(_HEADERS[suffix]).is_file():
        path = path.with_suffix(_HEADERS[suffix])
    if suffix in (*TABLE_SUFFIXES, "", ".json", ".md"):
        raise PremovError(f"{path} is not an EEG file. Give one of: {', '.join(EEG_SUFFIXES)}.")
    if suffix == ".xdf":
        return read_xdf(path)
    return read_bids(path, motion) if bids_root(path) else read_eeg(path)
