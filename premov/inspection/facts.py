"""Describing what premov reads in each file, and summarising a folder's files by montage."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from premov.checks.policy import Policy
from premov.datasets import way_eeg_gal
from premov.datasets.joining.eeg_channels import (
    channel_warnings,
    good_eeg_channels,
    retype_channels,
    signal_warnings,
)
from premov.datasets.joining.events import find_events, find_joins
from premov.datasets.joining.repairs import default_timestamps
from premov.datasets.single_file import is_dataset_mat, read_dataset_mat
from premov.errors import PremovError
from premov.inspection.suggested_command import (
    Keys,
    files_to_inspect,
    is_tracker_file,
    suggest_keys,
    train_command,
)
from premov.notes import listing
from premov.preprocessing.screening import ChannelVerdict, find_bad_stretches, judge_channels
from premov.readers.acquisition import Hints
from premov.readers.any_eeg import checked_hints, read_acquisition
from premov.readers.tables.table import Table
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track
from premov.recording import BRAIN, Recording

_HEADINGS_BY_USE = {
    "eeg": "input",
    "eog": "eyes",
    "unclear": "unclear",
    "no": "unused",
}  # as headings
_NO_BAD_SPAN = ("stretch", "none is left out")
_MAX_SPANS = 12  # listed for one file

Fact = tuple[str, str]  # a heading and its text
# Headings that describe one file, as opposed to its montage.
_FILE_HEADINGS = ("signal", "targets", "stretch", "events", "stream", "")


@dataclass(frozen=True)
class Inspection:
    """One file's description. ``facts`` pairs each heading with its text.

    A file that cannot be read has only an ``error``.
    """

    path: Path
    facts: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    command: str = ""
    error: str = ""
    keys: Keys = field(default_factory=dict)  # the overrides in ``command``
    channels: Mapping[str, ChannelVerdict] = field(default_factory=dict)  # empty for a table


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
            if way_eeg_gal.KAGGLE_FILE.fullmatch(file.name):
                yield _inspect_kaggle(file, path, hints)
            elif is_tracker_file(file):
                yield _inspect_table(file)
            elif is_dataset_mat(file):
                yield _inspect_matlab(file)
            else:
                yield _inspect_eeg(file, path, hints)
        except PremovError as error:
            yield Inspection(file, error=str(error))


def overview(files: Sequence[Inspection], root: Path) -> Iterator[str]:
    """Yield lines for each montage, then how each file differs. Identical files share an entry."""
    if len(files) == 1:
        yield from _entry(str(files[0].path), files[0].facts, files[0].warnings)
        return
    for typical, recordings in _group_by_montage([file for file in files if file.channels]):
        title = f"The cap of {len(recordings)} recording{'s' * (len(recordings) > 1)}"
        yield from _entry(
            title, [*_channel_type_facts(typical), *_channel_facts(typical.channels)], ()
        )
        differences = {
            file.path: (_differences(file, typical), file.warnings) for file in recordings
        }
        yield from _entries(differences, root)
    tables = [file for file in files if not file.channels]
    yield from _entries({file.path: (file.facts, file.warnings) for file in tables}, root)


def _inspect_eeg(file: Path, root: Path, hints: Hints) -> Inspection:
    acquisition = read_acquisition(file, motion=True, hints=hints)
    raw, sfreq = acquisition.raw, acquisition.raw.info["sfreq"]
    recording = Recording(raw, "", "", acquisition.name)
    warnings = [
        *acquisition.notes,
        *retype_channels(raw, acquisition.units),
        *channel_warnings(raw),
        *signal_warnings(recording),
    ]
    warnings += [f"paused or joined at {sample / sfreq:.1f} s" for sample in find_joins(raw)[:5]]
    facts = [("signal", f"{raw.n_times / sfreq:.1f} s at {sfreq:g} Hz")]
    names_by_type = defaultdict(list)
    for name, ch_type in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        names_by_type[ch_type].append(name)
    for ch_type, names in names_by_type.items():
        units = sorted({acquisition.units.get(name, ("",))[0] for name in names} - {""})
        stated = f" in {', '.join(units)}" if units else ""
        facts.append((ch_type, f"{len(names)}{stated}: {listing(names)}"))
    events = find_events(raw)
    as_features = not names_by_type.keys() & set(BRAIN)
    keys = suggest_keys(file, root, acquisition, events, hints, as_features)
    policy = Policy(checks=not as_features)
    verdicts = judge_channels(recording, policy, as_features)
    if as_features:
        warnings.append("it has no EEG channel, so preprocess=features is suggested")
        targets = [name for name in keys.get("data.targets", ()) if name in verdicts]
        verdicts |= dict.fromkeys(targets, ChannelVerdict("no", "the suggested targets"))
    elif not good_eeg_channels(raw):
        warnings.append("it has no good EEG channel")
    facts += _channel_facts(verdicts) + _bad_span_facts([recording], verdicts, policy)
    counts = Counter(event.name for event in events)
    counted = [f"{name[:40]} x{count}" for name, count in counts.most_common()]
    facts.append(("events", listing(counted, 12)))
    for track in acquisition.tracks:
        facts += [("stream", listing(track.table.names)), ("", _describe_timing(track))]
    if unclear := [name for name, verdict in verdicts.items() if verdict.use == "unclear"]:
        keys["preprocess.exclude"] = unclear
    return Inspection(file, facts, warnings, train_command(keys), keys=keys, channels=verdicts)


def _channel_facts(verdicts: Mapping[str, ChannelVerdict]) -> list[tuple[str, str]]:
    """List the channels, grouped by their verdict."""
    names_by_verdict = defaultdict(list)
    for name, verdict in verdicts.items():
        names_by_verdict[verdict.use, verdict.reason].append(name)
    return [
        (heading, f"{listing(names, 300)}: {reason}")
        for use, heading in _HEADINGS_BY_USE.items()
        for (verdict_use, reason), names in names_by_verdict.items()
        if verdict_use == use
    ]


def _bad_span_facts(
    recordings: Sequence[Recording], verdicts: Mapping[str, ChannelVerdict], policy: Policy
) -> list[tuple[str, str]]:
    """List the bad spans that training would leave out."""
    used = [name for name, verdict in verdicts.items() if verdict.use in ("eeg", "eog")]
    facts = []
    for recording in recordings:
        where = f"{recording.name}, " if len(recordings) > 1 else ""
        for span in find_bad_stretches(recording, used, policy):
            channels = "all" if len(span.channels) == len(used) else listing(span.channels, 4)
            when = f"{where}{span.start_s:.2f} to {span.stop_s:.2f} s"
            facts.append(("stretch", f"{when} ({channels}): {span.reason}"))
    if len(facts) > _MAX_SPANS:
        more = f"{len(facts) - _MAX_SPANS} more, which --out page.html draws"
        return [*facts[:_MAX_SPANS], ("stretch", more)]
    return facts or [_NO_BAD_SPAN]


def _inspect_table(file: Path) -> Inspection:
    facts, warnings = [], []
    for table in read_tracker_tables(file):  # a C3D file has points, and analog channels
        table_facts, table_warnings = _describe_table(table)
        facts += table_facts
        warnings += table_warnings
    return Inspection(file, facts, warnings)


def _describe_table(table: Table) -> tuple[list[tuple[str, str]], list[str]]:
    facts, warnings = [("rows", f"{len(table.cells)}")], list(table.notes)
    try:
        clock_notes: list[str] = []
        track = to_track(table, retime=partial(default_timestamps, notes=clock_notes))
        facts.append(("time", _describe_timing(track)))
        warnings = [*track.table.notes, *clock_notes]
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
    finite = values[np.isfinite(values)]
    value_range = (
        f"{finite.min():.6g} to {finite.max():.6g} {unit}".strip() if len(finite) else "empty"
    )
    if len(finite) < len(values):
        value_range += f", {len(values) - len(finite)} missing"
    return f"{name}: {value_range}"


def _describe_timing(track: Track) -> str:
    steps = np.diff(track.times_s)
    gaps = steps[steps > 1.75 * track.step_s]
    text = f"{track.times_s[0]:.3f} to {track.times_s[-1]:.3f} s at {1 / track.step_s:.4g} Hz"
    if np.ptp(np.percentile(steps, [5, 95])) > 0.1 * track.step_s:
        text += ", irregular"
    if len(gaps):
        text += f"; {len(gaps)} gaps, the longest {gaps.max():.2f} s"
    return text


def _inspect_kaggle(file: Path, root: Path, hints: Hints) -> Inspection:
    """Describe one of Kaggle's WAY-EEG-GAL files, and suggest its events as the targets."""
    if file.stem.endswith("events"):
        table = replace(read_tracker_tables(file)[0], frame_hz=way_eeg_gal.SFREQ)
        facts, warnings = _describe_table(table)
        return Inspection(file, facts, [way_eeg_gal.KAGGLE_NOTE, *warnings])
    eeg = _inspect_eeg(file, root, replace(hints, sfreq=hints.sfreq or way_eeg_gal.SFREQ))
    keys: Keys = {}
    if file.with_name(file.name.replace("_data", "_events")).is_file():  # the test set has none
        keys = eeg.keys | {
            "data.root": str(file if file == root else file.parent),
            "data.pattern": "subj{subject}_series{run}_data.csv",
            "data.kinematics": "subj{subject}_series{run}_events.csv",
            "data.ticks_per_s": str(way_eeg_gal.SFREQ),
            "data.targets": ["HandStart"],
        }
    warnings = [way_eeg_gal.KAGGLE_NOTE, *eeg.warnings]
    return replace(eeg, warnings=warnings, keys=keys, command=train_command(keys) if keys else "")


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
        first_target = np.hstack(
            [recording.targets.values[0] for recording in recordings if recording.targets]
        )
        missing_share = np.isnan(first_target).mean()
        text = f"{', '.join(targets.names)} in {targets.units[0]}, {missing_share:.0%} missing"
        facts.append(("targets", text))
    preset = "iackd" if recordings[0].trials else "way_eeg_gal"
    verdicts = judge_channels(recordings[0])
    facts += _channel_facts(verdicts) + _bad_span_facts(recordings, verdicts, Policy())
    keys: Keys = {"data": preset, "data.root": str(file.parent)}
    warnings = [*channel_warnings(raw), *signal_warnings(recordings[0])]
    return Inspection(file, facts, warnings, train_command(keys), keys=keys, channels=verdicts)


