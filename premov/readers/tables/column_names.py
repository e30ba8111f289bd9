"""Normalising the spelling of column names and their units."""

import re
import unicodedata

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
    for pattern in (
        r"(.+?)(?i:[\s_]in)?[\s_./-]+(\S+?)",
        r"(.+)[\s_](\S+)",
        r"(.*[a-z])([A-Z]\w+)",
    ):
        if (match := re.fullmatch(pattern, header)) and match[2].casefold() in UNITS:
            return match[1], UNITS[match[2].casefold()]
    return header, ""
