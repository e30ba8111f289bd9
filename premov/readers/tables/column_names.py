"""How people spell a column's name and its unit."""

import re
import unicodedata

_UNIT_WORDS = {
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
UNITS = {w.casefold(): unit for unit, words in _UNIT_WORDS.items() for w in [unit, *words.split()]}
LENGTHS_M = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}


def known_unit(stated: str) -> str:
    """``Millimeters`` is mm. A unit that is not known stays as it is stated."""
    return UNITS.get(stated.casefold(), stated)


def folded(label: str) -> str:
    """The same text for all spellings that differ only in letter case or Unicode form."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold())


def name_key(name: str) -> str:
    """The form in which names of columns, events and classes are compared."""
    return re.sub(r"[\s_]+", "", folded(name))


def split_unit(header: str) -> tuple[str, str]:
    """``x (mm)``, ``x_mm`` and ``X in mm`` are the name x and the unit mm."""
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
