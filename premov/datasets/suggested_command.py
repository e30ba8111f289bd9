"""A guess at the ``premov train`` command that suits a file."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from premov.datasets.joining.events import Event
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.bids_layout import bids_root
from premov.readers.folders import stem
from premov.readers.tables.cells import TABLE_SUFFIXES
from premov.readers.tables.column_names import split_unit
from premov.readers.tracking.formats import read_tracker_table
from premov.readers.tracking.timestamps import to_track

Keys = dict[str, str | list[str]]


def suggest_command(file: Path, root: Path, acquisition: Acquisition, events: list[Event]) -> str:
    """``root`` is what the user asked about: the file itself, or a folder above it."""
    task = _guess_task(file, acquisition, events)
    top = bids_root(file)
    data: Keys
    if top and "data.kinematics" not in task:
        data = {"data": "bids", "data.root": str(top)}
    elif file == root:
        data = {"data": "files", "data.root": str(file)}
    else:
        data = {"data": "files", "data.root": str(file.parent), "data.pattern": f"*{file.suffix}"}
    return train_command(data | task)


def train_command(keys: Keys) -> str:
    """Each value is quoted once for Hydra and once for the shell."""
    overrides = [f"{key}={shlex.quote(_for_hydra(value))}" for key, value in keys.items()]
    return " ".join(["premov train", *overrides])


def _guess_task(file: Path, acquisition: Acquisition, events: list[Event]) -> Keys:
    """A table beside the file, else its own streams and channels, else its events."""
    if beside := _targets_beside(file):
        with_axes = [ending for ending in beside if beside[ending][0].lower().endswith("x")]
        ending = (with_axes or list(beside))[0]
        return {"data.kinematics": "{stem}" + ending, "data.targets": beside[ending]}
    names = [name for track in acquisition.tracks for name in track.table.names]
    if not names:
        kinds = zip(acquisition.raw.ch_names, acquisition.raw.get_channel_types(), strict=True)
        names = [name for name, kind in kinds if kind == "misc"]
    if names:
        return {"data.targets": _likely_targets(names)}
    commonest = Counter(event.name for event in events).most_common(4)
    classes = sorted(name for name, count in commonest if count > 3)
    if len(classes) < 2:
        return {"data.kinematics": "{stem}_hand.csv", "data.targets": ["x", "y", "z"]}
    return {"data.classes": classes, "data.epoch_s": ["0.5", "3.5"], "model": "csp_lda"}


def _targets_beside(file: Path) -> dict[str, list[str]]:
    """The likely targets of each table like ``run1_hand.csv``, by its ending, ``_hand.csv``."""
    found = {}
    for table in sorted(file.parent.iterdir()):
        if table.suffix.lower() not in TABLE_SUFFIXES or not table.name.startswith(stem(file)):
            continue
        ending = table.name.removeprefix(stem(file))
        if ending[0].isalnum():  # run10.csv does not belong to run1.edf
            continue
        if columns := _timed_columns(table):
            found[ending] = _likely_targets(columns)
    return found


def _timed_columns(file: Path) -> tuple[str, ...]:
    try:
        return to_track(read_tracker_table(file)).table.names
    except PremovError:
        return ()


def _likely_targets(names: Sequence[str]) -> list[str]:
    bare = [split_unit(name)[0] for name in names]
    for pattern in (r"(?i)[xyz]", r"(?i).*[\W_][xyz]", r"(?i)(?!.*(time|frame|trial)).*"):
        if found := [name for name in bare if re.fullmatch(pattern, name)]:
            return found[:3]
    return list(names[:3])


def _for_hydra(value: str | list[str]) -> str:
    if isinstance(value, list):
        return "[" + ",".join(_for_hydra(item) for item in value) + "]"
    if re.fullmatch(r"[\w./-]+", value, re.ASCII) and not re.fullmatch(r"0\d+", value):
        return value
    # Hydra takes a backslash as an escape only before a quotation mark, the closing one included.
    value = re.sub(r'(\\+)(?="|$)', r"\1\1", value)
    value = value.replace('"', r"\"").replace("${", r"\${")
    return f'"{value}"'
