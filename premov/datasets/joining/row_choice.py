"""Tables and streams whose rows belong to several hands or markers, and ``data.where``."""

import re
from dataclasses import dataclass, replace

import numpy as np

from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tables.column_names import name_key
from premov.readers.tables.table import Table
from premov.readers.tracking.timestamps import untimed_rows_note
from premov.readers.tracking.track import Track

_MAX_POINTS = 100  # a column with more values than this does not name points
_SOON_S = 0.25  # a point that takes turns with others has its next row within this time


@dataclass(frozen=True, kw_only=True)
class RowChoice(Paradigm):
    """A paradigm for sources with tracks. ``where`` maps a column to the value of the rows kept."""

    where: dict[str, str | bool] | None = None

    def chosen_rows(self, table: Table) -> np.ndarray:
        """Whether each row meets ``where``, as far as this table has its columns."""
        keep = np.ones(len(table.cells), bool)
        for name, value in (self.where or {}).items():
            if (column := table.find(name)) is None:
                continue
            labels = table.labels(column)
            offered = sorted(set(labels[keep].tolist()) - {""})
            spellings = [label for label in offered if _is_same(label, str(value))]
            if not spellings:
                raise PremovError(
                    f"No row of {table.source} has {value} in its column {name}. "
                    f"Set data.where.{name} to one of: {listing(offered)}."
                )
            keep &= np.any([labels == spelling for spelling in spellings], axis=0)
        return keep

    def require_one_point(self, track: Track) -> None:
        """Refuse a track in which a target's rows belong to several hands or markers."""
        table, times_s = track.all_rows()
        columns = [column for name in self.targets if (column := table.find(name)) is not None]
        if not columns:
            return
        values = np.array([table.numbers(column) for column in columns]).T  # [rows, targets]
        values[abs(values) > 1e15] = np.nan
        for column in range(len(table.names)):
            cells = table.cells[:, column]
            sample = cells[:: 1 + len(cells) // 1000].tolist()
            if column in columns or len(set(sample)) > min(_MAX_POINTS, len(sample) / 5):
                continue
            if _take_turns(cells, values, times_s):
                name, labels = table.names[column], sorted(set(table.labels(column).tolist()))
                # Hydra takes no colon or space in a key.
                key = re.sub(r"\s+", "_", name.rpartition(":")[2])
                raise PremovError(
                    f"{table.source} mixes the rows of several hands or markers, which its column "
                    f"{name} tells apart. Choose one with +data.where.{key}=VALUE, from: "
                    f"{listing([label for label in labels if label])}."
                )
        if _disagree(values, times_s):
            raise PremovError(
                f"{table.source} has several rows for one time, with very different targets, as "
                "two hands would give. Choose one hand's rows with +data.where.COLUMN=VALUE, or "
                "save a table for each."
            )

    def _with_chosen_rows(self, acquisition: Acquisition) -> Acquisition:
        tables = [track.table for track in acquisition.tracks]
        for name in self.where or {}:
            if all(table.find(name) is None for table in tables):
                raise PremovError(
                    f"No table or stream of {acquisition.name} has a column {name}. Set data.where "
                    f"from: {listing([name for table in tables for name in table.names])}."
                )
        tracks, notes = [], list(acquisition.notes)
        for track in acquisition.tracks:
            table, times_s = track.all_rows()
            keep = self.chosen_rows(table)
            if not keep.all():
                notes = [note for note in notes if note not in table.untimed_notes]
                notes.append(chosen_note(table, keep))
                track = _track_of(table.rows(keep), times_s[keep], notes)
            self.require_one_point(track)
            tracks.append(track)
        return replace(acquisition, tracks=tuple(tracks), notes=tuple(notes))


def chosen_note(table: Table, keep: np.ndarray) -> str:
    return f"data.where keeps {keep.sum()} of the {len(keep)} rows of {table.source}"


def _track_of(table: Table, times_s: np.ndarray, notes: list[str]) -> Track:
    is_new = np.diff(times_s, prepend=-np.inf) > 0
    if is_new.sum() < 2:
        raise PremovError(
            f"data.where leaves only one time in {table.source}, which is no movement. Let it "
            "choose a hand or a marker, such as +data.where.hand=right."
        )
    if not is_new.all():
        notes.append(untimed_rows_note(int((~is_new).sum())))
    return Track(table, times_s).rows(is_new)


def _is_same(label: str, wanted: str) -> bool:
    """Across letter case, and across 1, 1.0 and 01."""
    try:
        return float(label) == float(wanted)
    except ValueError:
        return name_key(label) == name_key(wanted)


def _take_turns(labels: np.ndarray, values: np.ndarray, times_s: np.ndarray) -> bool:
    """Whether two labels' rows each go on from their own last row, and not from the row above."""
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    if len(starts) < 10:
        return False
    lasts = np.r_[starts[1:], len(labels)] - 1
    names, codes = np.unique(labels[starts], return_inverse=True)
    n_points = 0
    for code in range(min(len(names), _MAX_POINTS)):
        rows, own_last = starts[codes == code][1:], lasts[codes == code][:-1]
        own_steps = np.linalg.norm(values[rows] - values[own_last], axis=1)
        jumps = np.linalg.norm(values[rows] - values[rows - 1], axis=1)
        is_soon = times_s[rows] - times_s[own_last] < _SOON_S
        # A flag's "not seen" also takes turns, but its rows never move.
        counted = is_soon & (own_steps > 0) & np.isfinite(jumps)
        if counted.sum() >= 5 and np.median(jumps[counted]) > 4 * np.median(own_steps[counted]):
            n_points += 1
    return n_points > 1


def _disagree(values: np.ndarray, times_s: np.ndarray) -> bool:
    """Whether many rows share a time and lie far apart. Coarse timestamps give close ones."""
    steps = np.linalg.norm(np.diff(values, axis=0), axis=1)
    shared = (np.diff(times_s) == 0) & np.isfinite(steps)
    if shared.sum() < max(5, 0.05 * len(times_s)):
        return False
    return bool(np.median(steps[shared]) > 0.5 * np.linalg.norm(np.nanstd(values, axis=0)))
