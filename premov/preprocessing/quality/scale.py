"""The last guard against a wrong unit, which leaves r as it is and makes an export useless."""

from collections.abc import Sequence

import numpy as np

from premov.channels import match_channels
from premov.errors import PremovError
from premov.notes import Code, Note
from premov.preprocessing.quality.excerpts import read_excerpts, typical
from premov.recording import Recording

UNIT_REMEDY = "Set data.eeg_unit, or scale a Recording's raw to volts."
_POSSIBLE_VOLTS = (0.1e-6, 3e-3)
_ANOTHER_UNIT = 300  # units are a thousand times apart, and one person's recordings far less


def eeg_size(recording: Recording, channels: Sequence[str]) -> float:
    """The standard deviation of a typical channel within a typical second. 0 if all are flat."""
    names = recording.raw.ch_names
    picks = match_channels(channels, names, recording.name, "Check the channels' names.")
    excerpts = read_excerpts(recording, [names[pick] for pick in picks], most=8)
    return typical((excerpts - excerpts[:, :, :1]).std(2))


def check_scale(recordings: Sequence[Recording], channels: Sequence[str]) -> list[Note]:
    """Warn of a size that no EEG has, and refuse recordings that cannot be in one unit."""
    sizes = {r.name: size for r in recordings if (size := eeg_size(r, channels))}
    if not sizes:
        return []
    smallest, largest = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
    if sizes[largest] > _ANOTHER_UNIT * sizes[smallest]:
        raise PremovError(
            f"The EEG varies by {1e6 * sizes[largest]:.2g} µV in {largest} and by "
            f"{1e6 * sizes[smallest]:.2g} µV in {smallest}, so they are not in one unit. Save "
            "them alike, or leave one of them out."
        )
    size = float(np.median(list(sizes.values())))
    if _POSSIBLE_VOLTS[0] < size < _POSSIBLE_VOLTS[1]:
        return []
    return [Code.IMPLAUSIBLE_UNIT.note(volts=size, remedy=UNIT_REMEDY)]
