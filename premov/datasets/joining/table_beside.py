"""The tracker's table beside an EEG file: its keys, and how it comes onto the EEG's clock."""

from dataclasses import dataclass, replace
from pathlib import Path

from premov.datasets.joining.clocks import ClockFit
from premov.datasets.joining.events import find_joins
from premov.datasets.joining.paradigm import Paradigm
from premov.datasets.joining.trigger_sync import sync_by_triggers
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.tracking.formats import read_tracker_table
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track
from premov.typed import require


@dataclass(frozen=True, kw_only=True)
class TableBeside(Paradigm):
    """A paradigm whose targets may be in a table. ``conf/data/files.yaml`` describes each key."""

    kinematics: str | None = None
    time_column: str | None = None
    ticks_per_s: float | None = None
    offset_s: float = 0.0
    sync: tuple[str, str] | None = None
    where: dict[str, str] | None = None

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
        """The acquisition, with the table as one more track."""
        if not table_path.is_file():
            raise PremovError(
                f"{eeg_path} has no table {table_path}. Correct data.kinematics, or leave the "
                "recording out with data.pattern."
            )
        if joins := find_joins(acquisition.raw):
            join_s = joins[0] / acquisition.raw.info["sfreq"]
            raise PremovError(
                f"{eeg_path} was paused or cut at {join_s:.1f} s, so "
                f"one clock cannot align {table_path.name} with it. Save each part as its own file."
            )
        track = to_track(read_tracker_table(table_path), self.time_column, self.ticks_per_s)
        if self.sync:
            fit, notes = sync_by_triggers(acquisition, track, *self.sync)
        else:
            fit, notes = ClockFit(self.offset_s), []
        track = replace(track, times_s=fit(track.times_s))
        notes = [
            *acquisition.notes,
            *track.table.notes,
            *notes,
            *_check_overlap(acquisition, track),
        ]
        return replace(acquisition, tracks=(*acquisition.tracks, track), notes=tuple(notes))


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