def _group_by_montage(files: Sequence[Inspection]) -> Iterator[tuple[Inspection, list[Inspection]]]:
    """Yield the most typical file with all that share most of its channels, until none is left."""

    def uses(file: Inspection) -> frozenset[tuple[str, str]]:
        return frozenset((name, verdict.use) for name, verdict in file.channels.items())

    while files:
        counts = Counter(map(uses, files))
        typical = max(files, key=lambda file: (counts[uses(file)], _n_inputs(file)))
        names = typical.channels.keys()
        is_alike = [
            len(names & file.channels.keys()) > len(names ^ file.channels.keys()) for file in files
        ]
        yield typical, [file for file, alike in zip(files, is_alike, strict=True) if alike]
        files = [file for file, alike in zip(files, is_alike, strict=True) if not alike]


def _n_inputs(file: Inspection) -> int:
    return sum(verdict.use == "eeg" for verdict in file.channels.values())


def _channel_type_facts(file: Inspection) -> list[Fact]:
    """Return each channel type with its count and units, but without the channels' names."""
    return [
        (heading, text.partition(":")[0])
        for heading, text in file.facts
        if heading not in (*_FILE_HEADINGS, *_HEADINGS_BY_USE.values())
    ]


def _differences(file: Inspection, typical: Inspection) -> list[Fact]:
    """Return a file's own facts, and how its channels differ from the typical file's."""
    channels, montage = file.channels, typical.channels
    facts = [fact for fact in file.facts if fact[0] in _FILE_HEADINGS and fact != _NO_BAD_SPAN]
    facts += sorted(set(_channel_type_facts(file)) - set(_channel_type_facts(typical)))
    if missing := [name for name in montage if name not in channels]:
        facts.append(("lacks", listing(missing, 300)))
    if added := [name for name in channels if name not in montage]:
        facts.append(("adds", listing(added, 300)))
    elif not missing and list(channels) != list(montage):
        facts.append(("order", "another than the cap's, which does no harm"))
    uses = {name: verdict.use for name, verdict in montage.items()}
    changed = {
        name: verdict for name, verdict in channels.items() if verdict.use != uses.get(name, "eeg")
    }
    return facts + _channel_facts(changed)


def _entries(
    files: Mapping[Path, tuple[Sequence[Fact], Sequence[str]]], root: Path
) -> Iterator[str]:
    names_by_content = defaultdict(list)
    for path, (facts, warnings) in files.items():
        names_by_content[tuple(facts), tuple(warnings)].append(str(path.relative_to(root)))
    for (facts, warnings), names in names_by_content.items():
        yield from _entry(", ".join(names), facts, warnings)


def _entry(title: str, facts: Sequence[Fact], warnings: Sequence[str]) -> list[str]:
    lines = [f"  {heading:7} {text}" for heading, text in facts]
    return [title, *lines, *(f"  ! {text}" for text in warnings), ""]
