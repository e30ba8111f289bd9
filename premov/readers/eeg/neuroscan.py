"""Neuroscan's continuous files, and ANT Neuro's, which have the same suffix."""

import struct
from pathlib import Path

import mne
import numpy as np

from premov.readers.eeg.base import EegFormat
from premov.readers.guards import require_package

_HEADER_BYTES, _CHANNEL_BYTES = 900, 75


class Neuroscan(EegFormat):
    suffixes = (".cnt",)

    def open(self, path: Path) -> mne.io.BaseRaw:
        if _is_ant(path):
            require_package(path, "antio")
            return mne.io.read_raw_ant(path)
        if _stated_width(path):
            return mne.io.read_raw_cnt(path)
        data_format = "int32" if _likely_width(path) == 4 else "int16"
        return mne.io.read_raw_cnt(path, data_format=data_format, recompute_n_samples=True)

    def check(self, path: Path) -> list[str]:
        if _is_ant(path) or _stated_width(path):
            return []
        bits = 8 * _likely_width(path)
        return [f"the header does not give the samples' width, and they look like {bits} bits"]

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        if _is_ant(path):
            return super().units(path, raw)
        return dict.fromkeys(raw.ch_names, ("", 1e6))  # MNE assumes microvolts


def _is_ant(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"RIFF", b"RF64")


def _layout(path: Path) -> tuple[int, int, int, int]:
    """Return the channel count, the sample count, and the data's start and stop byte offsets."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise ValueError("it has no complete Neuroscan header")
    (n_channels,) = struct.unpack_from("<H", header, 370)
    (n_samples,) = struct.unpack_from("<i", header, 864)
    (stop,) = struct.unpack_from("<I", header, 886)
    start = _HEADER_BYTES + _CHANNEL_BYTES * n_channels
    if not n_channels or not start < stop <= path.stat().st_size:
        raise ValueError("it is cut short, or its header is damaged")
    return n_channels, n_samples, start, stop


def _stated_width(path: Path) -> int | None:
    """Return the bytes per sample if the header's sample count fits the file. It often does not."""
    n_channels, n_samples, start, stop = _layout(path)
    return next((width for width in (2, 4) if n_channels * n_samples * width == stop - start), None)


def _likely_width(path: Path) -> int:
    """Guess the bytes per sample, 2 or 4. Read as int16, int32 data show one of two patterns."""
    n_channels, _, start, stop = _layout(path)
    n_rows = min((stop - start) // (4 * n_channels), 10**6 // n_channels) * 2
    if n_rows < 4:
        raise ValueError("it holds no samples")
    middle = start + ((stop - start) // (2 * n_channels) - n_rows) // 4 * 4 * n_channels
    halves = np.fromfile(path, "<i2", n_rows * n_channels, offset=middle).astype(int)
    # In a small int32, the upper half is only the sign extension.
    pairs = halves.reshape(-1, 2)
    pairs = pairs[pairs[:, 0] != 0]
    if len(pairs) and np.mean(pairs[:, 1] == np.where(pairs[:, 0] < 0, -1, 0)) > 0.9:
        return 4
    # Each sample spans two rows, so rows two apart are more alike than adjacent rows.
    rows = halves.reshape(n_rows, n_channels)
    return 4 if abs(rows[1:] - rows[:-1]).mean() > 1.5 * abs(rows[2:] - rows[:-2]).mean() else 2
