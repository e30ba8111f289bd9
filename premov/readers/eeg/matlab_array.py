"""A MATLAB file with the EEG as a matrix, and optionally its sampling rate and channel names."""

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
from premov.readers.matlab import check_tags, read_variables, variable_sizes

_SFREQ_VARIABLE = re.compile(
    r"(?i)(.*\.)?(fs|sr|s_?rate|sfreq|fsample|sampl(e|ing)_?(rate|freq\w*))"
)
_CHANNELS_VARIABLE = re.compile(r"(?i).*(chan|ch_?names|label|clab|electrode).*")
_MIN_SAMPLES = 100  # smaller matrices hold events, electrode positions and the like


class MatlabArray(OneFileFormat):
    suffixes = (".mat",)
    read_by_mne = False

    def read(self, path: Path, hints: Hints) -> Acquisition:
        with reading_errors(path) as notes:
            check_tags(path)
            check_size(path, 1, max(path.stat().st_size // 8, sum(variable_sizes(path).values())))
            variables = dict(_flatten(read_variables(path)))
            name = _eeg_variable(path, variables, hints.stream, notes)
            values = np.array(variables[name], float)
            if len(values) > values.shape[1]:  # there are more samples than channels
                values = values.T
            check_size(path, *values.shape)
            sfreq = stated_rate(path, _find_sfreq(variables, name), hints.sfreq, notes)
            if sfreq is None:
                raise no_rate(path)
            info = mne.create_info(_channel_names(variables, len(values)), sfreq, "eeg")
            raw = mne.io.RawArray(values, info)
        return Acquisition(
            raw, path.stem, dict.fromkeys(raw.ch_names, ("", 1.0)), notes=tuple(notes)
        )


def _flatten(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each variable, with the fields of nested structs under dotted names."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _eeg_variable(
    path: Path, variables: dict[str, Any], wanted: str | None, notes: list[str]
) -> str:
    """Choose the matrix that holds the EEG: ``wanted``, one named like EEG, or the only one."""
    matrices = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "fiu"
        and value.ndim == 2
        and max(value.shape) >= _MIN_SAMPLES
        and value.size
    ]
    if not matrices:
        raise PremovError(
            f"{path} has no matrix of samples by channels among {listing(list(variables))}. "
            "Save the continuous EEG as one matrix."
        )
    candidates = [name for name in matrices if name == wanted]
    if not wanted:
        candidates = [name for name in matrices if "eeg" in name.lower()] or matrices
    if len(candidates) != 1:
        raise PremovError(
            f"It is not clear which matrix in {path} is the EEG. "
            f"Set data.stream to one of: {listing(matrices)}."
        )
    if len(matrices) > 1 and not wanted:
        notes.append(f"of the matrices {listing(matrices)}, {candidates[0]} was read as the EEG")
    return candidates[0]


def _find_sfreq(variables: dict[str, Any], eeg_name: str) -> float | None:
    """Find a sampling rate at the top level or in the EEG's struct. Others may be a tracker's."""
    for name, value in variables.items():
        is_in_scope = name.rpartition(".")[0] in ("", eeg_name.rpartition(".")[0])
        if (
            is_in_scope
            and _SFREQ_VARIABLE.fullmatch(name)
            and isinstance(value, int | float | np.number)
        ):
            return float(value)
    return None


def _channel_names(variables: dict[str, Any], n_channels: int) -> list[str]:
    """Find the channel names, or number the channels from 1 if the file has none."""
    for name, value in variables.items():
        is_list = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
        fits = _CHANNELS_VARIABLE.fullmatch(name) and is_list and len(value) == n_channels
        if fits and all(isinstance(item, str) for item in value):
            return [str(item).strip() for item in value]
    return [str(number) for number in range(1, n_channels + 1)]
