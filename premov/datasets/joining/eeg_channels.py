"""Which channels are EEG, what they are called, and what looks wrong with them."""

import re
from collections.abc import Mapping

import mne
import numpy as np

from premov.channels import (
    find_channel,
    is_electrode,
    montage_notes,
    type_by_name,
    with_position_names,
)
from premov.checks.amplitude import check_file_amplitudes
from premov.checks.stretches import check_doubled_samples
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.recording import BRAIN, Recording


def rename_channels(acquisition: Acquisition, rename: Mapping[str, str]) -> dict[str, str]:
    """Rename those that are there, and return each one's old name by its new one."""
    names = acquisition.raw.ch_names
    found = {names[i]: new for old, new in rename.items() for i in find_channel(old, names)}
    if len({found.get(name, name) for name in names}) < len(names):
        raise PremovError(
            f"data.rename gives two channels of {acquisition.name} one name. Choose new names "
            "that no other channel has."
        )
    acquisition.raw.rename_channels(found, verbose="error")
    return {new: old for old, new in found.items()}


def retype_channels(raw: mne.io.BaseRaw, units: Mapping[str, tuple[str, float]]) -> list[str]:
    """Correct the type EEG, which many readers give to all, where a name or a unit refutes it."""
    changes = {}
    for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        if kind == "eeg" and (evident := _evident_type(name, units.get(name, ("", 1.0))[0])):
            changes[name] = evident
    raw.set_channel_types(changes, on_unit_change="ignore", verbose="error")
    if not changes or not good_eeg_channels(raw):  # with no EEG, they can only be features
        return []
    retyped = [f"{name} ({kind})" for name, kind in changes.items()]
    return [f"not taken as EEG: {listing(retyped)}"]


def _evident_type(name: str, unit: str) -> str | None:
    if kind := type_by_name(name):
        return kind
    if unit and not re.search(r"(?i)v(olts?)?$", unit):
        return "misc"
    return None


def channel_warnings(raw: mne.io.BaseRaw) -> list[str]:
    """Warn of EEG channels with NaN samples or an unfamiliar name, and of an assumed montage."""
    names = good_eeg_channels(raw)
    if not names:
        return []
    notes = []
    if with_nan := [
        name for name in names if not np.isfinite(raw.get_data([raw.ch_names.index(name)])).all()
    ]:
        notes.append(f"channels with NaN or infinite samples: {listing(with_nan)}")
    unfamiliar = [name for name in with_position_names(names) if not is_electrode(name)]
    if 0 < len(unfamiliar) < len(names) / 2:
        notes.append(f"channels taken as EEG, with no electrode's name: {listing(unfamiliar)}")
    ch_types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return notes + montage_notes([name for name, ch_type in ch_types if ch_type == "eeg"])


def signal_warnings(recording: Recording) -> tuple[str, ...]:
    """Describe what the checks find in a whole file's EEG. Nothing is left out for it here."""
    names = good_eeg_channels(recording.raw)
    findings = (*check_file_amplitudes(recording, names), *check_doubled_samples(recording, names))
    return tuple(finding.evidence for finding in findings)


def good_eeg_channels(raw: mne.io.BaseRaw) -> list[str]:
    """List the channels that have an input's type, and are not marked bad."""
    ch_types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return [name for name, ch_type in ch_types if ch_type in BRAIN and name not in raw.info["bads"]]
