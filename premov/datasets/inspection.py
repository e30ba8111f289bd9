"""What premov reads in a file or folder, and the command that would train on it."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from premov.datasets.bids_files import bids_root
from premov.datasets.eeg_files import EEG_SUFFIXES, is_eeg, stem, visible
from premov.datasets.matlab_files import read_matlab
from premov.datasets.reading import read_source
from premov.datasets.source import Event, Source, doubts, find_events, find_joins, retype_channels
from premov.datasets.table_files import TABLE_SUFFIXES
from premov.datasets.tables import Table, read_table, split_unit
from premov.datasets.tracks import Track, timed
from premov.errors import PremovError
from premov.notes import listing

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
    if path.is_dir() and not is_eeg(path):
        files = [
            file
            for file in visible(path)
            if (is_eeg(file) or file.suffix.lower() in (".mat", *TABLE_SUFFIXES))
            and not _NO_RECORDING.fullmatch(file.name)
        ]
    if not files:
        suffixes = ", ".join((*EEG_SUFFIXES, ".mat", *TABLE_SUFFIXES))
        raise PremovError(f"{path} holds no recording or table. premov reads: {suffixes}.")
    for file in files:
        try:
            if file.suffix.lower() in TABLE_SUFFIXES:
                yield _table(file)
            else:
                yield _matlab(file) if file.suffix.lower() == ".mat" else _eeg(file, path)
        except PremovError as error:
            yield Inspection(file, error=str(error))


def _eeg(file: Path, root: Path) -> Inspection:
    source = read_source(file, motion=True)
    raw, sfreq = source.raw, source.raw.info["sfreq"]
    warnings = [*source.notes, *retype_channels(raw, source.units), *doubts(raw)]
    warnings += [f"paused or joined at {sample / sfreq:.1f} s" for sample in find_joins(raw)[:5]]
    facts = [("signal", f"{raw.n_times / sfreq:.1f} s at {sfreq:g} Hz")]
    kinds = defaultdict(list)
    for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        kinds[kind].append(name)
    for kind, names in kinds.items():
        units = sorted({source.units.get(name, ("",))[0] for name in names} - {""})
        stated = f" in {', '.join(units)}" if units else ""
        facts.append((kind, f"{len(names)}{stated}: {listing(names)}"))
    facts += [("bad", listing(raw.info["bads"]))] * bool(raw.info["bads"])
    events = find_events(raw)
    counts = Counter(event.name for event in events)
    facts.append(("events", listing([f"{name[:40]} x{n}" for name, n in counts.most_common()], 12)))
    for track in source.tracks:
        facts += [("stream", listing(track.table.names)), ("", _timing(track))]
    data = {"data": "files", "data.root": str(file.parent if file != root else file)}
    task = _task(file, source, events)
    if (top := bids_root(file)) and "data.kinematics" not in task:
        data = {"data": "bids", "data.root": str(top)}
    elif file != root:
        data["data.pattern"] = f"*{file.suffix}"
    return Inspection(file, facts, warnings, _command(data | task))


def _task(file: Path, source: Source, events: list[Event]) -> dict[str, str | list[str]]:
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
        return timed(read_table(file)).table.names
    except PremovError:
        return ()


def _likely_targets(names: Sequence[str]) -> list[str]:
    bare = [split_unit(name)[0] for name in names]
    for pattern in (r"(?i)[xyz]", r"(?i).*[\W_][xyz]", r"(?i)(?!.*(time|frame|trial)).*"):
        if found := [name for name in bare if re.fullmatch(pattern, name)]:
            return found[:3]
    return list(names[:3])


def _table(file: Path) -> Inspection:
    table = read_table(file)
    facts, warnings = [("rows", f"{len(table.cells)}")], list(table.notes)
    try:
        track = timed(table)
        facts.append(("time", _timing(track)))
        warnings = list(track.table.notes)
    except PremovError as error:
        warnings.append(str(error))
    facts += [("column", _column(table, i)) for i in range(min(len(table.names), 40))]
    facts += [("also", listing(table.names[40:]))] * (len(table.names) > 40)
    return Inspection(file, facts, warnings)


def _column(table: Table, column: int) -> str:
    name, unit = table.names[column], table.units[column]
    try:
        values = table.numbers(column)
    except PremovError as error:
        labels = sorted(set(table.labels(column).tolist()) - {""})
        mostly_numbers = sum(label[-1].isdecimal() for label in labels) > max(20, len(labels) / 2)
        return f"{name}: {error if mostly_numbers else 'text: ' + listing(labels, 6)}"
    known = values[np.isfinite(values)]
    span = f"{known.min():.6g} to {known.max():.6g} {unit}".strip() if len(known) else "empty"
    return f"{name}: {span}" + f", {len(values) - len(known)} missing" * (len(known) < len(values))


def _timing(track: Track) -> str:
    steps = np.diff(track.times_s)
    gaps = steps[steps > 1.75 * track.step_s]
    text = f"{track.times_s[0]:.3f} to {track.times_s[-1]:.3f} s at {1 / track.step_s:.4g} Hz"
    text += ", irregular" * bool(np.ptp(np.percentile(steps, [5, 95])) > 0.1 * track.step_s)
    return text + (f"; {len(gaps)} gaps, the longest {gaps.max():.2f} s" if len(gaps) else "")


def _matlab(file: Path) -> Inspection:
    recordings = read_matlab(file)
    raw, targets = recordings[0].raw, recordings[0].targets
    seconds = sum(recording.raw.n_times for recording in recordings) / recordings[0].sfreq
    pieces = f", in {len(recordings)} separate trials" * (len(recordings) > 1)
    facts = [
        ("signal", f"{seconds:.1f} s at {recordings[0].sfreq:g} Hz{pieces}"),
        ("eeg", f"{len(raw.ch_names)}: {listing(raw.ch_names)}"),
    ]
    if targets:
        unknown = np.hstack([np.isnan(r.targets.values[0]) for r in recordings if r.targets]).mean()
        text = f"{', '.join(targets.names)} in {targets.units[0]}, {unknown:.0%} missing"
        facts.append(("targets", text))
    name = "iackd" if recordings[0].trials else "way_eeg_gal"
    command = _command({"data": name, "data.root": str(file.parent)})
    return Inspection(file, facts, doubts(raw), command)


def _command(keys: dict[str, str] | dict[str, str | list[str]]) -> str:
    """Quoted once for Hydra and once for the shell."""

    def text(value: str | list[str]) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(text, value))}]"
        plain = re.fullmatch(r"[\w./-]+", value, re.ASCII) and not re.fullmatch(r"0\d+", value)
        escaped = re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + '\\"' * bool(m[2]), value)
        return value if plain else '"' + escaped.replace("${", r"\${") + '"'

    return " ".join(["premov train", *(f"{k}={shlex.quote(text(v))}" for k, v in keys.items())])
