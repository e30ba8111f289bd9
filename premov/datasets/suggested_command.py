"""A guess at the ``premov train`` command that suits a file."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from premov.datasets.joining.events import Event
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.folders import stem
from premov.readers.tables.cells import TABLE_SUFFIXES
from premov.readers.tables.column_names import split_unit
from premov.readers.tracking.formats import read_tracker_table
from premov.readers.tracking.timestamps import to_track


def guess_task(file: Path, source: Acquisition, events: list[Event]) -> dict[str, str | list[str]]:
    """A guess: a table beside the file, else its own streams and channels, else its events."""
    beside = {
        ending: _likely_targets(columns)
        for table in sorted(file.parent.iterdir())
        if table.suffix.lower() in TABLE_SUFFIXES and table.name.startswith(stem(file))
        if not (ending := table.name.removeprefix(stem(file)))[0].isalnum()
        if (columns := _timed_columns(table))
    }
    if beside:
        ending = max(beside, key=lambda ending: beside[ending][0].lower().endswith("x"))
        return {"data.kinematics": "{stem}" + ending, "data.targets": beside[ending]}
    raw = source.raw
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    names = [name for track in source.tracks for name in track.table.names]
    if names := names or [name for name, kind in kinds if kind == "misc"]:
        return {"data.targets": _likely_targets(names)}
    classes = sorted(name for name, n in Counter(e.name for e in events).most_common(4) if n > 3)
    if len(classes) < 2:
        return {"data.kinematics": "{stem}_hand.csv", "data.targets": ["x", "y", "z"]}
    return {"data.classes": classes, "data.epoch_s": ["0.5", "3.5"], "model": "csp_lda"}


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


def train_command(keys: dict[str, str] | dict[str, str | list[str]]) -> str:
    """Quoted once for Hydra and once for the shell."""

    def text(value: str | list[str]) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(text, value))}]"
        plain = re.fullmatch(r"[\w./-]+", value, re.ASCII) and not re.fullmatch(r"0\d+", value)
        escaped = re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + '\\"' * bool(m[2]), value)
        return value if plain else '"' + escaped.replace("${", r"\${") + '"'

    return " ".join(["premov train", *(f"{k}={shlex.quote(text(v))}" for k, v in keys.items())])
