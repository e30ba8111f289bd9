"""Reading the recordings of any one supported file, which need not have targets."""

from pathlib import Path

from premov.datasets import iackd, way_eeg_gal
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.readers.any_eeg import checked_hints, read_acquisition
from premov.readers.matlab import variable_sizes
from premov.recording import Recording


def read_recordings(
    path: Path | str,
    *,
    sfreq: float | None = None,
    eeg_unit: str | None = None,
    stream: str | None = None,
) -> list[Recording]:
    """Read the EEG of one file, in volts.

    Args:
        path: A file in any format that premov reads.
        sfreq: The sampling rate in Hz, for a file that does not state it.
        eeg_unit: The unit, such as ``"uV"``, for a file that does not state it.
        stream: The name of an XDF file's EEG stream, or of a MATLAB file's matrix.

    Returns:
        A recording for each stored trial, or for each part between pauses.
    """
    path = Path(path)
    if is_dataset_mat(path):
        return read_dataset_mat(path)
    hints = checked_hints(sfreq, eeg_unit, stream)
    return Paradigm().assemble([read_acquisition(path, hints=hints)])


def is_dataset_mat(path: Path) -> bool:
    """Tell a file of WAY-EEG-GAL or IACKD from a lab's own MATLAB file."""
    if path.suffix.lower() != ".mat" or not path.is_file():
        return False
    try:
        return _has_no_series(path) or bool({"hs", "OUT"} & set(variable_sizes(path)))
    except Exception:  # a damaged file, which the reader will report
        return bool(way_eeg_gal.SERIES.fullmatch(path.name))


def read_dataset_mat(path: Path) -> list[Recording]:
    """Read a WAY-EEG-GAL series, or the trials of an IACKD run."""
    from scipy.io import whosmat

    try:
        is_series = any(name == "hs" for name, *_ in whosmat(path))
    except Exception:  # version 7.3, or a damaged file, which the reader will report
        is_series = bool(way_eeg_gal.SERIES.fullmatch(path.name))
    if is_series:
        return [way_eeg_gal.read_series(path)]
    if _has_no_series(path):
        raise PremovError(f"{path} holds no continuous EEG. Give a file like HS_P1_S1.mat.")
    return iackd.read_run(path, "s1")


def _has_no_series(path: Path) -> bool:
    """Recognise WAY-EEG-GAL's windowed series and lift tables, which hold no continuous EEG."""
    return path.name.startswith("WS_P") or path.name.endswith("_AllLifts.mat")
