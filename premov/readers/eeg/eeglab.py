"""EEGLAB: a MATLAB file, whose samples may lie in a second file."""

from pathlib import Path

import mne

from premov.readers.eeg.base import LinkedFilesFormat


class Eeglab(LinkedFilesFormat):
    suffixes = (".set",)
    data_suffixes = (".fdt",)

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        """The file states none, and MNE takes every channel for microvolts."""
        return {name: ("", 1e6) for name in raw.ch_names}
