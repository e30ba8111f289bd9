"""What every EEG format provides, and how MNE reads one."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from premov.errors import PremovError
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
            check_size(path, len(raw.ch_names), int(raw.n_times))
            if raw.n_times < 2:
                raise PremovError(f"{path} holds no samples. Copy or export it again.")
            try:
                raw.get_data(start=raw.n_times - 1, verbose="error")
            except Exception as error:  # before memory is taken for all of it
                claim = f"{raw.n_times:,} samples, and the last is not there"
                raise cut_short(path, claim) from error
            raw.load_data()
        return Acquisition(raw, stem(path), self.units(path, raw), notes=tuple(notes))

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
