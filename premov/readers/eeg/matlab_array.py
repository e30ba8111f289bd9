"""A MATLAB file that holds the EEG as a matrix, perhaps with its rate and its channels' names."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.eeg.base import OneFileFormat
from premov.readers.eeg.rates import no_rate, stated_rate
from premov.readers.guards import check_size, reading_errors
from premov.readers.matlab import read_variables, variable_sizes
from premov.readers.matlab_tags import check_tags

_RATE = re.compile(r"(?i)(.*\.)?(fs|sr|s_?rate|sfreq|fsample|sampl(e|ing)_?(rate|freq\w*))")
_NAMES = re.compile(r"(?i).*(chan|ch_?names|label|clab|electrode).*")
_FEWEST_SAMPLES = 100  # smaller matrices hold events, positions and the like


class MatlabArray(OneFileFormat):
    suffixes = (".mat",)
    read_by_mne = False

    def read(self, path: Path, hints: Hints) -> Acquisition:
        with reading_errors(path) as notes:
            check_tags(path)
            check_size(path, 1, max(path.stat().st_size // 8, sum(variable_sizes(path).values())))
            variables = dict(_flattened(read_variables(path)))
            name = _eeg_variable(path, variables, hints.stream, notes)
            values = np.array(variables[name], float)
            if len(values) > values.shape[1]:  # there are more samples than channels
                values = values.T
            check_size(path, *values.shape)
            sfreq = stated_rate(path, _own_rate(variables, name), hints.sfreq, notes)
            if sfreq is None:
                raise no_rate(path)
            info = mne.create_info(_channel_names(variables, len(values)), sfreq, "eeg")
            raw = mne.io.RawArray(values, info)
        return Acquisition(
            raw, path.stem, dict.fromkeys(raw.ch_names, ("", 1.0)), notes=tuple(notes)
        )


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _eeg_variable(
    path: Path, variables: dict[str, Any], wanted: str | None, notes: list[str]
) -> str:
    matrices = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "fiu"
        and value.ndim == 2
        and max(value.shape) >= _FEWEST_SAMPLES
        and value.size
    ]
    if not matrices:
        raise PremovError(
            f"{path} has no matrix of samples by channels among {listing(list(variables))}. "
            "Save the continuous EEG as one matrix."
        )
    found = [name for name in matrices if name == wanted]
    if not wanted:
        found = [name for name in matrices if "eeg" in name.lower()] or matrices
    if len(found) != 1:
        raise PremovError(
            f"It is not clear which matrix in {path} is the EEG. "
            f"Set data.stream to one of: {listing(matrices)}."
        )
    if len(matrices) > 1 and not wanted:
        notes.append(f"of the matrices {listing(matrices)}, {found[0]} was read as the EEG")
    return found[0]


def _own_rate(variables: dict[str, Any], eeg: str) -> float | None:
    """The one that stands beside the EEG, since another struct may hold a tracker's."""
    for name, value in variables.items():
        is_beside = name.rpartition(".")[0] in ("", eeg.rpartition(".")[0])
        if is_beside and _RATE.fullmatch(name) and isinstance(value, int | float | np.number):
            return float(value)
    return None


def _channel_names(variables: dict[str, Any], n_channels: int) -> list[str]:
    """With no names in the file, channels go by their numbers."""
    for name, value in variables.items():
        is_list = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
        fits = _NAMES.fullmatch(name) and is_list and len(value) == n_channels
        if fits and all(isinstance(item, str) for item in value):
            return [str(item).strip() for item in value]
    return [str(number) for number in range(1, n_channels + 1)]
