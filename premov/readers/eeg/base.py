"""The interface of an EEG format, with defaults that read through MNE."""

import contextlib
import math
import re
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from premov.errors import PremovError
from premov.limits import check_rate
from premov.readers.acquisition import Acquisition, Hints, stated_units
from premov.readers.folders import stem, visible_paths
from premov.readers.guards import check_size, cut_short, reading_errors, require_package

_MEDIA_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".wav", ".png", ".jpg", ".pdf", ".zip")


class EegFormat:
    """A format that MNE reads. A subclass names its ``suffixes``, and overrides what differs.

    A format that MNE does not know overrides `read`, and sets ``read_by_mne`` to False.
    """

    suffixes: tuple[str, ...] = ()  # of a recording's main file; the header's comes first
    data_suffixes: tuple[str, ...] = ()  # of the data and marker files next to that header
    boundary_names: tuple[str, ...] = ()  # the events that mark a discontinuity
    read_by_mne = True
    package: str | None = None  # an optional dependency that MNE needs for this format

    def read(self, path: Path, hints: Hints) -> Acquisition:
        """Read a file in the units of `Acquisition.units`, which need not be volts yet."""
        return self.load(path, self.open)

    def open(self, path: Path) -> mne.io.BaseRaw:
        """Open the recording without preloading its samples."""
        return mne.io.read_raw(path, **self.reader_arguments(path))

    def reader_arguments(self, path: Path) -> dict[str, Any]:
        """Return the keyword arguments that MNE's reader needs for this file."""
        return {}

    def has_pauses(self, path: Path) -> bool:
        """Tell whether the file has gaps in time, which `open` ignores and `read` restores."""
        return False

    def check(self, path: Path) -> list[str]:
        """Refuse a file that holds less than its header claims. Return notes on lesser problems."""
        return []

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        """Return each channel's unit and scale factor, as in `Acquisition.units`."""
        return stated_units(raw)

    def load(self, path: Path, open_raw: Callable[[Path], mne.io.BaseRaw]) -> Acquisition:
        """Check the file, open it with ``open_raw``, and load its samples."""
        if self.package:
            require_package(path, self.package)
        with reading_errors(path) as notes:
            notes += self.check(path)
            raw = open_raw(path)
            check_rate(path, raw.info["sfreq"])
            check_size(path, len(raw.ch_names), int(raw.n_times))
            if raw.n_times < 2:
                raise PremovError(f"{path} holds no samples. Copy or export it again.")
            n_readable = _count_readable_samples(path, raw)  # before memory is allocated
            if n_readable < raw.n_times:
                notes.append(f"the file ends within its last record, after {n_readable:,} samples")
                raw.crop(tmax=raw.times[n_readable - 1])
            raw.load_data()
            units = self.units(path, raw)
        return Acquisition(raw, stem(path), units, notes=tuple(notes))

    def is_later_part(self, path: Path) -> bool:
        """Tell whether this file is the second or a later part of a split recording."""
        return False

    def files(self, path: Path) -> list[Path]:
        """List every file that `read` reads, leaving out media files with the same stem."""
        return [
            file for file in self.companions(path) if file.suffix.lower() not in _MEDIA_SUFFIXES
        ]

    def companions(self, path: Path) -> list[Path]:
        """List the file, the files with the same stem, and its contents if it is a folder.

        Older run folders hashed these files, and are recognised only if this list is unchanged.
        """
        same_stem = re.compile(re.escape(stem(path)) + r"(-\d+)?\..*")
        nearby = [*path.parent.iterdir(), *path.glob("*")]
        paths = [file for file in nearby if same_stem.fullmatch(file.name)]
        if path.is_dir():
            paths += visible_paths(path)
        return sorted({file for file in paths if file.is_file()})


class OneFileFormat(EegFormat):
    """A format that keeps a whole recording in one file."""

    def files(self, path: Path) -> list[Path]:
        return [path]


class LinkedFilesFormat(EegFormat):
    """A format whose main file refers to its other files, which may have any name."""

    def files(self, path: Path) -> list[Path]:
        # If the file cannot be opened, `load` will report why.
        with contextlib.suppress(PremovError), reading_errors(path):
            if parts := [Path(name) for name in self.open(path).filenames if name]:
                return [path, *(part for part in parts if not part.samefile(path))]
        return super().files(path)


def _count_readable_samples(path: Path, raw: mne.io.BaseRaw) -> int:
    """Count the samples that can be read. Only the last record or second may be missing."""

    def is_missing(sample: int) -> bool:
        try:
            raw.get_data(start=sample, stop=sample + 1, verbose="error")
        except Exception:  # MNE's readers raise many exception types
            return True
        return False

    n_times = int(raw.n_times)
    if not is_missing(n_times - 1):
        return n_times
    earliest = n_times - 1 - math.ceil(max(1, raw.buffer_size_sec) * raw.info["sfreq"])
    if earliest < 1 or is_missing(earliest):
        raise cut_short(path, f"{n_times:,} samples, and the last are not there")
    return bisect_left(range(n_times), True, earliest, key=is_missing)
