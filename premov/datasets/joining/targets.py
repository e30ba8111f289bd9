"""Taking the targets from a tracker's columns or the amplifier's channels, on the EEG's clock."""

from functools import partial

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.checks.points import Columns, Rows, find_point
from premov.checks.policy import Review
from premov.checks.tracking import still_targets
from premov.datasets.joining.events import find_joins
from premov.datasets.joining.repairs import ColumnRepairs
from premov.errors import PremovError
from premov.notes import Code, Note, listing
from premov.readers.acquisition import Acquisition
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track
from premov.recording import Targets


def take_targets(
    acquisition: Acquisition,
    names: tuple[str, ...],
    max_gap_s: float,
    min_likelihood: float | None,
    review: Review,
) -> Targets:
    """Read, check and resample the targets. A table's column takes precedence over a channel.

    A channel with a target's name is dropped from the EEG.
    """
    raw, joins = acquisition.raw, find_joins(acquisition.raw)
    repairs = {
        track: ColumnRepairs(_columns(acquisition, track, joins), review, min_likelihood)
        for track in (None, *acquisition.tracks)
    }
    rows, units = [], []
    target_channels: set[str] = set()
    gaps: list[Note] = []
    has_likelihood = False
    for name in names:
        track, column, values = _read_target(acquisition, name)
        columns = repairs[track].columns
        likelihood = find_point(columns.names, column).likelihood
        has_likelihood |= likelihood is not None
        if track:
            target_channels |= {c for c in raw.ch_names if canonical(c) == canonical(name)}
        else:
            target_channels |= {raw.ch_names[i] for i in (column, likelihood) if i is not None}

        has_values = np.isfinite(values).any()
        # Only the file's own gaps are noted, as rows that a check leaves out have their decision.
        gaps += gap_notes(acquisition.name, columns.times_s, values, raw.times, max_gap_s)
        values = repairs[track].repaired(column, values)
        if has_values and np.isnan(values).all():
            raise PremovError(
                f"The tracker never saw {name} during {acquisition.name}. Choose another point, "
                "lower data.min_likelihood, or leave this recording out."
            )
        values = resample(columns.times_s, values, raw.times, max_gap_s)
        for join in joins if track else ():  # the rows on its two sides are not neighbours
            values[_between_rows(columns.times_s, raw.times, join)] = np.nan
        if not np.isfinite(values).any():
            raise PremovError(f"{name} has no value during {acquisition.name}. Check data.targets.")
        rows.append(values)
        units.append(columns.units[column])

    if min_likelihood and not has_likelihood:
        raise PremovError(
            f"{acquisition.name} has no likelihood for {listing(names)}. A likelihood is the "
            "tracker's confidence in a point, such as a column wrist_likelihood beside wrist_x "
            "and wrist_y. Leave data.min_likelihood unset."
        )
    if len(target_channels) == len(raw.ch_names):
        raise PremovError(
            f"Every channel of {acquisition.name} is a target, so no EEG is left to decode from. "
            "Name only the channels of the movement in data.targets."
        )
    raw.drop_channels(list(target_channels))
    targets = Targets(np.array(rows), names, tuple(units), checked=True)
    for finding in still_targets(acquisition.name, targets, raw.info["sfreq"]):
        review.applies(finding)
    review.notes += gaps
    return targets


def _read_target(acquisition: Acquisition, name: str) -> tuple[Track | None, int, np.ndarray]:
    """Return a target's track (None for a channel), its index there, and its values [rows]."""
    if match := find_column(acquisition, name):
        track, column = match
        return track, column, track.table.numbers(column)
    channels = acquisition.raw.ch_names
    if acquisition.tracks and not find_channel(name, channels):
        raise no_such_column(acquisition, name, "data.targets")
    remedy = "Set data.targets to its channels, or data.kinematics to a table."
    (pick,) = match_channels([name], channels, acquisition.name, remedy)
    return None, pick, _read_channel(acquisition, pick, slice(None))


def _columns(acquisition: Acquisition, track: Track | None, joins: list[int]) -> Columns:
    """Present a track, or else the amplifier's channels, to the checks."""
    raw, name = acquisition.raw, acquisition.name
    joins_s = raw.times[joins].tolist()
    if track:
        table, read = track.table, partial(_read_column, track.table)
        return Columns(name, table.names, table.units, track.times_s, read, joins_s)
    units = [acquisition.units[channel][0] for channel in raw.ch_names]
    read = partial(_read_channel, acquisition)
    return Columns(name, raw.ch_names, units, raw.times, read, joins_s)


