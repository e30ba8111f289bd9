"""Normalising the spelling of column names and their units."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "μs usec micros microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "mm": "millimeter millimeters millimetre millimetres",
    "cm": "centimeter centimeters centimetre centimetres",
    "m": "meter meters metre metres",
    "rad": "radian radians",
    "deg": "° degree degrees",
    "px": "pix pixels",
    **dict.fromkeys(("N", "V", "mV", "m/s", "cm/s", "mm/s"), ""),
}
UNITS = {
    spelling.casefold(): unit
    for unit, spellings in _UNIT_SPELLINGS.items()
    for spelling in [unit, *spellings.split()]
}
# One letter may as well be an axis or a quantity: hand_v is a velocity. In another case than its
# symbol's, it is a unit only after a name of what that unit measures.
_MEASURED_IN = {
    "s": re.compile(r"(?i)t|.*(time|zeit|temps|tiempo|elapsed|onset|duration).*"),
    "m": re.compile(r"(?i)(.*[\W_])?[xyz]|.*(pos|dist|height|length).*"),
    "N": re.compile(r"(?i)(.*[\W_])?f[xyz]|.*(force|load|grip).*"),
    "V": re.compile(r"(?i).*(volt|e[emx]g|trig|sync|analog).*"),
}
_MOVING_PART = re.compile(r"(?i).*(hand|wrist|palm|finger|thumb|elbow|arm|cursor|pen|marker)\d*")
LAST_LETTER = re.compile(r"(.+?)[\s_]+([A-Za-z])")  # a name, and then a unit or an axis
LENGTHS_M = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}


def known_unit(stated: str) -> str:
    """Normalise a unit: ``Millimeters`` becomes mm. An unknown unit is returned unchanged."""
    return UNITS.get(stated.casefold(), stated)


def casefolded(label: str) -> str:
    """Normalise letter case and Unicode form, for caseless comparison."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold())


def name_key(name: str) -> str:
    """Return the key by which names of columns, events and classes are compared."""
    return re.sub(r"[\s_]+", "", casefolded(name))


def split_unit(header: str) -> tuple[str, str]:
    """Split a header such as ``x (mm)``, ``x_mm`` or ``x in mm`` into its name and its unit."""
    if match := re.fullmatch(r"(.*?)[\s_]*[(\[]\s*(?:in )?(.*?)\s*[)\]]", header):
        return match[1], known_unit(match[2])
    if match := re.fullmatch(r"(?i).+[\s_]([cm]?m|deg|rad)_(per_)?s", header):
        return header, f"{match[1].lower()}/s"  # the whole name, since x_cm may be beside x_cm_s
    for pattern in (
        r"(.+?)(?i:[\s_]in)?[\s_./-]+(\S+?)",
        r"(.+)[\s_](\S+)",
        r"(.*[a-z])([A-Z]\w+)",
    ):
        if (match := re.fullmatch(pattern, header)) and _is_unit(match[2], match[1]):
            return match[1], UNITS[match[2].casefold()]
    return header, ""


def header_units(headers: Sequence[str]) -> list[str]:
    """Return each header's unit. Beside ``hand_U``, the last letter of ``hand_V`` is an axis."""
    matches = [LAST_LETTER.fullmatch(header) for header in headers]
    units = [split_unit(header)[1] for header in headers]
    with_axes = {match[1] for match, unit in zip(matches, units, strict=True) if match and not unit}
    for column, match in enumerate(matches):
        measured = _MEASURED_IN.get(units[column])
        if match and match[1] in with_axes and measured and not measured.fullmatch(match[1]):
            units[column] = ""
    return units


def _is_unit(suffix: str, name: str) -> bool:
    unit = UNITS.get(suffix.casefold())
    if suffix == "V" and _MOVING_PART.fullmatch(name):
        return False
    if unit in _MEASURED_IN and len(suffix) == 1 and suffix != unit:
        return bool(_MEASURED_IN[unit].fullmatch(name))
    return unit is not None
