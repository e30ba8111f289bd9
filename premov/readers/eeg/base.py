"""What every EEG format provides, and how MNE reads one."""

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

_NEVER_READ = (".mp4", ".avi", ".mov", ".mkv", ".wav", ".png", ".jpg", ".pdf", ".zip")


class EegFormat:
    """A format that MNE reads. A subclass names its ``suffixes``, and overrides what differs.

    A format that MNE does not know overrides `read`, and sets ``read_by_mne`` to False.
    """

    suffixes: tuple[str, ...] = ()  # of the file that opens a recording, its header first
    data_suffixes: tuple[str, ...] = ()  # of the files that lie beside that header
    join_names: tuple[str, ...] = ()  # of the events that mark a cut or a pause
    read_by_mne = True
    package: str | None = None  # which MNE needs for this format, and does not install

    def read(self, path: Path, hints: Hints) -> Acquisition:
        """In the units that `Acquisition.units` states, which need not yet be volts."""
        return self.load(path, self.open)

    def open(self, path: Path) -> mne.io.BaseRaw:
        """The recording, with its samples still on disk."""
        return mne.io.read_raw(path, **self.reader_arguments(path))

    def reader_arguments(self, path: Path) -> dict[str, Any]:
        """What MNE's reader must be told about this file."""
        return {}

    def has_pauses(self, path: Path) -> bool:
        """Whether `open` closes gaps in time, which only `read` opens again."""
        return False

    def check(self, path: Path) -> list[str]:
        """Refuse a file that does not hold what its header claims. Return notes on the others."""
        return []

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        """As `Acquisition.units` holds them."""
        return stated_units(raw)

    def load(self, path: Path, open_raw: Callable[[Path], mne.io.BaseRaw]) -> Acquisition:
        """Check the file, open it with ``open_raw``, and bring its samples into memory."""
        if self.package:
            require_package(path, self.package)
        with reading_errors(path) as notes:
            notes += self.check(path)
            raw = open_raw(path)
            check_rate(path, raw.info["sfreq"])
            check_size(path, len(raw.ch_names), int(raw.n_times))
            if raw.n_times < 2:
                raise PremovError(f"{path} holds no samples. Copy or export it again.")
            n_whole = _n_whole(path, raw)  # before memory is taken for all of them
            if n_whole < raw.n_times:
                notes.append(f"the file ends within its last record, after {n_whole:,} samples")
                raw.crop(tmax=raw.times[n_whole - 1])
            raw.load_data()
            units = self.units(path, raw)
        return Acquisition(raw, stem(path), units, notes=tuple(notes))

    def is_later_part(self, path: Path) -> bool:
        """Whether this file continues a recording that another one opens."""
        return False

    def files(self, path: Path) -> list[Path]:
        """Every file that `read` reads, but not a video or the like that shares its name."""
        return [file for file in self.companions(path) if file.suffix.lower() not in _NEVER_READ]

    def companions(self, path: Path) -> list[Path]:
        """The file, those that share its name, and all that it holds if it is a folder.

        Older run folders hashed these, and are recognised only while the list stays as it is.
        """
        alike = re.compile(re.escape(stem(path)) + r"(-\d+)?\..*")
        found = [p for p in [*path.parent.iterdir(), *path.glob("*")] if alike.fullmatch(p.name)]
        if path.is_dir():
            found += visible_paths(path)
        return sorted({file for file in found if file.is_file()})


def _n_whole(path: Path, raw: mne.io.BaseRaw) -> int:
    """How many samples are there. Only those of the last record or second may be missing."""

    def is_missing(sample: int) -> bool:
        try:
            raw.get_data(start=sample, stop=sample + 1, verbose="error")
        except Exception:  # the readers raise many kinds
            return True
        return False

    n_times = int(raw.n_times)
    if not is_missing(n_times - 1):
        return n_times
    earliest = n_times - 1 - math.ceil(max(1, raw.buffer_size_sec) * raw.info["sfreq"])
    if earliest < 1 or is_missing(earliest):
        raise cut_short(path, f"{n_times:,} samples, and the last are not there")
    return bisect_left(range(n_times), True, earliest, key=is_missing)


class OneFileFormat(EegFormat):
    """A format that keeps a whole recording in one file."""

    def files(self, path: Path) -> list[Path]:
        return [path]


class LinkedFilesFormat(EegFormat):
    """A format whose first file names the others, which may then be called anything."""

    def files(self, path: Path) -> list[Path]:
        # If it cannot be opened, loading it will say why.
        with contextlib.suppress(PremovError), reading_errors(path):
            if parts := [Path(name) for name in self.open(path).filenames if name]:
                return [path, *(part for part in parts if not part.samefile(path))]
        return super().files(path)
