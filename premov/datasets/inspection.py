"""What premov reads in a file or folder, and the command that would train on it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from premov.datasets.joining.eeg_channels import channel_warnings, retype_channels
from premov.datasets.joining.events import find_events, find_joins
from premov.datasets.single_file import read_dataset_mat
from premov.datasets.suggested_command import suggest_command, train_command
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.any_eeg import read_acquisition
from premov.readers.eeg.formats import EEG_SUFFIXES, is_eeg_file
from premov.readers.folders import visible_paths
from premov.readers.tables.cells import TABLE_SUFFIXES
from premov.readers.tables.table import Table
from premov.readers.tracking.formats import read_tracker_table
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track

_NO_RECORDING = re.compile(
    r"(?i)(.*_)?(channels|events|electrodes|scans|sessions|participants|motion)\.tsv"
    r"|(readme|licen[cs]e).*|WS_P.*\.mat|.*_AllLifts\.mat"
)


@dataclass(frozen=True)
class Inspection:
    """``facts`` pairs a heading with its text. A file that cannot be read has only an ``error``."""

    path: Path
    facts: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    command: str = ""
    error: str = ""


def inspect(path: Path | str) -> Iterator[Inspection]:
    """One for the file, or for each recording and table in the folder."""
    path = Path(path)
    if not path.exists():
        raise PremovError(f"There is no file or folder {path}. Check the path.")
    files = [path]
    if path.is_dir() and not is_eeg_file(path):
        files = [
            file
            for file in visible_paths(path)
            if (is_eeg_file(file) or file.suffix.lower() in (".mat", *TABLE_SUFFIXES))
            and not _NO_RECORDING.fullmatch(file.name)
        ]
    if not files:
        suffixes = ", ".join((*EEG_SUFFIXES, ".mat", *TABLE_SUFFIXES))
        raise PremovError(f"{path} holds no recording or table. premov reads: {suffixes}.")
    for file in files:
        try:
            if file.suffix.lower() in TABLE_SUFFIXES:
                yield _inspect_table(file)
            elif file.suffix.lower() == ".mat":
                yield _inspect_matlab(file)
            else:
                yield _inspect_eeg(file, path)
        except PremovError as error:
            yield Inspection(file, error=str(error))


def _inspect_eeg(file: Path, root: Path) -> Inspection:
    acquisition = read_acquisition(file, motion=True)
    raw, sfreq = acquisition.raw, acquisition.raw.info["sfreq"]
    warnings = [
        *acquisition.notes,
        *retype_channels(raw, acquisition.units),
        *channel_warnings(raw),
    ]
    warnings += [f"paused or joined at {sample / sfreq:.1f} s" for sample in find_joins(raw)[:5]]
    facts = [("signal", f"{raw.n_times / sfreq:.1f} s at {sfreq:g} Hz")]
    kinds = defaultdict(list)
    for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        kinds[kind].append(name)
    for kind, names in kinds.items():
        units = sorted({acquisition.units.get(name, ("",))[0] for name in names} - {""})
        stated = f" in {', '.join(units)}" if units else ""
        facts.append((kind, f"{len(names)}{stated}: {listing(names)}"))
    if raw.info["bads"]:
        facts.append(("bad", listing(raw.info["bads"])))
    events = find_events(raw)
    counts = Counter(event.name for event in events)
    facts.append(("events", listing([f"{name[:40]} x{n}" for name, n in counts.most_common()], 12)))
    for track in acquisition.tracks:
        facts += [("stream", listing(track.table.names)), ("", _describe_timing(track))]
    return Inspection(file, facts, warnings, suggest_command(file, root, acquisition, events))


def _inspect_table(file: Path) -> Inspection:
    table = read_tracker_table(file)
    facts, warnings = [("rows", f"{len(table.cells)}")], list(table.notes)
    try:
        track = to_track(table)
        facts.append(("time", _describe_timing(track)))
        warnings = list(track.table.notes)
    except PremovError as error:
        warnings.append(str(error))
    facts += [("column", _describe_column(table, i)) for i in range(min(len(table.names), 40))]
    if len(table.names) > 40:
        facts.append(("also", listing(table.names[40:])))
    return Inspection(file, facts, warnings)


def _describe_column(table: Table, column: int) -> str:
    name, unit = table.names[column], table.units[column]
    try:
        values = table.numbers(column)
    except PremovError as error:
        labels = sorted(set(table.labels(column).tolist()) - {""})
        mostly_numbers = sum(label[-1].isdecimal() for label in labels) > max(20, len(labels) / 2)
        if mostly_numbers:
            return f"{name}: {error}"
        return f"{name}: text: {listing(labels, 6)}"
    known = values[np.isfinite(values)]
    span = f"{known.min():.6g} to {known.max():.6g} {unit}".strip() if len(known) else "empty"
    if len(known) < len(values):
        span += f", {len(values) - len(known)} missing"
    return f"{name}: {span}"


def _describe_timing(track: Track) -> str:
    steps = np.diff(track.times_s)
    gaps = steps[steps > 1.75 * track.step_s]
    text = f"{track.times_s[0]:.3f} to {track.times_s[-1]:.3f} s at {1 / track.step_s:.4g} Hz"
    if np.ptp(np.percentile(steps, [5, 95])) > 0.1 * track.step_s:
        text += ", irregular"
    if len(gaps):
        text += f"; {len(gaps)} gaps, the longest {gaps.max():.2f} s"
    return text


def _inspect_matlab(file: Path) -> Inspection:
    recordings = read_dataset_mat(file)
    raw, targets = recordings[0].raw, recordings[0].targets
    seconds = sum(recording.raw.n_times for recording in recordings) / recordings[0].sfreq
    pieces = f", in {len(recordings)} separate trials" if len(recordings) > 1 else ""
    facts = [
        ("signal", f"{seconds:.1f} s at {recordings[0].sfreq:g} Hz{pieces}"),
        ("eeg", f"{len(raw.ch_names)}: {listing(raw.ch_names)}"),
    ]
    if targets:
        unknown = np.hstack([np.isnan(r.targets.values[0]) for r in recordings if r.targets]).mean()
        text = f"{', '.join(targets.names)} in {targets.units[0]}, {unknown:.0%} missing"
        facts.append(("targets", text))
    name = "iackd" if recordings[0].trials else "way_eeg_gal"
    command = train_command({"data": name, "data.root": str(file.parent)})
    return Inspection(file, facts, channel_warnings(raw), command)
