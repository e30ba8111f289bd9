"""BrainVision: a header that names a data file and a marker file."""

import re
from pathlib import Path

import mne

from premov.errors import PremovError
from premov.readers.acquisition import stated_units
from premov.readers.eeg.base import EegFormat
from premov.readers.guards import check_size, cut_short


class BrainVision(EegFormat):
    suffixes = (".vhdr", ".ahdr")
    data_suffixes = (".eeg", ".vmrk", ".dat")

    def check(self, path: Path) -> list[str]:
        if path.suffix.lower() == ".vhdr":
            _check_data_file(path)
        return []

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        units = stated_units(raw)
        if path.suffix.lower() != ".vhdr":
            return units
        factors = {"nV": 1e9, "µS": 1e6}  # MNE scales these too, in this format alone
        return {name: (unit, factors.get(unit, factor)) for name, (unit, factor) in units.items()}

    def companions(self, path: Path) -> list[Path]:
        found = set(super().companions(path))
        if not path.is_dir():
            found |= {path.parent / _header_value(path, key) for key in ("DataFile", "MarkerFile")}
        return sorted(file for file in found if file.is_file())


def _header_value(header: Path, key: str) -> str:
    with header.open("rb") as file:
        match = re.search(rb"(?im)^%b\s*=(.*)$" % key.encode(), file.read(2**22))
    value = match[1].strip() if match else b""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _check_data_file(path: Path) -> None:
    n_channels = int(_header_value(path, "NumberOfChannels") or 0)
    n_samples = int(_header_value(path, "DataPoints") or 0)
    check_size(path, n_channels, n_samples)
    data = path.parent / _header_value(path, "DataFile")
    if n_channels and not data.is_file():
        raise PremovError(
            f"{path} names the data file {data.name}, which is not beside it. Put it there; "
            "after renaming files, correct DataFile and MarkerFile in the header."
        )
    if n_channels and (bits := re.search(r"\d+", _header_value(path, "BinaryFormat"))):
        held, rest = divmod(data.stat().st_size, n_channels * int(bits[0]) // 8)
        if held < n_samples or rest:
            claim = f"{n_samples:,}" if held < n_samples else "whole"
            raise cut_short(path, f"{claim} samples, and {data.name} ends after {held:,}")
