"""The tracker's table beside an EEG file: its keys, and how it comes onto the EEG's clock."""

from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np

from premov.config.typed import require
from premov.datasets.joining.clocks import ClockFit
from premov.datasets.joining.cropped_start import cropped_s
from premov.datasets.joining.events import find_events, find_joins
from premov.datasets.joining.pauses import lost_time_s, on_eeg_clock, part_edges_s
from premov.datasets.joining.row_choice import RowChoice, chosen_note
from premov.datasets.joining.trigger_sync import sync_by_triggers
from premov.datasets.joining.unix_time import unix_start_s
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.tables.column_names import name_key
from premov.readers.tables.numbers import is_unix_time
from premov.readers.tables.table import Table
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track
from premov.recording import true_spans


@dataclass(frozen=True, kw_only=True)
class TableBeside(RowChoice):
    """A paradigm whose targets may be in a table. ``conf/data/files.yaml`` describes each key."""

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

    def join_table(self, acquisition: Acquisition, eeg_path: Path, table_path: Path) -> Acquisition:
        """The acquisition, with the table among its tracks."""
        if not table_path.is_file():
            raise PremovError(
                f"{eeg_path} has no table {table_path}. Correct data.kinematics, or leave the "
                "recording out with data.pattern."
            )
        raw, tables = acquisition.raw, read_tracker_tables(table_path)
        gaps = true_spans(np.isnan(raw.get_data([0])[0]))
        gaps_s = (np.diff(gaps)[:, 0] / raw.info["sfreq"]).tolist()
        eeg_s = raw.times[-1] - self.offset_s
        tracks = [self._track(table, tables[0], gaps_s, eeg_s) for table in tables]
        notes = [*acquisition.notes, *(note for track in tracks for note in track.table.notes)]
        if self.sync:
            fits, fit_notes = sync_by_triggers(acquisition, tracks, *self.sync)
            notes += fit_notes
        else:
            fits = self._stated_clocks(raw, eeg_path, tracks[0], notes)
        tracks = [on_eeg_clock(track, fits, part_edges_s(raw)) for track in tracks]
        _annotate(raw, tables, fits)
        notes += _check_overlap(acquisition, tracks[0])
        return replace(acquisition, tracks=(*acquisition.tracks, *tracks), notes=tuple(notes))

    def _track(self, table: Table, first: Table, eeg_gaps_s: list[float], eeg_s: float) -> Track:
        """The keys of time describe the file's ``first`` table. Its other sections keep pace."""
        rate, time_column = self.ticks_per_s, self.time_column
        if table is not first and table.frame_hz and first.frame_hz:
            rate, time_column = rate and rate * table.frame_hz / first.frame_hz, None
        if not (keep := self.chosen_rows(table)).all():
            table = replace(table.rows(keep), notes=(*table.notes, chosen_note(table, keep)))
        track = to_track(table, time_column, rate, eeg_gaps_s, eeg_s)
        self.require_one_point(track)
        return replace(track, with_repeats=None)

    def _stated_clocks(
        self, raw: mne.io.BaseRaw, eeg_path: Path, track: Track, notes: list[str]
    ) -> list[ClockFit | None]:
        """A clock for each part of the EEG, from ``offset_s`` and from what the files state."""
        offset_s = self.offset_s
        is_unix = is_unix_time(track.times_s[0] + offset_s)
        if is_unix:
            offset_s -= unix_start_s(raw, track, notes)
        else:
            offset_s -= cropped_s(raw, track, offset_s, notes)
        joins = find_joins(raw)
        if not joins:
            return [ClockFit(offset_s)]
        lost_s = lost_time_s(raw, eeg_path)
        # A table that ends with the EEG's own clock may have been paused or cut along with it.
        surplus_s = track.times_s[-1] + offset_s - raw.times[-1]
        if lost_s is None or (not is_unix and surplus_s < lost_s[-1] / 2):
            raise PremovError(
                f"{eeg_path} was paused or cut at {joins[0] / raw.info['sfreq']:.1f} s, and it is "
                f"not clear how far {track.table.source} ran on meanwhile. Align each part by "
                "triggers with data.sync, or save each part as its own file."
            )
        notes.append(f"the table's rows in the EEG's pauses, {lost_s[-1]:.1f} s, are left out")
        return [ClockFit(offset_s - part_s) for part_s in lost_s]


def _annotate(raw: mne.io.BaseRaw, tables: list[Table], fits: list[ClockFit | None]) -> None:
    """The tracker's events become the EEG's, but for those that it has under the same name."""
    if not (events := tables[0].events):
        return
    taken = {name_key(name) for table in tables for name in table.names}
    own = find_events(raw)
    names = np.array([name for _, name in events])
    for name in set(names.tolist()):
        if name_key(name) in taken or any(event.is_called(name) for event in own):
            continue
        times_s = np.array([time_s for time_s, _ in events])[names == name]
        for fit, (start_s, stop_s) in zip(fits, part_edges_s(raw), strict=True):
            at_s = fit(times_s) if fit else times_s[:0]
            at_s = at_s[(at_s >= max(start_s, 0)) & (at_s < min(stop_s, raw.times[-1]))]
            raw.annotations.append(raw.first_time + at_s, 0, [name] * len(at_s))


def _check_overlap(acquisition: Acquisition, track: Track) -> list[str]:
    """Refuse a table that barely overlaps the EEG, and note one that does so in part."""
    (first_s, last_s), eeg_s = track.times_s[[0, -1]], acquisition.raw.times[-1]
    shared_s = min(last_s, eeg_s) - max(first_s, 0)
    spans = f"runs from {first_s:.1f} to {last_s:.1f} s, and the EEG from 0 to {eeg_s:.1f} s"
    if shared_s < 0.1 * min(last_s - first_s, eeg_s):
        raise PremovError(
            f"{track.table.source} does not overlap {acquisition.name}, or barely: "
            f"it {spans}. Align them with data.sync or data.offset_s, and check the unit of its "
            "times."
        )
    return [f"the table {spans}"] if shared_s < 0.9 * max(last_s - first_s, eeg_s) else []
