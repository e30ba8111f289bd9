"""One ``.mat`` file of a public dataset, by itself."""

from pathlib import Path

from premov.datasets import iackd, way_eeg_gal
from premov.errors import PremovError
from premov.recording import Recording


def read_matlab(path: Path) -> list[Recording]:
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
