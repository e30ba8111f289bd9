"""BrainVision: a header that names a data file and a marker file."""

import re
from pathlib import Path
from typing import Any

import mne

from premov.errors import PremovError
from premov.readers.eeg.base import EegFormat
from premov.readers.eeg.units import volts_per
from premov.readers.guards import check_size, cut_short

_LINKS = {"DataFile": "data_fname", "MarkerFile": "marker_fname"}  # header key: MNE's override
_MNE_FACTORS = {"V": 1.0, "mV": 1e3, "µV": 1e6, "uV": 1e6, "nV": 1e9, "µS": 1e6, "uS": 1e6}


class BrainVision(EegFormat):
    suffixes = (".vhdr", ".ahdr")
    data_suffixes = (".eeg", ".vmrk", ".dat")
    boundary_names = ("New Segment/",)

    def reader_arguments(self, path: Path) -> dict[str, Any]:
        renamed = {_LINKS[key]: file.name for key, file in _renamed_files(path).items()}
        return {"overrides": renamed} if renamed else {}

    def open(self, path: Path) -> mne.io.BaseRaw:
        raw = super().open(path)
        # MNE types a channel as EEG only if it recognises the spelling of its unit.
        units = self.units(path, raw)
        mistyped = [
            name
            for name, (unit, _) in units.items()
            if unit not in _MNE_FACTORS and volts_per(unit)
        ]
        if not mistyped and set(raw.get_channel_types()) == {"misc"}:
            mistyped = raw.ch_names
        return raw.set_channel_types(dict.fromkeys(mistyped, "eeg"), on_unit_change="ignore")

    def check(self, path: Path) -> list[str]:
        if path.suffix.lower() != ".vhdr":
            return []
        notes = [
            f"the header names {_header_value(path, key)}, but {file.name} was read instead"
            for key, file in _renamed_files(path).items()
        ]
        return notes + _check_data_file(path)

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        if path.suffix.lower() != ".vhdr":
            return super().units(path, raw)
        # Keep the first match: [Channel Infos] precedes [Coordinates], which has the same keys.
        entries: dict[int, list[str]] = {}
        for number, text in re.findall(rb"(?im)^Ch(\d{1,5})\s*=(.*)$", _read_head(path)):
            entries.setdefault(int(number), _decode(text).split(","))
        units = {}
        for number, name in enumerate(raw.ch_names, 1):
            unit = "".join(entries.get(number, [])[3:4]).replace("Â", "") or "µV"
            units[name] = ("" if unit == "n/a" else unit, _MNE_FACTORS.get(unit, 1.0))
        return units

    def companions(self, path: Path) -> list[Path]:
        paths = set(super().companions(path))
        if not path.is_dir():
            paths |= {path.parent / _header_value(path, key) for key in _LINKS}
        return sorted(file for file in paths if file.is_file())


def _read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2**22)


def _decode(value: bytes) -> str:
    try:
        return value.strip().decode()
    except UnicodeDecodeError:
        return value.strip().decode("latin-1")


def _header_value(header: Path, key: str) -> str:
    match = re.search(rb"(?im)^%b\s*=(.*)$" % key.encode(), _read_head(header))
    return _decode(match[1]) if match else ""


def _renamed_files(header: Path) -> dict[str, Path]:
    """Find data and marker files with the header's stem, where the header names other files.

    They take precedence even if the named files exist: after runs are renumbered, the old name
    belongs to another run.
    """
    renamed = {}
    for key in _LINKS:
        named = header.parent / _header_value(header, key)
        same_stem = header.with_suffix(named.suffix)
        if (
            named.suffix
            and same_stem.name != named.name
            and same_stem != header
            and same_stem.is_file()
        ):
            renamed[key] = same_stem
    return renamed


def _linked_file(header: Path, key: str) -> Path:
    return _renamed_files(header).get(key, header.parent / _header_value(header, key))


def _check_data_file(path: Path) -> list[str]:
    """Compare the data file's size with the header. Refuse it, or return notes."""
    n_channels = int(_header_value(path, "NumberOfChannels") or 0)
    n_samples = int(_header_value(path, "DataPoints") or 0)
    check_size(path, n_channels, n_samples)
    data = _linked_file(path, "DataFile")
    if n_channels and not data.is_file():
        raise PremovError(
            f"{path} names the data file {data.name}, which is not beside it. Put it there, "
            "or give it the header's name."
        )
    bits = re.search(r"\d+", _header_value(path, "BinaryFormat"))
    if not n_channels or not bits:
        return []
    n_present, n_extra_bytes = divmod(data.stat().st_size, n_channels * int(bits[0]) // 8)
    if n_present >= n_samples and not n_extra_bytes:
        return []
    n_samples = n_samples or _last_marker(_linked_file(path, "MarkerFile"))
    is_vectorized = _header_value(path, "DataOrientation").upper() == "VECTORIZED"
    if n_present < n_samples - 1 or is_vectorized:
        claim = f"{n_samples:,}" if n_present < n_samples else "whole"
        raise cut_short(path, f"{claim} samples, and {data.name} ends after {n_present:,}")
    return [f"{data.name} ends within a sample, and the {n_present:,} whole ones were read"]


def _last_marker(path: Path) -> int:
    """Return the sample number of the last marker, or 0 if there is none."""
    samples = (
        re.findall(rb"(?im)^Mk\d+=[^,]*,[^,]*,(\d+)", _read_head(path)) if path.is_file() else []
    )
    return max(map(int, samples), default=0)
