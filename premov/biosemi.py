"""Where the electrodes of BioSemi's caps lie. Files name them by their plugs, A1 to H32.

Sixteen of those names are 10-20 names too, and mean quite other places.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

PLUG = re.compile(r"[a-h]([1-9]|[12]\d|3[0-2])")
_ALSO_10_20 = re.compile(r"c[1-6]|f([1-9]|10)")
_ONLY_10_20 = re.compile(r"[fcpo]z|[fctpoa]{2}(\d+|z)|[tpo]\d+")
_TEN_TEN = re.compile(r"(Fp|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)(\d+|z)")
_BANKS, _SIZES = "abcdefgh", (32, 64, 128, 160, 256)
_FEWEST, _MOST_MISSING = 5, 0.25
_SQUEEZE = 72 / 92  # degrees from Cz to T7 on MNE's sphere, and on BioSemi's


def are_plugs(keys: Sequence[str]) -> bool:
    """Whether a C3 among these lower-case names is a plug, as the others show."""
    n_plugs = sum(bool(PLUG.fullmatch(key)) and not _ALSO_10_20.fullmatch(key) for key in keys)
    return n_plugs > sum(bool(_ONLY_10_20.fullmatch(key)) for key in keys)


def are_ambiguous(keys: Sequence[str]) -> bool:
    """Whether each of these lower-case names could be a plug or a 10-20 place."""
    return all(_ALSO_10_20.fullmatch(key) for key in keys)


def own_places(keys: Sequence[str]) -> dict[str, str]:
    """The 10-05 name of each plug among these lower-case names, or ``?`` if they fit no cap."""
    plugs = [key for key in keys if PLUG.fullmatch(key)]
    n_unclear = sum(bool(_ALSO_10_20.fullmatch(key)) for key in plugs)
    if len(plugs) - n_unclear < _FEWEST or not are_plugs(keys):
        return {}
    size = 32 * (1 + _BANKS.index(max(plugs)[0]))
    if size not in _SIZES or len(plugs) < (1 - _MOST_MISSING) * size:
        return dict.fromkeys(plugs, "?") if n_unclear else {}
    places = _places(size)
    absent = {place.lower() for plug, place in places.items() if plug not in plugs}
    banks = ["", *(key[0] for key in keys), ""]
    # A user may have renamed D19 to C3, which then stands among another bank's plugs.
    renamed = {k for i, k in enumerate(keys) if k in absent and k[0] not in banks[i : i + 3 : 2]}
    taken = renamed | set(keys) - set(plugs)
    return {
        plug: "?" if places[plug].lower() in taken else places[plug]
        for plug in plugs
        if plug not in renamed
    }


def whole_cap(some: Mapping[str, str]) -> dict[str, str]:
    """The place of every plug, on the cap that has ``some`` of its plugs at those places."""
    known = {(plug, place) for plug, place in some.items() if place != "?"}
    caps = (_places(size) for size in _SIZES if known)
    return next((cap for cap in caps if known <= cap.items()), {}) | dict(some)


@cache
def _places(size: int) -> dict[str, str]:
    """Caps of 32 and 64 have the 10-20 layout. On larger ones, each plug gets a place near it."""
    from mne.channels import make_standard_montage
    from scipy.optimize import linear_sum_assignment

    plugs = [f"{_BANKS[i // 32]}{i % 32 + 1}" for i in range(size)]
    cap = make_standard_montage(f"biosemi{size}").get_positions()["ch_pos"]
    if size <= 64:
        return dict(zip(plugs, cap, strict=True))
    standard = make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    own, known = _directions(cap, _SQUEEZE), _directions(standard, 1)
    costs = np.arccos((own @ known.T).clip(-1, 1)) ** 2
    sides = [np.sign(x.round(3)) for x in (own[:, 0], known[:, 0])]
    costs += np.not_equal.outer(*sides)  # left, midline or right
    # Recipes ask for the names of the 10-10 system, so each goes to the plug that is nearest to it.
    costs = np.where([bool(_TEN_TEN.fullmatch(name)) for name in standard], 20 * costs - 0.5, costs)
    names = np.array(list(standard))[linear_sum_assignment(costs)[1]]
    return dict(zip(plugs, names.tolist(), strict=True))


def _directions(positions: dict[str, np.ndarray], squeeze: float) -> np.ndarray:
    x, y, z = np.array(list(positions.values())).T
    down, around = squeeze * np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.c_[np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]
