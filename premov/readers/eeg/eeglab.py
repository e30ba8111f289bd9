"""EEGLAB: a MATLAB file, whose samples may be in a separate ``.fdt`` file."""

import warnings
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from premov.readers.acquisition import Acquisition
from premov.readers.eeg.base import LinkedFilesFormat
from premov.readers.matlab import check_tags

_NUMERIC_BOUNDARY = ("-99", "-99.0")
_MATCH_SAMPLES = 12


class Eeglab(LinkedFilesFormat):
    suffixes = (".set",)
    data_suffixes = (".fdt",)
    boundary_names = ("boundary", *_NUMERIC_BOUNDARY)

    def open(self, path: Path) -> mne.io.BaseRaw:
        check_tags(path)
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError as error:
            if "number of trials" not in str(error):
                raise
        return _concatenate_epochs(path)

    def load(self, path: Path, open_raw: Callable[[Path], mne.io.BaseRaw]) -> Acquisition:
        acquisition = super().load(path, open_raw)
        name_boundaries(acquisition.raw)
        return acquisition

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        """Return blank units: the file states none, and MNE assumes µV for every channel."""
        return {name: ("", 1e6) for name in raw.ch_names}


def name_boundaries(raw: mne.io.BaseRaw) -> None:
    """Rename -99 events to ``boundary``. EEGLAB uses that code when event types are numeric."""
    present = set(raw.annotations.description)
    raw.annotations.rename({code: "boundary" for code in _NUMERIC_BOUNDARY if code in present})


def _concatenate_epochs(path: Path) -> mne.io.BaseRaw:
    """Concatenate an epoched file with boundaries between epochs, as its event latencies assume."""
    epochs = mne.read_epochs_eeglab(path, verbose="error")
    values, sfreq = epochs.get_data(copy=False), epochs.info["sfreq"]  # [epochs, channels, times]
    raw = mne.io.RawArray(np.hstack(list(values)), epochs.info)
    starts_s = np.arange(len(values)) * values.shape[2] / sfreq
    events = mne.read_annotations(path)
    raw.annotations.append(events.onset, np.nan_to_num(events.duration), events.description)
    raw.annotations.append(starts_s[1:], 0, ["boundary"] * (len(values) - 1))
    repeats_s = np.array(list(map(_count_overlap, values[:-1], values[1:]))) / sfreq
    if (repeats := repeats_s > 0).any():
        names = ["BAD_repeated"] * repeats.sum()
        raw.annotations.append(starts_s[1:][repeats], repeats_s[repeats], names)
        message = f"{repeats.sum()} epochs overlap the one before, and what they repeat is left out"
        warnings.warn(message, RuntimeWarning, stacklevel=1)  # `reading_errors` makes it a note
    return raw


def _count_overlap(earlier: np.ndarray, later: np.ndarray) -> int:
    """Count the samples that two epochs share, which could leak from training into test data.

    First differences are compared, since each epoch may have had its own baseline subtracted.
    """
    if earlier.shape[1] <= _MATCH_SAMPLES:
        return 0
    first_steps = np.diff(later[:4, : _MATCH_SAMPLES + 1])
    windows = sliding_window_view(np.diff(earlier[:4]), _MATCH_SAMPLES, axis=1)
    errors = abs(windows - first_steps[:, None]).mean(axis=(0, 2))
    if not errors.min() < 1e-3 * abs(first_steps).mean():
        return 0
    return int(earlier.shape[1] - errors.argmin())
