"""Bringing EEG to volts, however its unit is spelt, and when none is stated."""

import re
import unicodedata
from dataclasses import replace

import mne
import numpy as np

from premov.channels import is_electrode
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tables.column_names import UNITS
from premov.recording import BRAIN

_NAMES = {1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}
_PREFIXES = {
    "": 1.0,
    "m|milli": 1e-3,
    # The last spellings are what a wrong encoding leaves of µ.
    r"u|mu|mc|mi[ck]ro|â?μ|î1\u20444|\x83ê|[?\ufffdæ]+": 1e-6,
    "n|nano": 1e-9,
}
_NO_UNIT = re.compile(r"(?i)[\W_]*|n/?a|none|unknown|a\.?u\.?|(adc ?)?counts?|adc|raw")
_VOLTAGES = (*BRAIN, "eog", "ecg", "emg")
_USUAL_SIZE_V = (3e-7, 3e-3)  # how much EEG varies within a second, with a wide margin


def volts_per(unit: str) -> float | None:
    """1e-6 for ``uV``, ``microvolts`` and the like. None for what is no unit of voltage."""
    text = re.sub(r"[\s\0_.()\[\]-]", "", unicodedata.normalize("NFKC", unit).casefold())
    for prefix, volts in _PREFIXES.items():
        if re.fullmatch(f"({prefix})v(olts?)?", text):
            return volts
    return None


def in_volts(acquisition: Acquisition, eeg_unit: str | None) -> Acquisition:
    """A stated unit counts first, then ``eeg_unit``, and last the size of the signal."""
    raw, units, notes = acquisition.raw, dict(acquisition.units), list(acquisition.notes)
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    names = [name for name in raw.ch_names if kinds[name] in _VOLTAGES]
    stated = {name: units.get(name, ("", 1.0))[0] for name in names}
    given = volts_per(eeg_unit) if eeg_unit else None

    def read_as(name: str, volts: float, label: str) -> None:
        scale = volts * units.get(name, ("", 1.0))[1]
        if not np.isclose(scale, 1):
            pick = raw.ch_names.index(name)
            raw[pick] = scale * raw.get_data([pick])
        units[name] = (label, 1 / volts)

    known = {name: volts for name in names if (volts := volts_per(stated[name]))}
    if given and known and given not in known.values():
        size, own = _size(acquisition, list(known)), float(np.median(list(known.values())))
        if _is_usual(size * given) and not _is_usual(size * own):
            notes.append(f"the file's unit does not fit EEG, so it was read as {_NAMES[given]}")
            known = dict.fromkeys(known, given)
        else:
            notes.append("the file states its own unit, so data.eeg_unit is not used")
    for name, volts in known.items():
        read_as(name, volts, _NAMES[volts])

    if blank := _without_unit({n: stated[n] for n in names if n not in known}, len(known)):
        assumed = 1 / units.get(blank[0], ("", 1.0))[1]
        has_convention = blank[0] not in units or assumed != 1
        volts = given or _likely_volts(_size(acquisition, blank), assumed, has_convention)
        if not given and not (has_convention and np.isclose(volts, assumed, atol=0)):
            notes.append(
                f"the file states no unit of voltage for {listing(blank, 3)}: judged by their "
                f"size, they were read as {_NAMES[volts]}; if that is wrong, set data.eeg_unit"
            )
        for name in blank:
            read_as(name, volts, "")  # a target among them has no unit
    return replace(acquisition, units=units, notes=tuple(notes))


def _without_unit(stated: dict[str, str], n_known: int) -> list[str]:
    """Which of the channels that state no voltage are EEG all the same.

    Beside a majority that states one, only an electrode's name is taken for that.
    """
    names = [name for name, unit in stated.items() if unit.casefold() not in UNITS]
    blank = [name for name in names if _NO_UNIT.fullmatch(stated[name])]
    if len(blank) == len(names) >= n_known:
        return blank
    electrodes = list(filter(is_electrode, names))
    if len(blank) >= max(n_known, 1):
        return list(dict.fromkeys(blank + electrodes))
    return electrodes if electrodes or n_known else names


def _size(acquisition: Acquisition, names: list[str]) -> float:
    """How much a typical channel varies in a typical second, in the file's own numbers."""
    raw = acquisition.raw
    sizes = {}
    for name in names:
        if size := _size_within_seconds(raw, name):
            sizes[name] = size * acquisition.units.get(name, ("", 1.0))[1]
    of_electrodes = [size for name, size in sizes.items() if is_electrode(name)]
    return float(np.median(of_electrodes or list(sizes.values()) or [np.nan]))


@np.errstate(all="ignore")  # a damaged sample may be too large to square
def _size_within_seconds(raw: mne.io.BaseRaw, name: str) -> float:
    values = raw.get_data([raw.ch_names.index(name)])[0]
    length = min(len(values), max(2, round(raw.info["sfreq"])))
    seconds = values[: len(values) // length * length].reshape(-1, length)
    seconds = seconds[:: 1 + len(seconds) // 60]
    sizes = [
        known.std() for row in seconds if len(known := row[np.isfinite(row)]) and np.ptp(known)
    ]
    return float(np.median(sizes)) if sizes else 0.0


def _is_usual(size_v: float) -> bool:
    return _USUAL_SIZE_V[0] < size_v < _USUAL_SIZE_V[1]


def _likely_volts(size: float, assumed: float, has_convention: bool) -> float:
    """A format's convention gives way only to a signal that is a million times off."""
    choices = [assumed, 1e-6, 1.0] if has_convention else [1e-6, 1.0, 1e-3]
    for volts in choices:
        if _is_usual(size * volts):
            return volts
    return 1.0 if size < 1e-6 and not has_convention else choices[0]
