"""MNE's own FIF, which stores a long recording in several parts."""

import re
from collections.abc import Callable
from pathlib import Path

import mne

from premov.readers.acquisition import Acquisition
from premov.readers.eeg.base import LinkedFilesFormat
from premov.readers.guards import cut_short, reading_errors


class Fif(LinkedFilesFormat):
    suffixes = (".fif", ".fif.gz")

    def load(self, path: Path, open_raw: Callable[[Path], mne.io.BaseRaw]) -> Acquisition:
        acquisition = super().load(path, open_raw)
        if any("Invalid tag with only" in note for note in acquisition.notes):  # MNE only warns
            raise cut_short(path, "more than the file holds")
        return acquisition

    def is_later_part(self, path: Path) -> bool:
        """``run-2.fif`` may be a run of its own, so ask ``run.fif`` which parts it has."""
        first = path.parent / re.sub(r"-\d+(?=\.fif$)", "", path.name)
        if first == path or not first.exists():
            return False
        with reading_errors(first):
            return path.name in [file.name for file in mne.io.read_raw_fif(first).filenames]
