"""The tracker's table beside an EEG file: its keys, and how it comes onto the EEG's clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

import mne
import numpy as np

from premov.checks.clocks import cropped_start
from premov.checks.policy import Review
from premov.config.typed import require
from premov.datasets.joining.events import find_events, find_joins, part_edges_s
from premov.datasets.joining.paradigm import RowChoice, chosen_note
from premov.datasets.joining.repairs import repair_timestamps
from premov.datasets.joining.trigger_sync import ClockFit, sync_by_triggers
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.tables.column_names import name_key
from premov.readers.tables.numbers import is_unix_time
from premov.readers.tables.table import Table
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import Retime, to_track
from premov.readers.tracking.track import Track
from premov.recording import true_spans

_ZONES_S = np.arange(-12, 14.5, 0.5) * 3600
_NEW_SEGMENT = re.compile(rb"(?im)^Mk\d+=New Segment,[^,\n]*,(\d+),\d*,\d*,(\d{20})\s*$")


@dataclass(frozen=True, kw_only=True)
class TrackerTable(RowChoice):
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
        """Read the table, and add it to the acquisition's tracks on the EEG's clock."""
        if not table_path.is_file():
            raise PremovError(
                f"{eeg_path} has no table {table_path}. Correct data.kinematics, or leave the "
                "recording out with data.pattern."
            )
        raw, tables = acquisition.raw, read_tracker_tables(table_path)
        gaps = true_spans(np.isnan(raw.get_data([0])[0]))
        gaps_s = (np.diff(gaps)[:, 0] / raw.info["sfreq"]).tolist()
        eeg_s = raw.times[-1] - self.offset_s
        review = Review(self.policy, acquisition.name, list(acquisition.decisions))
        retime = partial(repair_timestamps, review, eeg_gaps_s=gaps_s, eeg_s=eeg_s)
        tracks = [self._track(table, tables[0], retime) for table in tables]
        notes = [*acquisition.notes, *(note for track in tracks for note in track.table.notes)]
        if self.sync:
            fits, fit_notes = sync_by_triggers(acquisition, tracks, *self.sync, review)
            notes += fit_notes
        else:
            fits = self._stated_clocks(raw, eeg_path, tracks[0], review, notes)
        tracks = [_on_eeg_clock(track, fits, part_edges_s(raw)) for track in tracks]
        _annotate(raw, tables, fits)
        notes += _check_overlap(acquisition, tracks[0])
        return replace(
            acquisition,
            tracks=(*acquisition.tracks, *tracks),
            notes=tuple(notes),
            decisions=tuple(review.notes),
        )

    def _track(self, table: Table, first: Table, retime: Retime) -> Track:
        """Timestamp a table. The keys describe the file's ``first``, and the others follow it."""
        rate, time_column = self.ticks_per_s, self.time_column
        if table is not first and table.frame_hz and first.frame_hz:
            rate, time_column = rate and rate * table.frame_hz / first.frame_hz, None
        if not (keep := self.chosen_rows(table)).all():
            table = replace(table.rows(keep), notes=(*table.notes, chosen_note(table, keep)))
        track = to_track(table, time_column, rate, retime)
        self.require_one_point(track)
        return replace(track, with_repeats=None)

    def _stated_clocks(
        self, raw: mne.io.BaseRaw, eeg_path: Path, track: Track, review: Review, notes: list[str]
    ) -> list[ClockFit | None]:
        """Make a clock for each part of the EEG, from ``offset_s`` and what the files state."""
        offset_s = self.offset_s
        is_unix = is_unix_time(track.times_s[0] + offset_s)
        if is_unix:
            offset_s -= _unix_start_s(raw, track, notes)
        else:
            finding = cropped_start(
                review.recording, track, raw.first_time, raw.times[-1], offset_s
            )
            if finding and review.applies(finding):
                offset_s -= raw.first_time
        joins = find_joins(raw)
        if not joins:
            return [ClockFit(offset_s)]
        lost_s = _lost_time_s(raw, eeg_path)
        # A table that ends with the EEG may have been paused or cut along with it.
        surplus_s = track.times_s[-1] + offset_s - raw.times[-1]
        if lost_s is None or (not is_unix and surplus_s < lost_s[-1] / 2):
            raise PremovError(
                f"{eeg_path} was paused or cut at {joins[0] / raw.info['sfreq']:.1f} s, and it is "
                f"not clear how far {track.table.source} ran on meanwhile. Align each part by "
                "triggers with data.sync, or save each part as a separate file."
            )
        notes.append(f"the table's rows in the EEG's pauses, {lost_s[-1]:.1f} s, are left out")
        return [ClockFit(offset_s - part_s) for part_s in lost_s]


def _annotate(raw: mne.io.BaseRaw, tables: list[Table], fits: list[ClockFit | None]) -> None:
    """Add the tracker's events to the EEG's, except those that it has under the same name."""
    if not (events := tables[0].events):
        return
    taken = {name_key(name) for table in tables for name in table.names}
    eeg_events = find_events(raw)
    names = np.array([name for _, name in events])
    for name in set(names.tolist()):
        if name_key(name) in taken or any(event.is_called(name) for event in eeg_events):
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


