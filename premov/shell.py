"""Quoting the arguments of commands that premov prints, so that they can be pasted into a shell."""

import re
import shlex
import sys
from collections.abc import Sequence

# Hydra would parse these as null, bool or a number, and lose their spelling. An integer keeps it.
_PARSED_BY_HYDRA = re.compile(
    r"(?i)null|true|false|-?(inf|nan|0\d+|\d*[._][\d_]*|[\d_.]+e-?\d+)(?<!^\.)"
)


def quoted(argument: object) -> str:
    """Quote one argument for this platform: for sh, or for both cmd and PowerShell on Windows."""
    text = str(argument)
    if not _is_windows():
        return shlex.quote(text)
    if re.fullmatch(r"[\w./\\:=+-]+", text):
        return text
    if re.search(r"`|\$[\w{(?^$:]", text):  # no quoting suits both, and PowerShell is the default
        return "'" + text.replace("'", "''") + "'"
    return _enclose('"', text)


def override(key: str, value: str | Sequence[str]) -> str:
    """Format ``key=value``, quoted once for Hydra and once for the shell."""
    if _is_windows():  # PowerShell reliably passes on only an argument that is quoted whole
        return quoted(f"{key}={_quote_for_hydra(value)}")
    return f"{key}={quoted(_quote_for_hydra(value))}"


def excluding(channels: Sequence[str]) -> str:
    """Format the override that excludes these channels."""
    return quoted(f"preprocess.exclude={_quote_for_hydra(channels)}")


def _quote_for_hydra(value: str | Sequence[str]) -> str:
    if not isinstance(value, str):
        return "[" + ",".join(map(_quote_for_hydra, value)) + "]"
    if re.fullmatch(r"[\w./-]+", value, re.ASCII) and not _PARSED_BY_HYDRA.fullmatch(value):
        return value
    quote_mark = "'" if _is_windows() else '"'  # whichever the shell's quoting does not use
    return _enclose(quote_mark, value).replace("${", r"\${")


def _enclose(quote_mark: str, text: str) -> str:
    """Wrap in quotes. For Hydra and Windows, a backslash escapes only just before a quote mark."""
    text = re.sub(rf"(\\+)(?={quote_mark}|$)", r"\1\1", text)
    return quote_mark + text.replace(quote_mark, f"\\{quote_mark}") + quote_mark


def _is_windows() -> bool:
    return sys.platform == "win32"
