"""Where things lie in a BIDS tree: its top, a name's entities, and a recording's sidecars."""

import os
import re
from pathlib import Path

from premov.readers.tables.cells import read_cells


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"([a-z]+)-([^_.]+)", path.name))


def bids_root(path: Path) -> Path | None:
    """The top of the BIDS tree in which this is an EEG or iEEG recording, if it is one."""
    path = absolute_path(path)
    if re.fullmatch(r"sub-.+_i?eeg\.\w+", path.name) and path.parent.name in ("eeg", "ieeg"):
        for folder in path.parents[1:3]:
            if folder.name == f"sub-{entities(path)['sub']}":
                return folder.parent
    return None


def absolute_path(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))  # DataLad's links must not be followed


def bids_sidecars(path: Path, motion: bool) -> list[Path]:
    """The tables and JSON files that may apply to a recording, and with ``motion`` its tracks."""
    top, own = bids_root(path), entities(path)
    assert top is not None
    person = top / f"sub-{own['sub']}"
    # MNE-BIDS takes the best match from anywhere in the person's folder.
    found = [*top.glob("*"), *person.glob("*"), *person.glob("*/*"), *person.glob("*/*/*")]

    def applies(file: Path) -> bool:
        if file.suffix not in (".json", ".tsv") or file.name.startswith((".", "participants.")):
            return False
        if file.name.endswith("_motion.tsv") and not motion:
            return False
        return "task" not in own or entities(file).get("task", own["task"]) == own["task"]

    return sorted(file for file in found if applies(file) and file.is_file())


def read_tsv(path: Path) -> list[dict[str, str]]:
    header, *rows = read_cells(path, "\t")[0].tolist()
    return [dict(zip(header, row, strict=True)) for row in rows]
