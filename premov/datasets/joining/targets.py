"""Taking the targets from a tracker's columns or the amplifier's channels, on the EEG's clock."""

from functools import partial

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.config.typed import require
from premov.datasets.joining.clocks import resample
from premov.datasets.joining.events import find_joins
from premov.datasets.joining.hand_rows import Columns, Rows
from premov.datasets.joining.lost_points import find_point
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track
from premov.recording import Targets


def _read_channel(acquisition: Acquisition, pick: int, rows: Rows) -> np.ndarray:
    _, factor = acquisition.units[acquisition.raw.ch_names[pick]]
    return np.asarray(acquisition.raw.get_data([pick])[0, rows] * factor)


def _read_column(table: Table, column: int, rows: Rows) -> np.ndarray:
    """A column that goes with a target. It may be a flag in words, and a fault in it is no bar."""
    import pandas as pd

    table = table.rows(rows)
    try:
        return table.numbers(column)
    except PremovError:
        words = np.strings.lower(table.cells[:, column])
        values = pd.to_numeric(pd.Series(words.tolist()).str.replace(",", "."), errors="coerce")
        return np.where(words == "true", 1.0, np.where(words == "false", 0.0, values))


def take_targets(
    acquisition: Acquisition,
    names: tuple[str, ...],
    max_gap_s: float,
    notes: list[str],
    min_likelihood: float | None = None,
) -> Targets:
    """Columns come before channels. A channel with a target's name is dropped from the EEG."""
    usable = min_likelihood is None or min_likelihood >= 0
    require(usable, "data.min_likelihood", min_likelihood, "0 or more")
    raw = acquisition.raw
    rows, units = [], []
    target_channels: set[str] = set()
    has_likelihood, joins = False, find_joins(raw)
    joins_s = raw.times[joins].tolist()
    stated = [acquisition.units[name][0] for name in raw.ch_names]
    read = partial(_read_channel, acquisition)
    channels = Columns(raw.ch_names, stated, raw.times, read, joins_s)
    sources = {
        t: Columns(t.table.names, t.table.units, t.times_s, partial(_read_column, t.table), joins_s)
        for t in acquisition.tracks
    }
    for name in names:
        if found := find_column(acquisition, name):
            track, column = found
            source, values = sources[track], track.table.numbers(column)
            target_channels |= {c for c in raw.ch_names if canonical(c) == canonical(name)}
        elif acquisition.tracks and not find_channel(name, raw.ch_names):
            raise no_such_column(acquisition, name, "data.targets")
        else:
            remedy = "Set data.targets to its channels, or data.kinematics to a table."
            (column,) = match_channels([name], raw.ch_names, acquisition.name, remedy)
            source, values = channels, channels.read(column, slice(None))
            target_channels.add(raw.ch_names[column])
        point, times_s = find_point(source.names, column), source.times_s
        if point.likelihood is not None:
            has_likelihood = True
            if source is channels:
                target_channels.add(raw.ch_names[point.likelihood])
        has_values = np.isfinite(values).any()
        values = source.hand(column, values, min_likelihood, notes)
        if has_values and np.isnan(values).all():
            raise PremovError(
                f"The tracker never saw {name} during {acquisition.name}. Choose another point, "
                "lower data.min_likelihood, or leave this recording out."
            )
        values, gap_notes = resample(times_s, values, raw.times, max_gap_s)
        if source is not channels:
            for join in joins:  # the rows on its two sides are not neighbours
                values[_between_rows(times_s, raw.times, join)] = np.nan
        known = values[np.isfinite(values)]
        if not len(known):
            raise PremovError(f"{name} has no value during {acquisition.name}. Check data.targets.")
        notes += gap_notes
        if np.ptp(known) == 0:
            notes.append(f"target {name} never changes")
        rows.append(values)
        units.append(source.units[column])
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
    n_all_zero = np.all(np.array(rows) == 0, axis=0).sum()
    if len(rows) > 1 and n_all_zero > 2:
        notes.append(
            f"all targets are exactly 0 for {n_all_zero / raw.info['sfreq']:.2f} s, which is "
            "kept as data; if the tracker lost the hand there, empty those cells"
        )
    return Targets(np.array(rows), names, tuple(units), checked=True)


def _between_rows(rows_s: np.ndarray, samples_s: np.ndarray, join: int) -> slice:
    """The samples from the last row before a join to the first row after it."""
    row = int(np.searchsorted(rows_s, samples_s[join]))
    if not 0 < row < len(rows_s):
        return slice(0)
    start = np.searchsorted(samples_s, rows_s[row - 1], "right")
    return slice(start, np.searchsorted(samples_s, rows_s[row]))


def find_column(acquisition: Acquisition, name: str) -> tuple[Track, int] | None:
    """The track that has a column called so, and that column's position in it."""
    found = []
    for track in acquisition.tracks:
        column = track.table.find(name)
        if column is not None:
            found.append((track, column))
    if len(found) > 1:
        twins = " and ".join(track.table.names[column] for track, column in found)
        raise PremovError(
            f"In {acquisition.name}, {twins} could each be {name}. Give the full name."
        )
    return found[0] if found else None


def no_such_column(acquisition: Acquisition, name: str, key: str) -> PremovError:
    names = [name for track in acquisition.tracks for name in track.table.names]
    where = " or ".join(track.table.source for track in acquisition.tracks) or acquisition.name
    return PremovError(f"There is no column {name} in {where}. Set {key} from: {listing(names)}.")
