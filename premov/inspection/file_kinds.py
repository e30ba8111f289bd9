"""Which files of a folder are worth a look, and which of its tables hold EEG."""

import re
from pathlib import Path

from premov.channels import is_electrode
from premov.errors import PremovError
from premov.readers.eeg.formats import EEG_SUFFIXES, is_eeg_file
from premov.readers.folders import visible_paths
from premov.readers.tables.cells import TABLE_SUFFIXES
from premov.readers.tracking.formats import TRACKER_SUFFIXES

_NO_RECORDING = re.compile(
    r"(?i)(.*_)?(channels|events|electrodes|scans|sessions|participants|motion)\.tsv"
    r"|(readme|licen[cs]e).*|WS_P.*\.mat|.*_AllLifts\.mat"
)
_HEAD_BYTES = 4096


def files_to_inspect(path: Path) -> list[Path]:
    if not path.exists():
        raise PremovError(f"There is no file or folder {path}. Check the path.")
    if not path.is_dir() or is_eeg_file(path):
        return [path]
    files = [
        file
        for file in visible_paths(path)
        if (is_eeg_file(file) or file.suffix.lower() in (".mat", *TRACKER_SUFFIXES))
        and not _NO_RECORDING.fullmatch(file.name)
    ]
    if not files:
        suffixes = ", ".join((*EEG_SUFFIXES, ".mat", *TRACKER_SUFFIXES))
        raise PremovError(f"{path} holds no recording or table. premov reads: {suffixes}.")
    return files


def is_tracker_file(file: Path) -> bool:
    """A table is a tracker's, unless its name ends in ``eeg`` or its head names electrodes."""
    if file.suffix.lower() not in TABLE_SUFFIXES:
        return file.suffix.lower() in TRACKER_SUFFIXES
    if re.search(r"(?i)(^|[\W_])eeg$", file.stem):
        return False
    try:
        with file.open("rb") as opened:
            head = opened.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")
    except OSError:  # which its reader will describe
        return True
    if "OpenBCI" in head:
        return False
    if file.suffix.lower() == ".xlsx" or re.search(
        r"MARKER_NAMES|Format Version|Trajectories", head
    ):
        return True  # motion capture may call its markers C7 and T10 too
    for line in head.splitlines()[:20]:
        words = [word for word in re.split(r"[^A-Za-z0-9]+", line) if word[:1].isalpha()]
        if len({word for word in words if is_electrode(word)}) >= max(3, len(words) / 4):
            return False
    return True
