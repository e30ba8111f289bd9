"""A guess at the ``premov train`` command that suits a file."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from premov.datasets.joining.events import Event
from premov.errors import PremovError
from premov.inspection.file_kinds import is_tracker_file
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.bids_layout import bids_root
from premov.readers.eeg.formats import PLAIN_SUFFIXES
from premov.readers.folders import stem
from premov.readers.tables.column_names import folded, split_unit
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import to_track
from premov.shell import override

Keys = dict[str, str | list[str]]
_NO_TRIAL = re.compile(r"(?i)^bad|boundary|rest|pause|break|baseline|fixation|blink|art[ei]fact")


def suggest_keys(
    file: Path, root: Path, acquisition: Acquisition, events: list[Event], hints: Hints
) -> Keys:
    """``root`` is what the user asked about: the file itself, or a folder above it."""
    # Beside run1_eeg.csv lies run1_hand.csv, and beside run1.edf too.
    run = re.sub(r"(?i)[\W_]eeg$", "", stem(file)) or stem(file)
    task = _table_beside(file, stem(file), "{stem}")
    pattern = f"*{file.suffix}"
    if run != stem(file) and (file.suffix.lower() in PLAIN_SUFFIXES or not task):
        pattern = "{run}" + file.name.removeprefix(run)
        task = task or _table_beside(file, run, "{run}")
    top = bids_root(file)
    data: Keys
    if top and not task:
        data = {"data": "bids", "data.root": str(top)}
    elif file == root:
        data = {"data": "files", "data.root": str(file)}
        if "{run}" in task.get("data.kinematics", ""):
            data["data.pattern"] = pattern
    else:
        # A folder of subjects' folders is one dataset.
        folder = root if file.parent.parent == root else file.parent
        data = {"data": "files", "data.root": str(folder), "data.pattern": pattern}
    for name, value in vars(hints).items():
        if value is not None:
            data[f"data.{name}"] = str(value)
    task = task or _own_task(acquisition, events)
    if "data.targets" in task and (trials := _likely_trials(acquisition, events)):
        task["data.trials"] = trials
    return data | task


def merged(suggestions: Iterable[Keys]) -> list[Keys]:
    """One for each that differs in more than the channels that it leaves out."""
    distinct: dict[str, Keys] = {}
    for keys in suggestions:
        rest = {key: value for key, value in keys.items() if key != "preprocess.exclude"}
        kept = distinct.setdefault(repr(rest), rest)
        if excluded := [*kept.get("preprocess.exclude", []), *keys.get("preprocess.exclude", [])]:
            kept["preprocess.exclude"] = list(dict.fromkeys(excluded))
    return list(distinct.values())


def train_command(keys: Keys) -> str:
    return " ".join(["premov train", *(override(key, value) for key, value in keys.items())])


def _table_beside(file: Path, run: str, field: str) -> Keys:
    """The keys for a table like ``run1_hand.csv``, if there is one. Positions come first."""
    found: list[Keys] = []
    for table in sorted(file.parent.iterdir()):
        ending = table.name.removeprefix(run)
        # run10.csv does not belong to run1.edf.
        if not table.name.startswith(run) or not ending or ending[0].isalnum():
            continue
        if is_tracker_file(table) and (columns := _timed_columns(table)):
            found.append(
                {"data.kinematics": field + ending, "data.targets": _likely_targets(columns)}
            )
    with_axes = [keys for keys in found if keys["data.targets"][0].lower().endswith("x")]
    return (with_axes or found or [{}])[0]


def _own_task(acquisition: Acquisition, events: list[Event]) -> Keys:
    """The file's own streams and channels, or else its events."""
    names = [name for track in acquisition.tracks for name in track.table.names]
    if not names:
        kinds = zip(acquisition.raw.ch_names, acquisition.raw.get_channel_types(), strict=True)
        names = [name for name, kind in kinds if kind == "misc"]
    if names:
        return {"data.targets": _likely_targets(names)}
    spelling = {folded(event.name): event.name for event in reversed(events)}
    commonest = Counter(spelling[folded(event.name)] for event in events).most_common(4)
    classes = sorted(name for name, count in commonest if count > 3)
    if len(classes) < 2:
        return {"data.kinematics": "{stem}_hand.csv", "data.targets": ["x", "y", "z"]}
    return {"data.classes": classes, "data.epoch_s": ["0.5", "3.5"], "model": "csp_lda"}


def _likely_trials(acquisition: Acquisition, events: list[Event]) -> list[str]:
    """Events that recur and last, with time between them. They may mark the movements."""
    lasting = [e for e in events if e.duration_s >= 0.5 and not _NO_TRIAL.search(e.name)]
    spelling = {folded(event.name): event.name for event in reversed(lasting)}
    counts = Counter(spelling[folded(event.name)] for event in lasting)
    has_pauses = sum(event.duration_s for event in lasting) < 0.9 * acquisition.raw.times[-1]
    return sorted(counts) if has_pauses and 3 * len(counts) < len(lasting) else []


def _timed_columns(file: Path) -> tuple[str, ...]:
    try:
        table = read_tracker_tables(file)[0]
    except PremovError:
        return ()
    try:
        return to_track(table).table.names
    except PremovError:  # the command will ask for the times, if the table holds positions
        return table.names if _likely_targets(table.names)[0].lower().endswith("x") else ()


def _likely_targets(names: Sequence[str]) -> list[str]:
    """The axes of one point, and the hand's if its name says so. Else the first columns."""
    bare = [split_unit(name)[0] for name in names]
    points = defaultdict(list)
    for name in bare:
        axis = re.fullmatch(r"(?i)(.*[\W_])?[xyz]", name)
        if axis and not re.search(r"(?i)rot|quat|acc|gyr|error", name):
            points[axis[1] or ""].append(name)
    if points:
        named = [point for point in points if re.search(r"(?i)^$|hand|wrist|palm", point)]
        return points[(named or list(points))[0]][:3]
    others = [name for name in bare if not re.search(r"(?i)time|frame|trial", name)]
    return (others or list(names))[:3]
