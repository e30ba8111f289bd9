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
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.recording import BRAIN, true_spans

_FEWEST_DOUBLED = 100  # samples in a row, which a coarse signal does not reach by chance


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
    """Many readers call everything EEG. Correct that where a name or a unit leaves no doubt."""
    changes = {}
    for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        if kind == "eeg" and (evident := _evident_type(name, units.get(name, ("", 1.0))[0])):
            changes[name] = evident
    raw.set_channel_types(changes, on_unit_change="ignore", verbose="error")
    retyped = [f"{name} ({kind})" for name, kind in changes.items()]
    return [f"not taken as EEG: {listing(retyped)}"] if changes else []


def _evident_type(name: str, unit: str) -> str | None:
    if kind := type_by_name(name):
        return kind
    if unit and not re.search(r"(?i)v(olts?)?$", unit):
        return "misc"
    return None


def channel_warnings(raw: mne.io.BaseRaw) -> list[str]:
    """What looks wrong with the channels that would be inputs."""
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    names = [name for name in kinds if kinds[name] in BRAIN and name not in raw.info["bads"]]
    if not names:
        return ["it has no good EEG channel"]
    sizes_uv, broken = {}, []
    for name in names:
        values = raw.get_data([raw.ch_names.index(name)])[0]
        known = values[np.isfinite(values)]
        sizes_uv[name] = 1e6 * known.std() if len(known) and np.ptp(known) else 0.0
        if len(known) < len(values):
            broken.append(name)
    typical_uv = float(np.median([size for size in sizes_uv.values() if size] or [1]))
    unfamiliar = [name for name in with_position_names(names) if not is_electrode(name)]
    groups = {
        "flat": [name for name in names if not sizes_uv[name]],
        "with NaN or infinite samples": broken,
        "over 20 times larger than the others": [n for n in names if sizes_uv[n] > 20 * typical_uv],
        "taken as EEG, with no electrode's name": unfamiliar
        if len(unfamiliar) < len(names) / 2
        else [],
    }
    notes = [f"channels {what}: {listing(found)}" for what, found in groups.items() if found]
    notes += montage_notes([name for name in kinds if kinds[name] == "eeg"])
    if not 0.1 < typical_uv < 1e4:
        notes.append(f"the EEG varies by {typical_uv:.2g} µV, so the file's unit is probably wrong")
    return notes + _doubled_samples(raw, [name for name in names if sizes_uv[name]][:4])


def _doubled_samples(raw: mne.io.BaseRaw, names: list[str]) -> list[str]:
    """With no clock to tell, they may be a slower signal that was held, and so in time."""
    if not names:
        return []
    is_same = ~np.diff(raw.get_data([raw.ch_names.index(name) for name in names])).any(0)
    runs = true_spans(is_same[1:] != is_same[:-1])
    runs_s = runs[runs[:, 1] - runs[:, 0] >= _FEWEST_DOUBLED] / raw.info["sfreq"]
    if not len(runs_s):
        return []
    return [
        f"each sample comes twice from {runs_s[0, 0]:.1f} to {runs_s[-1, 1]:.1f} s. If they were "
        "saved twice by mistake, the EEG falls behind the targets from there on: remove the repeats"
    ]
