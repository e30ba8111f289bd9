"""Channel names, types and electrode positions.

Amplifiers spell names differently: ``C3..``, ``EEG C3-Ref`` and ``c3`` are one channel.

BioSemi's electrode D19 is at the 10-20 position C3, and is named ``D19@C3`` while a decoder is
fitted. ``C3@?`` is BioSemi's label C3, at an unknown position.
"""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from functools import cache, lru_cache

import numpy as np

from premov import biosemi
from premov.errors import PremovError
from premov.notes import listing

MONTAGE = "spherical_1005"
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_NEAR_EYES = re.compile(r"(n?fp|afp?)(\d+h?|z)|f(7|8|9|10)h?")
_OUTER_RING_DEG = 65  # from the vertex
_RIM_DEG = 15  # above a montage's lowest electrode
_ELECTRODE = re.compile(r"(?![ma]z)(fp|af|[fctpoinam]{1,3})(\d{1,2}h?|z)")
_NAMES_BY_TYPE = {
    "eog": r"(.*[\W_])?[hvlri]?eog.*",
    "ecg": r"(.*[\W_])?e[ck]g.*",
    "emg": r"(.*[\W_])?emg.*",
    "stim": r"(dig )?(d?trig(ger)?s?|status|sti|stim|markers?|events?)[\W_]*\d*",
    # OpenBCI calls its EEG "EXG Channel 0", and BioSemi its spare inputs "EXG1".
    "misc": r"(.*[\W_]|[va])?[xyz]|p[xy]|(acc|gyr|pos[^t]|vel|speed|force|grip|hand|wrist|mov|joy"
    r"|cursor|aux|misc|exg(?![\W_]*channel)|ergo|gsr|eda|resp|temp(erature)?\b|spo2|pulse|photo"
    r"|sync|ttl|counter|packet|time|battery|valid|interpolated|quat|magn|ppg|sample[\W_]*[inc]).*"
    r"|(.*[\W_])?(cq|eq|imp|imu|hsi|rssi|aux|flags?)([\W_\d].*)?|.*(quality|impedance).*",
}


@lru_cache(maxsize=4096)
def canonical(name: str) -> str:
    """Return the spelling under which channel names are compared."""
    label, separator, position = name.rpartition("@")
    if separator and biosemi.LABEL.fullmatch(canonical(label)):
        return f"{canonical(label)}@?" if position == "?" else canonical(position)
    key = re.sub(r"^eeg[\s_:.-]+", "", name.strip().casefold())
    key = re.sub(r"-ref$", "", key.strip(". \0"))
    return _OLD_NAMES.get(key, key)


def find_channel(name: str, available: Sequence[str]) -> list[int]:
    """Return the indices in ``available`` that could be ``name``. An exact match wins."""
    if name in available:
        return [available.index(name)]
    return [i for i, other in enumerate(available) if canonical(other) == canonical(name)]


def match_channels(
    wanted: Sequence[str], available: Sequence[str], source: str, remedy: str
) -> list[int]:
    """Return each wanted name's index in ``available``, or raise an error that names ``source``."""
    # A decoder stores BioSemi's labels as files and streams have them, so try those first.
    has_positions = any(map(_has_position, [*wanted, *available]))
    if has_positions or not all(find_channel(name, available) for name in wanted):
        available = with_position_names(available)
        wanted = spelt_for(wanted, available)
    matches = {name: find_channel(name, available) for name in wanted}
    if missing := [name for name in wanted if not matches[name]]:
        spelling = {canonical(name): name for name in available}
        closest = get_close_matches(canonical(missing[0]), spelling, n=1, cutoff=0.5)
        hint = f' (closest: "{spelling[closest[0]]}")' if closest else ""
        others = f", nor {', '.join(missing[1:])}" if missing[1:] else ""
        raise PremovError(f"{source} has no channel {missing[0]}{hint}{others}. {remedy}")
    for name, indices in matches.items():
        if len(indices) > 1:
            names = " and ".join(f'"{available[i]}"' for i in indices)
            raise PremovError(f"In {source}, {names} could each be channel {name}. {remedy}")
    return [matches[name][0] for name in wanted]


def with_position_names(names: Sequence[str]) -> list[str]:
    """Append ``@position`` to each name if they are a BioSemi montage: D19 becomes ``D19@C3``."""
    keys = [canonical(name) for name in names]
    if any(map(_has_position, names)) or not (positions := biosemi.label_positions(keys)):
        return list(names)
    return [
        f"{name}@{positions[key]}" if key in positions else name
        for name, key in zip(names, keys, strict=True)
    ]


def as_in_file(name: str) -> str:
    """Remove the position from a name: ``D19@C3`` becomes D19."""
    return name.rpartition("@")[0] if _has_position(name) else name


