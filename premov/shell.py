"""Words of a command that premov prints, quoted so that the user can type them as they stand."""

import re
import shlex
import sys
from collections.abc import Sequence

# Hydra would read these as values that are spelt otherwise, unlike a plain whole number.
_NO_TEXT = re.compile(r"(?i)null|true|false|-?(inf|nan|0\d+|\d*[._][\d_]*|[\d_.]+e-?\d+)(?<!^\.)")


def quoted(word: object) -> str:
    """One word for this system's shells: sh, or both of Windows' cmd and PowerShell."""
    text = str(word)
    if not _is_windows():
        return shlex.quote(text)
    if re.fullmatch(r"[\w./\\:=+-]+", text):
        return text
    if re.search(r"`|\$[\w{(?^$:]", text):  # no quoting suits both, and PowerShell is the default
        return "'" + text.replace("'", "''") + "'"
    return _within('"', text)


def override(key: str, value: str | Sequence[str]) -> str:
    """``key=value``, quoted once for Hydra and once for the shell."""
    if _is_windows():  # PowerShell is sure to pass on only a word that is quoted whole
        return quoted(f"{key}={_for_hydra(value)}")
    return f"{key}={quoted(_for_hydra(value))}"


def excluding(channels: Sequence[str]) -> str:
    """The word that leaves these channels out."""
    return quoted(f"preprocess.exclude={_for_hydra(channels)}")


def _for_hydra(value: str | Sequence[str]) -> str:
    if not isinstance(value, str):
        return "[" + ",".join(map(_for_hydra, value)) + "]"
    if re.fullmatch(r"[\w./-]+", value, re.ASCII) and not _NO_TEXT.fullmatch(value):
        return value
    mark = "'" if _is_windows() else '"'  # the one that the shell's own quoting leaves free
    return _within(mark, value).replace("${", r"\${")


def _within(mark: str, text: str) -> str:
    """For Hydra and for Windows, a backslash escapes only before a mark, the closing one too."""
    text = re.sub(rf"(\\+)(?={mark}|$)", r"\1\1", text)
    return mark + text.replace(mark, f"\\{mark}") + mark


def _is_windows() -> bool:
    return sys.platform == "win32"
