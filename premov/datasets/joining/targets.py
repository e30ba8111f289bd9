"""Taking the targets from a tracker's columns or the amplifier's channels, on the EEG's clock."""

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.datasets.joining.clocks import resample
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tracking.track import Track
from premov.recording import Targets


def take_targets(
    acquisition: Acquisition, names: tuple[str, ...], max_gap_s: float, notes: list[str]
) -> Targets:
    """Columns come before channels. A channel with a target's name is dropped from the EEG."""
    raw = acquisition.raw
    rows, units = [], []
    target_channels: set[str] = set()
    for name in names:
        if found := find_column(acquisition, name):
            track, column = found
            times_s, values = track.times_s, track.table.numbers(column)
            unit = track.table.units[column]
            target_channels |= {c for c in raw.ch_names if canonical(c) == canonical(name)}
        elif acquisition.tracks and not find_channel(name, raw.ch_names):
            raise no_such_column(acquisition, name, "data.targets")
        else:
            remedy = "Set data.targets to its channels, or data.kinematics to a table."
            (pick,) = match_channels([name], raw.ch_names, acquisition.name, remedy)
            unit, factor = acquisition.units[raw.ch_names[pick]]
            times_s, values = raw.times, raw.get_data([pick])[0] * factor
            target_channels.add(raw.ch_names[pick])
        values, gap_notes = resample(times_s, values, raw.times, max_gap_s)
        known = values[np.isfinite(values)]
        if not len(known):
            raise PremovError(f"{name} has no value during {acquisition.name}. Check data.targets.")
        notes += gap_notes
        if np.ptp(known) == 0:
            notes.append(f"target {name} never changes")
        rows.append(values)
        units.append(unit)
    if len(target_channels) == len(raw.ch_names):
        raise PremovError(f"Every channel of {acquisition.name} is a target. Shorten data.targets.")
    raw.drop_channels(list(target_channels))
    n_all_zero = np.all(np.equal(rows, 0), axis=0).sum()
    if len(rows) > 1 and n_all_zero > 2:
        notes.append(
            f"all targets are exactly 0 for {n_all_zero / raw.info['sfreq']:.2f} s; if the tracker "
            "lost the hand there, empty those cells"
        )
    return Targets(np.array(rows), names, tuple(units))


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