def position_name(name: str) -> str:
    """Return a name's electrode position: ``D19@C3`` becomes C3. Other names are unchanged."""
    return name if name.endswith("@?") or not _has_position(name) else name.rpartition("@")[2]


def spelt_for(wanted: Sequence[str], names: Sequence[str], by_plug: bool = False) -> list[str]:
    """Respell ``wanted`` to match ``names``, which have been through `with_position_names`.

    C3 means the 10-20 position in ``[C3,Cz]``, but BioSemi's label in ``[C3,C17]`` or with
    ``by_plug``.
    """
    known = {
        canonical(as_in_file(name)): name.rpartition("@")[2]
        for name in names
        if _has_position(name)
    }
    if not known:  # the wanted BioSemi labels may still be there under their 10-20 names
        positioned = with_position_names(wanted)
        if not by_plug and all(find_channel(name, names) for name in positioned):
            return positioned
        return list(wanted)
    keys = [canonical(name) for name in wanted if not _has_position(name)]
    if not (by_plug or biosemi.are_labels(keys) or set(known.values()) == {"?"}):
        return list(wanted)
    positions = biosemi.full_montage(known)
    return [
        name
        if _has_position(name) or name in names or canonical(name) not in positions
        else f"{name}@{positions[canonical(name)]}"
        for name in wanted
    ]


def montage_notes(names: Sequence[str]) -> list[str]:
    """Say which montage is assumed for channels that have BioSemi's labels."""
    keys = [canonical(name) for name in names]
    remedy = "name its electrodes with data.rename"
    if not (positions := biosemi.label_positions(keys)):
        return []
    if set(positions.values()) == {"?"}:
        return [f"its channels are numbered in groups, so C3 or F7 is no 10-20 name: {remedy}"]
    montage = biosemi.full_montage(positions)
    label_at_c3 = next(label for label in montage if montage[label] == "C3").upper()
    return [
        f"it is taken for BioSemi's standard cap of {len(montage)}, whose {label_at_c3} lies at "
        f"C3. If it is another, {remedy}"
    ]


def biosemi_label_notes(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Warn if all of a decoder's channels, such as C3 and C4, may be BioSemi labels or 10-20."""
    keys = [canonical(as_in_file(name)) for name in wanted]
    positions = biosemi.label_positions([canonical(as_in_file(name)) for name in names])
    if not (biosemi.are_ambiguous(keys) and positions.keys() >= set(keys)):
        return []
    return [
        f"the decoder reads the plugs {listing(wanted, 4)} of this BioSemi cap. If it was trained "
        "on those 10-20 positions, name the cap's electrodes with data.rename or --channels"
    ]


def is_electrode(name: str) -> bool:
    """Tell whether a name is a scalp electrode's, or a bipolar pair's such as ``C3-A2``."""
    first = canonical(name).partition("-")[0]
    return _has_position(name) or _ELECTRODE.fullmatch(first) is not None


@lru_cache(maxsize=4096)
def type_by_name(name: str) -> str | None:
    """Return the channel type if the name clearly is not EEG, and otherwise None."""
    for ch_type, pattern in _NAMES_BY_TYPE.items():
        if re.fullmatch(pattern, canonical(name)):
            return ch_type
    return None


def near_eyes(name: str) -> bool:
    """Tell whether this is a frontal electrode, which blinks and eye movements dominate."""
    return _NEAR_EYES.fullmatch(canonical(name)) is not None


def peripheral_channels(names: Sequence[str]) -> list[int]:
    """Return the indices of the peripheral electrodes, over the face, jaw and neck muscles.

    They are the outer ring of the 10-20 system and all below it, or a small montage's outermost.
    """
    x, y, z = scalp_positions(names).T
    polar_deg = np.nan_to_num(np.degrees(np.arctan2(np.hypot(x, y), z)), nan=-np.inf)
    threshold_deg = min(_OUTER_RING_DEG, polar_deg.max() - _RIM_DEG)
    return np.flatnonzero(np.isfinite(polar_deg) & (polar_deg >= threshold_deg)).tolist()


def scalp_positions(names: Sequence[str]) -> np.ndarray:
    """Return standard 10-05 positions [channels, 3] in metres, with NaN for other names."""
    positions = _standard_positions()
    return np.array([positions.get(canonical(name), np.full(3, np.nan)) for name in names])


def _has_position(name: str) -> bool:
    return "@" in name and bool(biosemi.LABEL.fullmatch(canonical(name.rpartition("@")[0])))


@cache
def _standard_positions() -> dict[str, np.ndarray]:
    from mne.channels import make_standard_montage

    positions = make_standard_montage(MONTAGE).get_positions()["ch_pos"]
    return {canonical(name): position for name, position in positions.items()}
