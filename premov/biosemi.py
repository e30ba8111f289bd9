"""BioSemi's montages: the 10-05 position of each electrode label, A1 to H32.

BioSemi's files name electrodes by bank and number. Sixteen of these labels (C1 to C6 and F1 to F10)
are also 10-20 names, of quite different positions. The functions here take names in the lower-case
form of `premov.channels.canonical`.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

LABEL = re.compile(r"[a-h]([1-9]|[12]\d|3[0-2])")
_ALSO_10_20 = re.compile(r"c[1-6]|f([1-9]|10)")
_ONLY_10_20 = re.compile(r"[fcpo]z|[fctpoa]{2}(\d+|z)|[tpo]\d+")
_TEN_TEN = re.compile(r"(Fp|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)(\d+|z)")
_BANKS, _SIZES = "abcdefgh", (32, 64, 128, 160, 256)
_MIN_LABELS = 5  # unambiguous labels that identify a BioSemi montage
_MAX_MISSING = 0.25  # share of its electrodes
_POLAR_SCALE = 72 / 92  # the angle from Cz to T7 in MNE's 10-05 montage, over BioSemi's


def are_labels(keys: Sequence[str]) -> bool:
    """Tell from the other names whether a C3 among them is a BioSemi label."""
    n_labels = sum(bool(LABEL.fullmatch(key)) and not _ALSO_10_20.fullmatch(key) for key in keys)
    return n_labels > sum(bool(_ONLY_10_20.fullmatch(key)) for key in keys)


def are_ambiguous(keys: Sequence[str]) -> bool:
    """Tell whether every name could be either a BioSemi label or a 10-20 name."""
    return all(_ALSO_10_20.fullmatch(key) for key in keys)


def label_positions(keys: Sequence[str]) -> dict[str, str]:
    """Map each BioSemi label among the names to its 10-05 position, or ``?`` if that is unknown.

    The result is empty if the names are not a BioSemi montage.
    """
    labels = [key for key in keys if LABEL.fullmatch(key)]
    n_ambiguous = sum(bool(_ALSO_10_20.fullmatch(key)) for key in labels)
    if len(labels) - n_ambiguous < _MIN_LABELS or not are_labels(keys):
        return {}
    size = 32 * (1 + _BANKS.index(max(labels)[0]))
    if size not in _SIZES or len(labels) < (1 - _MAX_MISSING) * size:
        return dict.fromkeys(labels, "?") if n_ambiguous else {}

    positions = _standard_montage(size)
    vacant = {position.lower() for label, position in positions.items() if label not in labels}
    # A user may have renamed D19 to C3, which then has neighbours from another bank.
    banks = ["", *(key[0] for key in keys), ""]
    renamed = {
        key
        for index, key in enumerate(keys)
        if key in vacant and key[0] not in (banks[index], banks[index + 2])
    }
    taken = renamed | (set(keys) - set(labels))
    return {
        label: "?" if positions[label].lower() in taken else positions[label]
        for label in labels
        if label not in renamed
    }


def full_montage(partial: Mapping[str, str]) -> dict[str, str]:
    """Extend a mapping of labels to positions with the standard montage that agrees with it."""
    known = {(label, position) for label, position in partial.items() if position != "?"}
    if known:
        for size in _SIZES:
            if known <= _standard_montage(size).items():
                return _standard_montage(size) | dict(partial)
    return dict(partial)


@cache
def _standard_montage(size: int) -> dict[str, str]:
    """Map a montage's labels to 10-05 names.

    The caps of 32 and 64 have the 10-20 layout. On larger ones, each electrode is assigned a
    distinct nearby position.
    """
    from mne.channels import make_standard_montage
    from scipy.optimize import linear_sum_assignment

    labels = [f"{_BANKS[i // 32]}{i % 32 + 1}" for i in range(size)]
    electrodes = make_standard_montage(f"biosemi{size}").get_positions()["ch_pos"]
    if size <= 64:
        return dict(zip(labels, electrodes, strict=True))
    standard = make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    biosemi_directions = _directions(electrodes, _POLAR_SCALE)
    standard_directions = _directions(standard, 1)
    costs = np.arccos((biosemi_directions @ standard_directions.T).clip(-1, 1)) ** 2
    sides = [np.sign(x.round(3)) for x in (biosemi_directions[:, 0], standard_directions[:, 0])]
    costs += np.not_equal.outer(*sides)  # left, midline or right
    # Presets select channels by 10-10 names, so give each of those to its nearest electrode.
    costs = np.where([bool(_TEN_TEN.fullmatch(name)) for name in standard], 20 * costs - 0.5, costs)
    names = np.array(list(standard))[linear_sum_assignment(costs)[1]]
    return dict(zip(labels, names.tolist(), strict=True))


def _directions(positions: dict[str, np.ndarray], polar_scale: float) -> np.ndarray:
    """Return unit vectors [electrodes, 3], with the polar angle scaled by ``polar_scale``."""
    x, y, z = np.array(list(positions.values())).T
    polar, azimuth = polar_scale * np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.c_[np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