def _read_channel(acquisition: Acquisition, pick: int, rows: Rows) -> np.ndarray:
    _, factor = acquisition.units[acquisition.raw.ch_names[pick]]
    return np.asarray(acquisition.raw.get_data([pick])[0, rows] * factor)


def _read_column(table: Table, column: int, rows: Rows) -> np.ndarray:
    """Read a column leniently, since one beside a target may be a flag in words, or faulty."""
    import pandas as pd

    table = table.rows(rows)
    try:
        return table.numbers(column)
    except PremovError:
        words = np.strings.lower(table.cells[:, column])
        values = pd.to_numeric(pd.Series(words.tolist()).str.replace(",", "."), errors="coerce")
        return np.where(words == "true", 1.0, np.where(words == "false", 0.0, values))


def resample(
    times_s: np.ndarray, values: np.ndarray, at_s: np.ndarray, max_gap_s: float
) -> np.ndarray:
    """Interpolate ``values`` [rows] at ``at_s``, with NaN in gaps over ``max_gap_s``."""
    known = np.isfinite(values)
    if known.sum() < 2:
        return np.full(len(at_s), np.nan)
    result = np.interp(at_s, times_s[known], values[known], left=np.nan, right=np.nan)
    _, long_s = _gaps(times_s, values, at_s, max_gap_s)
    for start_s, stop_s in long_s:
        result[np.searchsorted(at_s, start_s, "right") : np.searchsorted(at_s, stop_s)] = np.nan
    return np.asarray(result)


def gap_notes(
    recording: str, times_s: np.ndarray, values: np.ndarray, at_s: np.ndarray, max_gap_s: float
) -> list[Note]:
    """Say which gaps `resample` bridges, and which it masks."""
    short_s, long_s = _gaps(times_s, values, at_s, max_gap_s)
    notes = []
    if len(short_s):
        bridged = Code.TARGET_GAPS_BRIDGED
        notes.append(bridged.note(recording=recording, count=len(short_s), max_gap_s=max_gap_s))
    if len(long_s):
        notes.append(
            Code.TARGET_GAPS_MASKED.note(
                recording=recording,
                count=len(long_s),
                seconds=float(np.diff(long_s).sum()),
                first_s=float(long_s[0, 0]),
            )
        )
    return notes


def _gaps(
    times_s: np.ndarray, values: np.ndarray, at_s: np.ndarray, max_gap_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the short and the long gaps during ``at_s``, each as [gaps, start and stop]."""
    known_s = times_s[np.isfinite(values)]
    spans_s, lengths_s = np.c_[known_s[:-1], known_s[1:]], np.diff(known_s)
    is_gap = lengths_s > 1.75 * np.median(np.diff(times_s))
    is_gap &= (spans_s[:, 1] > at_s[0]) & (spans_s[:, 0] < at_s[-1])
    is_long = lengths_s > max_gap_s + 1e-9
    return spans_s[is_gap & ~is_long], spans_s[is_gap & is_long]


def _between_rows(rows_s: np.ndarray, samples_s: np.ndarray, join: int) -> slice:
    """Return the samples from the last row before a join to the first row after it."""
    row = int(np.searchsorted(rows_s, samples_s[join]))
    if not 0 < row < len(rows_s):
        return slice(0)
    start = np.searchsorted(samples_s, rows_s[row - 1], "right")
    return slice(start, np.searchsorted(samples_s, rows_s[row]))


def find_column(acquisition: Acquisition, name: str) -> tuple[Track, int] | None:
    """Find the track that has a column of this name, and the column's index in it."""
    matches = []
    for track in acquisition.tracks:
        column = track.table.find(name)
        if column is not None:
            matches.append((track, column))
    if len(matches) > 1:
        candidates = " and ".join(track.table.names[column] for track, column in matches)
        raise PremovError(
            f"In {acquisition.name}, {candidates} could each be {name}. Give the full name."
        )
    return matches[0] if matches else None


def no_such_column(acquisition: Acquisition, name: str, key: str) -> PremovError:
    names = [name for track in acquisition.tracks for name in track.table.names]
    where = " or ".join(track.table.source for track in acquisition.tracks) or acquisition.name
    return PremovError(f"There is no column {name} in {where}. Set {key} from: {listing(names)}.")
