"""A lab's own files: an amplifier's recordings, and perhaps a tracker's table beside each."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from premov.channels import find_channel
from premov.datasets.base import Dataset
from premov.datasets.joining.clocks import ClockFit, fit_clock
from premov.datasets.joining.events import find_events, find_joins
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.any_eeg import read_acquisition
from premov.readers.bids_layout import bids_root, bids_sidecars
from premov.readers.eeg.formats import EEG_SUFFIXES, eeg_format, is_eeg_file
from premov.readers.folders import natural_order, stem, visible_paths
from premov.readers.tracking.formats import read_tracker_table
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track, trigger_edges
from premov.recording import Recording
from premov.typed import require


@dataclass(frozen=True)
class _Run:
    path: Path
    name: str
    subject: str
    table: Path | None


@dataclass(frozen=True, kw_only=True)
class Files(Paradigm, Dataset):
    """``root`` is one file, one subject's folder, or a folder with a folder for each subject.

    ``conf/data/files.yaml`` describes each key.
    """

    name = "files"
    root: Path
    pattern: str | None = None
    kinematics: str | None = None
    time_column: str | None = None
    ticks_per_s: float | None = None
    offset_s: float = 0.0
    sync: tuple[str, str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        rate = self.ticks_per_s
        require(rate is None or rate > 0, "data.ticks_per_s", rate, "a number above 0")
        require(
            not (self.sync and self.offset_s), "data.offset_s", self.offset_s, "0 with data.sync"
        )
        if self.time_column or rate or self.offset_s or self.sync:
            require(bool(self.kinematics), "data.kinematics", "null", "the table to align")
        fields = set(re.findall(r"\{(.*?)\}", self.pattern or ""))
        require(
            fields <= {"subject", "run"},
            "data.pattern",
            self.pattern,
            "a name with {subject}, {run} and *",
        )
        known = set(re.findall(r"\{(.*?)\}", self.kinematics or "")) <= {"stem", "subject", *fields}
        require(
            known, "data.kinematics", self.kinematics, "a name with {stem} or data.pattern's fields"
        )

    def find_subjects(self) -> list[str]:
        return sorted({run.subject for run in self._runs()}, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        found = []
        for run in self._runs():
            if run.subject != subject:
                continue
            found += eeg_format(run.path).files(run.path)
            if bids_root(run.path):
                found += bids_sidecars(run.path, motion=bool(self.targets) and not run.table)
            if run.table and run.table.is_file():
                found.append(run.table)
        return list(dict.fromkeys(found))

    def _files_of_single_hash(self, subject: str) -> list[Path]:
        """What older run folders hashed. They are recognised only while this stays as it is."""
        runs = [run for run in self._runs() if run.subject == subject]
        if any(bids_root(run.path) for run in runs):
            return []
        tables = [run.table for run in runs if run.table and run.table.is_file()]
        return [file for run in runs for file in eeg_format(run.path).companions(run.path)] + tables

    def load(self, subject: str) -> list[Recording]:
        return self.assemble(self._source(run) for run in self._runs() if run.subject == subject)

    def _runs(self) -> list[_Run]:
        if not self.root.exists():
            raise PremovError(f"There is no file or folder {self.root}. Check data.root.")
        alone = self.root.is_file() or is_eeg_file(self.root)
        top = self.root.parent if alone else self.root
        paths = [self.root] if alone else [path for path in visible_paths(top) if is_eeg_file(path)]
        runs: dict[tuple[str, str], _Run] = {}
        for path in paths:
            relative = path.relative_to(top)
            if (fields := _match(self.pattern or "*", relative)) is None:
                continue
            folders = relative.parts[:-1]
            fields = {
                "subject": (*folders, top.resolve().name or "1")[0],
                "stem": stem(path),
            } | fields
            table = self.kinematics
            for key, value in fields.items():
                table = table and table.replace(f"{{{key}}}", value)
            name = "/".join([*(f for f in folders if f != fields["subject"]), stem(path)])
            run = _Run(path, name, fields["subject"], path.parent / table if table else None)
            if (twin := runs.setdefault((run.subject, name), run)) is not run:
                raise PremovError(
                    f"{twin.path} and {path} look like one recording, which could then be in both "
                    f"training and test. Choose one format with data.pattern='\"*{path.suffix}\"'."
                )
        if not runs:
            wanted = f"matches {self.pattern}" if paths else f"ends in {', '.join(EEG_SUFFIXES)}"
            raise PremovError(f"No file in {self.root} {wanted}. Check data.root and data.pattern.")
        tables = [run.table for run in runs.values() if run.table]
        if len(set(tables)) < len(tables) and not self.sync:
            raise PremovError(
                f"Several recordings in {self.root} would share the table {self.kinematics}. "
                "Put {stem} in data.kinematics, or align them with data.sync."
            )
        return list(runs.values())

    def _source(self, run: _Run) -> Acquisition:
        source = read_acquisition(run.path, motion=bool(self.targets) and not run.table)
        source = replace(source, name=run.name, subject=run.subject)
        if run.table is None:
            return source
        if not run.table.is_file():
            raise PremovError(
                f"{run.path} has no table {run.table}. Correct data.kinematics, or leave the "
                "recording out with data.pattern."
            )
        if joins := find_joins(source.raw):
            raise PremovError(
                f"{run.path} was paused or cut at {joins[0] / source.raw.info['sfreq']:.1f} s, so "
                f"one clock cannot align {run.table.name} with it. Save each part as its own file."
            )
        track = to_track(read_tracker_table(run.table), self.time_column, self.ticks_per_s)
        fit, notes = self._clock(source, track)
        track = replace(track, times_s=fit(track.times_s))
        notes = [*source.notes, *track.table.notes, *notes, *_overlap(source, track)]
        return replace(source, tracks=(*source.tracks, track), notes=tuple(notes))

    def _clock(self, source: Acquisition, track: Track) -> tuple[ClockFit, list[str]]:
        if self.sync is None:
            return ClockFit(self.offset_s), []
        raw, (name, column) = source.raw, self.sync
        events = find_events(raw)
        notes: list[str] = []
        marks_s = np.unique([event.onset_s for event in events if event.is_called(name)])
        if not len(marks_s):
            if not (picks := find_channel(name, raw.ch_names)):
                raise PremovError(
                    f"{source.name} has no event or channel {name}. Start data.sync with a trigger "
                    f"channel, or one of: {listing(sorted({event.name for event in events}))}."
                )
            values = raw.get_data(picks[:1])[0]
            is_code = raw.get_channel_types(picks[:1]) == ["stim"]
            levels = 1.0 * (values != np.median(values)) if is_code else values
            marks_s = raw.times[trigger_edges(levels, name, notes)]
            if not is_code:
                raw.set_channel_types({raw.ch_names[picks[0]]: "misc"}, on_unit_change="ignore")
        table_s = track.marks_s(track.table.index(column, "data.sync"), notes)
        fit, found = fit_clock(marks_s, table_s, 0.02 + min(track.step_s, 0.1), track.table.source)
        return fit, notes + found


def _match(pattern: str, relative: Path) -> dict[str, str] | None:
    """The pattern's fields, if it matches the end of the path from a folder's start on."""
    regex = re.escape(pattern).replace(r"\*", "[^/]*")
    for field in ("subject", "run"):
        mark = rf"\{{{field}\}}"
        regex = regex.replace(mark, f"(?P<{field}>[^/]+?)", 1).replace(mark, f"(?P={field})")
    match = re.search(f"(?:^|/){regex}$", relative.as_posix(), re.IGNORECASE)
    return match.groupdict() if match else None


def _overlap(source: Acquisition, track: Track) -> list[str]:
    (first_s, last_s), eeg_s = track.times_s[[0, -1]], source.raw.times[-1]
    shared_s = min(last_s, eeg_s) - max(first_s, 0)
    spans = f"runs from {first_s:.1f} to {last_s:.1f} s, and the EEG from 0 to {eeg_s:.1f} s"
    if shared_s < 0.1 * min(last_s - first_s, eeg_s):
        raise PremovError(
            f"{track.table.source} does not overlap {source.name}, or barely: it {spans}. "
            "Align them with data.sync or data.offset_s, and check the unit of its times."
        )
    return [f"the table {spans}"] if shared_s < 0.9 * max(last_s - first_s, eeg_s) else []
