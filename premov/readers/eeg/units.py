"""Converting EEG to volts, however its unit is spelt, and inferring a unit that is not stated."""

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

_UNIT_NAMES = {1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}
_PREFIXES = {
    "": 1.0,
    "m|milli": 1e-3,
    # The last spellings are µ decoded with a wrong encoding.
    r"u|mu|mc|mi[ck]ro|â?μ|î1\u20444|\x83ê|[?\ufffdæ]+": 1e-6,
    "n|nano": 1e-9,
}
_NO_UNIT = re.compile(r"(?i)[\W_]*|n/?a|none|unknown|a\.?u\.?|(adc ?)?counts?|adc|raw")
_VOLTAGE_TYPES = (*BRAIN, "eog", "ecg", "emg")
_PLAUSIBLE_STD_V = (3e-7, 3e-3)  # EEG's SD within a second, with a wide margin


def volts_per(unit: str) -> float | None:
    """Return volts per ``unit``, such as 1e-6 for ``microvolts``, or None if it is no voltage."""
    text = re.sub(r"[\s\0_.()\[\]-]", "", unicodedata.normalize("NFKC", unit).casefold())
    for prefix, volts in _PREFIXES.items():
        if re.fullmatch(f"({prefix})v(olts?)?", text):
            return volts
    return None


def in_volts(acquisition: Acquisition, eeg_unit: str | None) -> Acquisition:
    """Scale the voltage channels to volts.

    The file's unit takes precedence, then ``eeg_unit``, and last a guess from the amplitude.
    """
    raw, units, notes = acquisition.raw, dict(acquisition.units), list(acquisition.notes)
    ch_types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    names = [name for name in raw.ch_names if ch_types[name] in _VOLTAGE_TYPES]
    stated = {name: units.get(name, ("", 1.0))[0] for name in names}
    user_volts = volts_per(eeg_unit) if eeg_unit else None

    def read_as(name: str, volts: float, label: str) -> None:
        scale = volts * units.get(name, ("", 1.0))[1]
        if not np.isclose(scale, 1):
            pick = raw.ch_names.index(name)
            raw[pick] = scale * raw.get_data([pick])
        units[name] = (label, 1 / volts)

    file_volts = {name: volts for name in names if (volts := volts_per(stated[name]))}
    if user_volts and file_volts and user_volts not in file_volts.values():
        amplitude = _amplitude(acquisition, list(file_volts))
        median_volts = float(np.median(list(file_volts.values())))
        if _is_plausible(amplitude * user_volts) and not _is_plausible(amplitude * median_volts):
            notes.append(
                f"the file's unit does not fit EEG, so it was read as {_UNIT_NAMES[user_volts]}"
            )
            file_volts = dict.fromkeys(file_volts, user_volts)
        else:
            notes.append("the file states its own unit, so data.eeg_unit is not used")
    for name, volts in file_volts.items():
        read_as(name, volts, _UNIT_NAMES[volts])

    unrecognised = {name: stated[name] for name in names if name not in file_volts}
    has_eeg = any(ch_type in BRAIN for ch_type in ch_types.values())  # only EEG has a known size
    if (has_eeg or user_volts) and (unitless := _unitless_eeg(unrecognised, len(file_volts))):
        assumed = 1 / units.get(unitless[0], ("", 1.0))[1]
        has_convention = unitless[0] not in units or assumed != 1
        volts = user_volts or _likely_volts(
            _amplitude(acquisition, unitless), assumed, has_convention
        )
        if not user_volts and not (has_convention and np.isclose(volts, assumed, atol=0)):
            notes.append(
                f"the file states no unit of voltage for {listing(unitless, 3)}: judged by their "
                f"size, they were read as {_UNIT_NAMES[volts]}; if that is wrong, set data.eeg_unit"
            )
        for name in unitless:
            read_as(name, volts, "")  # a target among them has no unit
    return replace(acquisition, units=units, notes=tuple(notes))


def _unitless_eeg(stated: dict[str, str], n_known: int) -> list[str]:
    """Select, among the channels that state no unit of voltage, those that are EEG anyway.

    If most channels do state one, only channels with an electrode's name are selected.
    """
    names = [name for name, unit in stated.items() if unit.casefold() not in UNITS]
    blank = [name for name in names if _NO_UNIT.fullmatch(stated[name])]
    if len(blank) == len(names) >= n_known:
        return blank
    electrodes = list(filter(is_electrode, names))
    if len(blank) >= max(n_known, 1):
        return list(dict.fromkeys(blank + electrodes))
    return electrodes if electrodes or n_known else names


def _amplitude(acquisition: Acquisition, names: list[str]) -> float:
    """Return the median channel's typical SD within a second, in the file's own unit."""
    raw = acquisition.raw
    amplitudes = {}
    for name in names:
        if amplitude := _median_std(raw, name):
            amplitudes[name] = amplitude * acquisition.units.get(name, ("", 1.0))[1]
    electrode_amplitudes = [
        amplitude for name, amplitude in amplitudes.items() if is_electrode(name)
    ]
    return float(np.median(electrode_amplitudes or list(amplitudes.values()) or [np.nan]))


@np.errstate(all="ignore")  # a damaged sample may be too large to square
def _median_std(raw: mne.io.BaseRaw, name: str) -> float:
    """Return the median SD of up to 60 one-second segments, skipping flat ones."""
    values = raw.get_data([raw.ch_names.index(name)])[0]
    length = min(len(values), max(2, round(raw.info["sfreq"])))
    seconds = values[: len(values) // length * length].reshape(-1, length)
    seconds = seconds[:: 1 + len(seconds) // 60]
    stds = []
    for second in seconds:
        finite = second[np.isfinite(second)]
        if len(finite) and np.ptp(finite):
            stds.append(finite.std())
    return float(np.median(stds)) if stds else 0.0


def _is_plausible(amplitude_v: float) -> bool:
    return _PLAUSIBLE_STD_V[0] < amplitude_v < _PLAUSIBLE_STD_V[1]


def _likely_volts(amplitude: float, assumed: float, has_convention: bool) -> float:
    """Guess volts per unit. A format's convention is overruled only by a million-fold error."""
    choices = [assumed, 1e-6, 1.0] if has_convention else [1e-6, 1.0, 1e-3]
    for volts in choices:
        if _is_plausible(amplitude * volts):
            return volts
    return 1.0 if amplitude < 1e-6 and not has_convention else choices[0]
