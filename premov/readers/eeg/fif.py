"""MNE's own FIF, which stores a long recording in several parts."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import mne

from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.eeg.base import LinkedFilesFormat
from premov.readers.guards import cut_short, reading_errors


class Fif(LinkedFilesFormat):
    suffixes = (".fif", ".fif.gz")

    def load(self, path: Path, open_raw: Callable[[Path], mne.io.BaseRaw]) -> Acquisition:
        acquisition = super().load(path, open_raw)
        notes = [note for note in acquisition.notes if "Invalid tag with only" not in note]
        if len(notes) == len(acquisition.notes):  # MNE only warns about a truncated file
            return acquisition
        # FIF stores no sample count, so only the annotations can show that much is missing.
        if _n_annotations(path) > len(acquisition.raw.annotations) + 1:
            raise cut_short(path, "more than the file holds")
        notes.append(
            f"the file was not closed properly, and ends at {acquisition.raw.times[-1]:.1f} s"
        )
        return replace(acquisition, notes=tuple(notes))

    def is_later_part(self, path: Path) -> bool:
        """Ask the first part, as ``run-2.fif`` or ``run_split-02_eeg.fif`` may be its own run."""
        name = re.sub(r"(?<=_split-)\d+", lambda number: "1".zfill(len(number[0])), path.name)
        first = path.parent / re.sub(r"(?<!_split)-\d+(?=(\.fif)?\.(fif|gz)$)", "", name)
        if first == path or not first.exists():
            return False
        with reading_errors(first):
            return path.name in [file.name for file in mne.io.read_raw_fif(first).filenames]


def _n_annotations(path: Path) -> int:
    """Count the file's annotations, including those past the last sample, which a Raw drops."""
    with contextlib.suppress(PremovError), reading_errors(path):  # MNE raises if there are none
        return len(mne.read_annotations(path))
    return 0
