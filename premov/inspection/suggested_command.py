"""Sorting a folder into EEG files and trackers' tables, and guessing a ``premov train`` command."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from premov.channels import is_electrode
from premov.datasets.joining.events import Event
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.bids import bids_root
from premov.readers.eeg.formats import EEG_SUFFIXES, PLAIN_SUFFIXES, is_eeg_file
from premov.readers.folders import stem, visible_paths
from premov.readers.tables.cells import TABLE_SUFFIXES
from premov.readers.tables.column_names import casefolded, split_unit
from premov.readers.tracking.formats import TRACKER_SUFFIXES, read_tracker_tables
from premov.readers.tracking.timestamps import to_track
from premov.shell import override

_METADATA_FILE = re.compile(
    r"(?i)(.*_)?(channels|events|electrodes|scans|sessions|participants|motion)\.tsv"
    r"|(readme|licen[cs]e).*|WS_P.*\.mat|.*_AllLifts\.mat"
)
_HEAD_BYTES = 4096

Keys = dict[str, str | list[str]]  # a command's overrides
_NON_TRIAL_EVENT = re.compile(
    r"(?i)^bad|boundary|rest|pause|break|baseline|fixation|blink|art[ei]fact"
)


def files_to_inspect(path: Path) -> list[Path]:
    """List the recordings and tables in a folder, or ``path`` itself if it is one of them."""
    if not path.exists():
        raise PremovError(f"There is no file or folder {path}. Check the path.")
    if not path.is_dir() or is_eeg_file(path):
        return [path]
    files = [
        file
        for file in visible_paths(path)
        if (is_eeg_file(file) or file.suffix.lower() in (".mat", *TRACKER_SUFFIXES))
        and not _METADATA_FILE.fullmatch(file.name)
    ]
    if not files:
        suffixes = ", ".join((*EEG_SUFFIXES, ".mat", *TRACKER_SUFFIXES))
        raise PremovError(f"{path} holds no recording or table. premov reads: {suffixes}.")
    return files


def is_tracker_file(file: Path) -> bool:
    """Take a table for a tracker's, unless it is named ``*eeg`` or its header has electrodes."""
    if file.suffix.lower() not in TABLE_SUFFIXES:
        return file.suffix.lower() in TRACKER_SUFFIXES
    if re.search(r"(?i)(^|[\W_])eeg$", file.stem):
        return False
    try:
        with file.open("rb") as opened:
            header = opened.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")
    except OSError:  # the reader will report it
        return True
    if "OpenBCI" in header:
        return False
    is_motion_capture = re.search(r"MARKER_NAMES|Format Version|Trajectories", header)
    if file.suffix.lower() == ".xlsx" or is_motion_capture:
        return True  # motion capture may call its markers C7 and T10 too
    for line in header.splitlines()[:20]:
        words = [word for word in re.split(r"[^A-Za-z0-9]+", line) if word[:1].isalpha()]
        if len({word for word in words if is_electrode(word)}) >= max(3, len(words) / 4):
            return False
    return True


def suggest_keys(
    file: Path,
    root: Path,
    acquisition: Acquisition,
    events: list[Event],
    hints: Hints,
    as_features: bool,
) -> Keys:
    """Guess the overrides for ``file``. ``root`` is the inspected path: the file, or a parent."""
    # run1_hand.csv belongs to run1.edf, and also to run1_eeg.csv.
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
    task = task or _task_in_file(acquisition, events, as_features)
    if "data.targets" in task and (trials := _likely_trials(acquisition, events)):
        task["data.trials"] = trials
    return data | task | ({"preprocess": "features"} if as_features else {})


def merged(suggestions: Iterable[Keys]) -> list[Keys]:
    """Merge suggestions that differ only in the channels that they exclude."""
    distinct: dict[str, Keys] = {}
    for keys in suggestions:
        other_keys = {key: value for key, value in keys.items() if key != "preprocess.exclude"}
        kept = distinct.setdefault(repr(other_keys), other_keys)
        if excluded := [*kept.get("preprocess.exclude", []), *keys.get("preprocess.exclude", [])]:
            kept["preprocess.exclude"] = list(dict.fromkeys(excluded))
    return list(distinct.values())


def train_command(keys: Keys) -> str:
    """Format the overrides as a command that can be pasted into a shell."""
    return " ".join(["premov train", *(override(key, value) for key, value in keys.items())])


def _table_beside(file: Path, run: str, field: str) -> Keys:
    """Return the overrides for a table like ``run1_hand.csv``, preferring one with positions."""
    candidates: list[Keys] = []
    for table in sorted(file.parent.iterdir()):
        suffix = table.name.removeprefix(run)
        # run10.csv does not belong to run1.edf.
        if not table.name.startswith(run) or not suffix or suffix[0].isalnum():
            continue
        if is_tracker_file(table) and (columns := _timed_columns(table)):
            candidates.append(
                {"data.kinematics": field + suffix, "data.targets": _likely_targets(columns)}
            )
    with_axes = [keys for keys in candidates if keys["data.targets"][0].lower().endswith("x")]
    return (with_axes or candidates or [{}])[0]


def _task_in_file(acquisition: Acquisition, events: list[Event], as_features: bool) -> Keys:
    """Guess targets from the file's own streams and channels, or else classes from its events."""
    names = [name for track in acquisition.tracks for name in track.table.names]
    if not names:
        ch_types = zip(acquisition.raw.ch_names, acquisition.raw.get_channel_types(), strict=True)
        names = [name for name, ch_type in ch_types if ch_type == "misc"]
        if as_features and 0 < len(names) < len(_signal_channels(acquisition)):
            return {"data.targets": names}  # all of them, as any other would become an input
    if names:
        return {"data.targets": _likely_targets(names)}
    spelling = {casefolded(event.name): event.name for event in reversed(events)}
    commonest = Counter(spelling[casefolded(event.name)] for event in events).most_common(4)
    classes = sorted(name for name, count in commonest if count > 3)
    if len(classes) < 2:
        return {"data.kinematics": "{stem}_hand.csv", "data.targets": ["x", "y", "z"]}
    return {"data.classes": classes, "data.epoch_s": ["0.5", "3.5"], "model": "csp_lda"}


def _signal_channels(acquisition: Acquisition) -> list[str]:
    ch_types = zip(acquisition.raw.ch_names, acquisition.raw.get_channel_types(), strict=True)
    return [name for name, ch_type in ch_types if ch_type != "stim"]


def _likely_trials(acquisition: Acquisition, events: list[Event]) -> list[str]:
    """Name the events that may mark movements: they recur, last, and have pauses between them."""
    lasting = [
        event
        for event in events
        if event.duration_s >= 0.5 and not _NON_TRIAL_EVENT.search(event.name)
    ]
    spelling = {casefolded(event.name): event.name for event in reversed(lasting)}
    counts = Counter(spelling[casefolded(event.name)] for event in lasting)
    has_pauses = sum(event.duration_s for event in lasting) < 0.9 * acquisition.raw.times[-1]
    return sorted(counts) if has_pauses and 3 * len(counts) < len(lasting) else []


def _timed_columns(file: Path) -> tuple[str, ...]:
    """Return a table's column names if it has timestamps or positions, and otherwise none."""
    try:
        table = read_tracker_tables(file)[0]
    except PremovError:
        return ()
    try:
        return to_track(table).table.names
    except PremovError:  # the command will ask for the times, if the table holds positions
        return table.names if _likely_targets(table.names)[0].lower().endswith("x") else ()


def _likely_targets(names: Sequence[str]) -> list[str]:
    """Choose the axes of one point, preferably the hand, or else the first three columns."""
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
