"""Which channels are EEG, what they are called, and what looks wrong with them."""

import re
from collections.abc import Mapping

import mne
import numpy as np

from premov.channels import canonical, find_channel
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.recording import BRAIN

_EVIDENT = {
    "eog": r"(.*[\W_])?[hvlri]?eog.*",
    "ecg": r"(.*[\W_])?e[ck]g.*",
    "emg": r"(.*[\W_])?emg.*",
    "stim": r"(dig )?(d?trig(ger)?s?|status|sti|stim|markers?|events?)[\W_]*\d*",
    "misc": r"(.*[\W_]|[va])?[xyz]|p[xy]|(acc|gyr|pos[^t]|vel|speed|force|grip|hand|wrist|mov|joy"
    r"|cursor|aux|misc|exg|ergo|gsr|eda|resp|temp(erature)?\b|spo2|pulse|photo|sync|ttl|counter"
    r"|packet|time|battery|valid).*",
}
_ELECTRODE = re.compile(r"(fp|af|[fctpoinam]{1,3})(\d{1,2}h?|z)")


def rename_channels(source: Acquisition, rename: Mapping[str, str]) -> dict[str, str]:
    """Rename those that are there, and return each one's old name by its new one."""
    names = source.raw.ch_names
    found = {names[i]: new for old, new in rename.items() for i in find_channel(old, names)}
    if len({found.get(name, name) for name in names}) < len(names):
        raise PremovError(f"data.rename gives two channels of {source.name} one name. Change it.")
    source.raw.rename_channels(found, verbose="error")
    return {new: old for old, new in found.items()}


def retype_channels(raw: mne.io.BaseRaw, units: Mapping[str, tuple[str, float]]) -> list[str]:
    """Many readers call everything EEG. Correct that where a name or a unit leaves no doubt."""
    changes = {}
    for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        evident = [k for k, pattern in _EVIDENT.items() if re.fullmatch(pattern, canonical(name))]
        if not re.search(r"(?i)v(olts?)?$|^$", units.get(name, ("",))[0]):
            evident.append("misc")
        if kind == "eeg" and evident:
            changes[name] = evident[0]
    raw.set_channel_types(changes, on_unit_change="ignore", verbose="error")
    retyped = [f"{name} ({kind})" for name, kind in changes.items()]
    return [f"not taken as EEG: {listing(retyped)}"] if changes else []


def channel_warnings(raw: mne.io.BaseRaw) -> list[str]:
    """What looks wrong with the channels that would be inputs."""
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    names = [name for name in kinds if kinds[name] in BRAIN and name not in raw.info["bads"]]
    if not names:
        return ["it has no good EEG channel"]
    sizes, broken = {}, []
    for name in names:
        values = raw.get_data([raw.ch_names.index(name)])[0]
        known = values[np.isfinite(values)]
        sizes[name] = 1e6 * known.std() if len(known) and np.ptp(known) else 0.0
        broken += [name] * (len(known) < len(values))
    size = float(np.median([size for size in sizes.values() if size] or [1]))
    odd = [name for name in names if not _ELECTRODE.fullmatch(canonical(name))]
    groups = {
        "flat": [name for name in names if not sizes[name]],
        "with NaN or infinite samples": broken,
        "over 20 times larger than the others": [n for n in names if sizes[n] > 20 * size],
        "taken as EEG, with no electrode's name": odd if len(odd) < len(names) / 2 else [],
    }
    notes = [f"channels {what}: {listing(found)}" for what, found in groups.items() if found]
    if not 0.1 < size < 1e4:
        notes.append(f"the EEG varies by {size:.2g} µV, so the file's unit is probably wrong")
    return notes
