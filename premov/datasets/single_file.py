"""The recordings in any one supported file, with no need of targets."""

from pathlib import Path

from premov.datasets import iackd, way_eeg_gal
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.readers.any_eeg import read_acquisition
from premov.recording import Recording


def read_recordings(path: Path) -> list[Recording]:
    """The EEG of a file, in volts: a recording for each stored trial or part between pauses."""
    path = Path(path)
    if path.suffix.lower() == ".mat" and path.is_file():
        return read_dataset_mat(path)
    return Paradigm().assemble([read_acquisition(path)])


def read_dataset_mat(path: Path) -> list[Recording]:
    from scipy.io import whosmat

    try:
        is_series = any(name == "hs" for name, *_ in whosmat(path))
    except Exception:  # version 7.3, or damage that the reader will describe
        is_series = bool(way_eeg_gal.SERIES.fullmatch(path.name))
    if is_series:
        return [way_eeg_gal.read_series(path)]
    if path.name.startswith("WS_P") or path.name.endswith("_AllLifts.mat"):
        raise PremovError(f"{path} holds no continuous EEG. Give a file like HS_P1_S1.mat.")
    return iackd.read_run(path, "s1")
