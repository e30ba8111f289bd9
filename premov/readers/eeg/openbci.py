"""The header of the text that OpenBCI's GUI saves."""

import re
from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.readers.tables.numbers import NUMERIC
from premov.readers.tables.table import Table


def is_openbci(cells: np.ndarray) -> bool:
    return str(cells[0, 0]).startswith("%OpenBCI")


def openbci_table(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table:
    """Comments come first. A row of names follows them, from version 5 of the GUI on."""
    start = int(np.strings.startswith(cells[:, 0], "%").argmin())
    if not 0 < start < len(cells) - 1:
        raise PremovError(f"{path} holds no samples. Copy or export it again.")
    first = [" ".join(cell.split()) for cell in cells[start].tolist()]
    if NUMERIC.fullmatch(first[0]):
        names = _old_names(path, " ".join(cells[:start, 0].tolist()), first)
    else:
        names, start = first, start + 1
    cells, lines = cells[start:], lines[start:]
    width = max(i + 1 for i, name in enumerate(names) if name)
    is_filled = cells != ""
    is_misshapen = is_filled[:, width:].any(1)
    is_misshapen[:-1] |= is_filled[0, width - 1] & ~is_filled[:-1, width - 1]
    if is_misshapen.any():
        raise PremovError(
            f"{path}, line {lines[is_misshapen.argmax()]} does not have the {width} cells that "
            "its header names. Delete the line, or export the file again."
        )
    used = [i for i in range(width) if names[i] not in ("Other", "Not Used")]
    units = tuple("µV" if names[i].startswith("EXG") else "" for i in used)
    return Table(str(path), tuple(names[i] for i in used), units, cells[:, used], lines)


def _old_names(path: Path, comments: str, row: list[str]) -> list[str]:
    """A counter, the EEG, three more channels, and then perhaps the time of day and Unix time."""
    stated = re.search(r"(?i)number of channels\s*=\s*(\d{1,3})", " ".join(comments.split()))
    width = sum(map(bool, row))
    if not stated or int(stated[1]) >= width:
        raise PremovError(
            f"{path} does not say which columns are EEG. Add a row of names above its numbers."
        )
    names = ["Sample Index", *(f"EXG Channel {i}" for i in range(int(stated[1])))]
    for number, cell in enumerate(row[len(names) : width]):
        if ":" in cell:
            names.append("Timestamp (Formatted)")
        elif re.fullmatch(r"\d{13}", cell):
            names.append("Timestamp")
        else:
            names.append(f"Aux Channel {number}")
    return names
