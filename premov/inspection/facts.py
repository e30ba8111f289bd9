"""What premov reads in a file or folder, and the command that would train on it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from premov.datasets.joining.eeg_channels import channel_warnings, retype_channels
from premov.datasets.joining.events import find_events, find_joins
from premov.datasets.single_file import is_dataset_mat, read_dataset_mat
from premov.errors import PremovError
from premov.inspection.file_kinds import files_to_inspect, is_tracker_file
from premov.inspection.suggested_command import Keys, suggest_keys, train_command
from premov.notes import listing
from premov.preprocessing.quality import ChannelVerdict, find_bad_stretches, judge_channels
from premov.readers.acquisition import Hints
from premov.readers.any_eeg import checked_hints, read_acquisition
from premov.readers.tables.table import Table
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track
from premov.recording import Recording

USES = {"eeg": "input", "eog": "eyes", "unclear": "unclear", "no": "unused"}  # as headings
NO_STRETCH = ("stretch", "none is left out")
_MOST_STRETCHES = 12  # that are listed for a file


@dataclass(frozen=True)
class Inspection:
    """``facts`` pairs a heading with its text. A file that cannot be read has only an ``error``."""

    path: Path
    facts: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    command: str = ""
    error: str = ""
    keys: Keys = field(default_factory=dict)  # those of the command
    channels: Mapping[str, ChannelVerdict] = field(default_factory=dict)  # none for a table


def inspect(
    path: Path | str,
    *,
    sfreq: float | None = None,
    eeg_unit: str | None = None,
    stream: str | None = None,
) -> Iterator[Inspection]:
    """Describe what premov reads in a file, or in each recording and table of a folder.

    Args:
        path: The file or the folder.
        sfreq: The sampling rate in Hz, for a file that does not state it.
        eeg_unit: The unit, such as ``"uV"``, for a file that does not state it.
        stream: The name of an XDF file's EEG stream, or of a MATLAB file's matrix.
    """
    path, hints = Path(path), checked_hints(sfreq, eeg_unit, stream)
    for file in files_to_inspect(path):
        try:
            if is_tracker_file(file):
                yield _inspect_table(file)
            elif is_dataset_mat(file):
                yield _inspect_matlab(file)
            else:
                yield _inspect_eeg(file, path, hints)
        except PremovError as error:
            yield Inspection(file, error=str(error))


def _inspect_eeg(file: Path, root: Path, hints: Hints) -> Inspection:
    acquisition = read_acquisition(file, motion=True, hints=hints)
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
    recording = Recording(raw, "", "", acquisition.name)
    verdicts = judge_channels(recording)
    facts += channel_facts(verdicts) + _stretch_facts([recording], verdicts)
    events = find_events(raw)
    counts = Counter(event.name for event in events)
    facts.append(("events", listing([f"{name[:40]} x{n}" for name, n in counts.most_common()], 12)))
    for track in acquisition.tracks:
        facts += [("stream", listing(track.table.names)), ("", _describe_timing(track))]
    keys = suggest_keys(file, root, acquisition, events, hints)
    if unclear := [name for name, verdict in verdicts.items() if verdict.use == "unclear"]:
        keys["preprocess.exclude"] = unclear
    return Inspection(file, facts, warnings, train_command(keys), keys=keys, channels=verdicts)


def channel_facts(verdicts: Mapping[str, ChannelVerdict]) -> list[tuple[str, str]]:
    """The channels, gathered by their verdict."""
    same = defaultdict(list)
    for name, verdict in verdicts.items():
        same[verdict.use, verdict.reason].append(name)
    return [
        (heading, f"{listing(names, 300)}: {reason}")
        for use, heading in USES.items()
        for (its_use, reason), names in same.items()
        if its_use == use
    ]


def _stretch_facts(
    recordings: Sequence[Recording], verdicts: Mapping[str, ChannelVerdict]
) -> list[tuple[str, str]]:
    used = [name for name, verdict in verdicts.items() if verdict.use in ("eeg", "eog")]
    facts = []
    for recording in recordings:
        where = f"{recording.name}, " if len(recordings) > 1 else ""
        for bad in find_bad_stretches(recording, used):
            channels = "all" if len(bad.channels) == len(used) else listing(bad.channels, 4)
            when = f"{where}{bad.start_s:.2f} to {bad.stop_s:.2f} s"
            facts.append(("stretch", f"{when} ({channels}): {bad.reason}"))
    if len(facts) > _MOST_STRETCHES:
        more = f"{len(facts) - _MOST_STRETCHES} more, which --out page.html draws"
        return [*facts[:_MOST_STRETCHES], ("stretch", more)]
    return facts or [NO_STRETCH]


def _inspect_table(file: Path) -> Inspection:
    facts, warnings = [], []
    for table in read_tracker_tables(file):  # a C3D file has points, and analog channels
        own_facts, own_warnings = _describe_table(table)
        facts += own_facts
        warnings += own_warnings
    return Inspection(file, facts, warnings)


def _describe_table(table: Table) -> tuple[list[tuple[str, str]], list[str]]:
    facts, warnings = [("rows", f"{len(table.cells)}")], list(table.notes)
    try:
        track = to_track(table)
        facts.append(("time", _describe_timing(track)))
        warnings = list(track.table.notes)
        if len(track.times_s) < 0.75 * len(table.cells):
            warnings.append(
                "if several hands or markers have a row for each time, choose one for training "
                "with +data.where.COLUMN=VALUE"
            )
    except PremovError as error:
        warnings.append(str(error))
    if table.events:
        facts.append(("events", listing(sorted({name for _, name in table.events}))))
    facts += [("column", _describe_column(table, i)) for i in range(min(len(table.names), 40))]
    if len(table.names) > 40:
        facts.append(("also", listing(table.names[40:])))
    return facts, warnings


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
    verdicts = judge_channels(recordings[0])
    facts += channel_facts(verdicts) + _stretch_facts(recordings, verdicts)
    keys: Keys = {"data": name, "data.root": str(file.parent)}
    return Inspection(
        file, facts, channel_warnings(raw), train_command(keys), keys=keys, channels=verdicts
    )