def _unix_start_s(raw: mne.io.BaseRaw, track: Track, notes: list[str]) -> float:
    """Return the table's Unix time at the EEG's first sample.

    Most EEG files state the local time with no zone, so the zone is the one in which they overlap.
    """
    source, (first_s, last_s) = track.table.source, track.times_s[[0, -1]]
    remedy = (
        "Set data.sync to a trigger that both devices recorded. Or set data.offset_s to minus the "
        "Unix time of the EEG's first sample, such as -1700000000."
    )
    date = raw.info["meas_date"]
    if date is None:
        raise PremovError(
            f"{source} is in Unix time (seconds since 1970), and the EEG states no start, so the "
            f"two cannot be lined up. {remedy}"
        )
    starts_s, eeg_s = date.timestamp() + raw.first_time - _ZONES_S, raw.times[-1]
    shared_s = np.minimum(last_s, starts_s + eeg_s) - np.maximum(first_s, starts_s)
    zones = np.flatnonzero(shared_s > 0.5 * min(last_s - first_s, eeg_s))
    zones = zones[shared_s[zones] >= 0.9 * shared_s.max()]
    stated = f"{date:%Y-%m-%d %H:%M:%S}"
    if len(zones) != 1:
        fault = "several time zones, so its place is unclear" if len(zones) else "no time zone"
        raise PremovError(
            f"{source} is in Unix time (seconds since 1970). The EEG began at {stated}, and the "
            f"two overlap in {fault}. {remedy}"
        )
    notes.append(
        f"the table is in Unix time, and is placed by the EEG's start, {stated} taken as "
        f"UTC{_ZONES_S[zones[0]] / 3600:+g}; that can be a second out, or more if two computers' "
        "clocks differ, which data.sync would correct"
    )
    return float(starts_s[zones[0]])


# A table that ran on while the EEG was paused


def _lost_time_s(raw: mne.io.BaseRaw, eeg_path: Path) -> np.ndarray | None:
    """Return the time that was cut out before each part [parts], or None if it is not stated.

    BrainVision dates each new segment, and EEGLAB's boundary lasts as long as what was removed.
    """
    joins, sfreq = find_joins(raw), raw.info["sfreq"]
    dates = _segment_dates(eeg_path.with_suffix(".vmrk"))
    if dates.keys() >= {0, *joins}:
        lost_s = np.array([(dates[s] - dates[0]).total_seconds() - s / sfreq for s in [0, *joins]])
        return lost_s if (np.diff(lost_s) > -0.05).all() else None
    annotations = raw.annotations
    samples = (annotations.onset - raw.first_time) * sfreq
    is_boundary = np.array([name == "boundary" for name in annotations.description], bool)
    lengths_s = [
        annotations.duration[is_boundary & (abs(samples - join) < 1)].sum() for join in joins
    ]
    # MNE shortens an annotation that reaches beyond the last sample.
    is_clipped = (annotations.onset + annotations.duration - raw.first_time >= raw.times[-1])[
        is_boundary
    ]
    # If the start was cut too, data.offset_s may or may not allow for that already.
    is_unclear = is_clipped.any() or (annotations.duration[is_boundary & (samples < 2)] > 0).any()
    if all(length_s > 1.5 / sfreq for length_s in lengths_s) and not is_unclear:
        return np.cumsum([0, *lengths_s])
    return None


def _segment_dates(markers: Path) -> dict[int, datetime]:
    """Map each BrainVision segment's first sample to its date."""
    try:
        with markers.open("rb") as file:
            segments = _NEW_SEGMENT.findall(file.read(2**26))
        return {
            int(position) - 1: datetime.strptime(date.decode(), "%Y%m%d%H%M%S%f")
            for position, date in segments
        }
    except (OSError, ValueError):  # another format, or a date of zeros
        return {}


def _on_eeg_clock(
    track: Track, fits: Sequence[ClockFit | None], parts_s: Sequence[tuple[float, float]]
) -> Track:
    """Map each part's rows by its fit. Drop those in a pause, or in a part with no fit."""
    times_s = np.full(len(track.times_s), np.nan)
    n_claims = np.zeros(len(times_s), int)
    for fit, (start_s, stop_s) in zip(fits, parts_s, strict=True):
        if fit is not None:
            fitted_s = fit(track.times_s)
            within = (start_s <= fitted_s) & (fitted_s < stop_s)
            times_s[within] = fitted_s[within]
            n_claims += within
    keep = n_claims == 1
    # With a pause of next to no length, two parts may claim the rows at their edge.
    overlap_s = (n_claims > 1).sum() * track.step_s
    if keep.sum() < 2 or overlap_s > 0.5 or (np.diff(times_s[keep]) <= 0).any():
        raise PremovError(
            f"The parts of the paused EEG do not follow one another in {track.table.source}. "
            "Check data.sync and that the files belong together, or save each part separately."
        )
    return Track(track.table, times_s).rows(keep)
