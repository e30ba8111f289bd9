"""Channel names as amplifiers spell them: ``C3..``, ``EEG C3-Ref`` and ``c3`` are one channel.

BioSemi's plug D19 lies at C3, and is called ``D19@C3`` while a decoder is fitted. ``C3@?`` is a
plug whose place is not known.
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
_OUTER_RING, _RIM = 65, 15  # degrees from the top of the head, and from a cap's lowest electrode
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
    """The spelling under which two names are compared."""
    plug, at, place = name.rpartition("@")
    if at and biosemi.PLUG.fullmatch(canonical(plug)):
        return f"{canonical(plug)}@?" if place == "?" else canonical(place)
    key = re.sub(r"^eeg[\s_:.-]+", "", name.strip().casefold())
    key = re.sub(r"-ref$", "", key.strip(". \0"))
    return _OLD_NAMES.get(key, key)


def find_channel(name: str, available: Sequence[str]) -> list[int]:
    """The positions in ``available`` that could be ``name``. An exact spelling wins."""
    if name in available:
        return [available.index(name)]
    return [i for i, other in enumerate(available) if canonical(other) == canonical(name)]


def match_channels(
    wanted: Sequence[str], available: Sequence[str], source: str, remedy: str
) -> list[int]:
    """The position in ``available`` of each wanted name, or an error that names ``source``."""
    # A decoder names a BioSemi cap's channels as its files and streams do.
    if any(map(_has_place, [*wanted, *available])) or not all(
        find_channel(name, available) for name in wanted
    ):
        available = with_places(available)
        wanted = spelt_for(wanted, available)
    found = {name: find_channel(name, available) for name in wanted}
    if missing := [name for name in wanted if not found[name]]:
        spelling = {canonical(name): name for name in available}
        close = get_close_matches(canonical(missing[0]), spelling, n=1, cutoff=0.5)
        hint = f' (closest: "{spelling[close[0]]}")' if close else ""
        others = f", nor {', '.join(missing[1:])}" if missing[1:] else ""
        raise PremovError(f"{source} has no channel {missing[0]}{hint}{others}. {remedy}")
    for name, positions in found.items():
        if len(positions) > 1:
            names = " and ".join(f'"{available[i]}"' for i in positions)
            raise PremovError(f"In {source}, {names} could each be channel {name}. {remedy}")
    return [found[name][0] for name in wanted]


def with_places(names: Sequence[str]) -> list[str]:
    """The names, each with its place if they are a BioSemi cap's."""
    keys = [canonical(name) for name in names]
    if any(map(_has_place, names)) or not (places := biosemi.own_places(keys)):
        return list(names)
    return [f"{n}@{places[k]}" if k in places else n for n, k in zip(names, keys, strict=True)]


def as_in_file(name: str) -> str:
    return name.rpartition("@")[0] if _has_place(name) else name


def place_of(name: str) -> str:
    return name if name.endswith("@?") or not _has_place(name) else name.rpartition("@")[2]


def spelt_for(wanted: Sequence[str], names: Sequence[str], by_plug: bool = False) -> list[str]:
    """``wanted``, so that each finds its channel among ``names``, which have their places.

    C3 is the place in ``[C3,Cz]``, and the plug in ``[C3,C17]`` or with ``by_plug``.
    """
    known = {canonical(as_in_file(n)): n.rpartition("@")[2] for n in names if _has_place(n)}
    if not known:  # but the plugs that are wanted may be there under their 10-20 names
        placed = with_places(wanted)
        return placed if not by_plug and all(find_channel(n, names) for n in placed) else [*wanted]
    keys = [canonical(name) for name in wanted if not _has_place(name)]
    if not (by_plug or biosemi.are_plugs(keys) or set(known.values()) == {"?"}):
        return list(wanted)
    places = biosemi.whole_cap(known)
    return [
        name
        if _has_place(name) or name in names or canonical(name) not in places
        else f"{name}@{places[canonical(name)]}"
        for name in wanted
    ]


def cap_notes(names: Sequence[str]) -> list[str]:
    """What is assumed of a cap whose channels go by their plugs."""
    keys, remedy = [canonical(name) for name in names], "name its electrodes with data.rename"
    if not (places := biosemi.own_places(keys)):
        return []
    if set(places.values()) == {"?"}:
        return [f"its channels are numbered in groups, so C3 or F7 is no 10-20 place: {remedy}"]
    whole = biosemi.whole_cap(places)
    c3 = next(plug for plug in whole if whole[plug] == "C3").upper()
    return [
        f"it is taken for BioSemi's standard cap of {len(whole)}, whose {c3} lies at C3. If it is "
        f"another, {remedy}"
    ]


def plug_notes(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """A stored decoder that reads only names such as C3 and C4 does not say if they are plugs."""
    keys = [canonical(as_in_file(name)) for name in wanted]
    plugs = biosemi.own_places([canonical(as_in_file(name)) for name in names])
    if not (biosemi.are_ambiguous(keys) and plugs.keys() >= set(keys)):
        return []
    return [
        f"the decoder reads the plugs {listing(wanted, 4)} of this BioSemi cap. If it was trained "
        "on those 10-20 places, name the cap's electrodes with data.rename or --channels"
    ]


def _has_place(name: str) -> bool:
    return "@" in name and bool(biosemi.PLUG.fullmatch(canonical(name.rpartition("@")[0])))


def is_electrode(name: str) -> bool:
    """Whether the name is that of a place on the scalp, or of a pair of them such as ``C3-A2``."""
    return _has_place(name) or _ELECTRODE.fullmatch(canonical(name).partition("-")[0]) is not None


@lru_cache(maxsize=4096)
def type_by_name(name: str) -> str | None:
    """The type of a channel whose name leaves no doubt that it is not EEG."""
    for kind, pattern in _NAMES_BY_TYPE.items():
        if re.fullmatch(pattern, canonical(name)):
            return kind
    return None


def near_eyes(name: str) -> bool:
    """Whether this is a frontal electrode that blinks and gaze dominate."""
    return _NEAR_EYES.fullmatch(canonical(name)) is not None


def at_the_edge(names: Sequence[str]) -> list[int]:
    """The positions of the electrodes over the muscles of the face, the jaw and the neck.

    They are the outer ring of the 10-20 system and all below it, or else a small cap's own rim.
    """
    x, y, z = scalp_positions(names).T
    from_top = np.nan_to_num(np.degrees(np.arctan2(np.hypot(x, y), z)), nan=-np.inf)
    rim = min(_OUTER_RING, from_top.max() - _RIM)
    return np.flatnonzero(np.isfinite(from_top) & (from_top >= rim)).tolist()


def scalp_positions(names: Sequence[str]) -> np.ndarray:
    """Standard 10-05 positions [channels, 3] in metres, and NaN for other names."""
    places = _places()
    return np.array([places.get(canonical(name), np.full(3, np.nan)) for name in names])


@cache
def _places() -> dict[str, np.ndarray]:
    from mne.channels import make_standard_montage

    known = make_standard_montage(MONTAGE).get_positions()["ch_pos"]
    return {canonical(name): place for name, place in known.items()}
