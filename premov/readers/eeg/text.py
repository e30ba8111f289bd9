"""EEG in a table with one column per channel, as saved by OpenBCI's GUI, muse-lsl or a script.

`TextTable` sorts the columns into clocks, labels and channels. The clocks, which are timestamps and
sample counters, give the sampling rate and reveal dropped and duplicated samples.
"""

import contextlib
import re
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import mne
import numpy as np

from premov.channels import is_electrode, type_by_name, with_position_names
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.eeg.base import OneFileFormat
from premov.readers.eeg.dropouts import duplicates_note, find_duplicates, find_timing, with_gaps
from premov.readers.eeg.rates import RATE_TOLERANCE, no_rate, nominal_rate, stated_rate
from premov.readers.eeg.units import volts_per
from premov.readers.guards import check_size, reading_errors
from premov.readers.tables.cells import TABLE_SUFFIXES, read_cells
from premov.readers.tables.column_names import LAST_LETTER, UNITS, known_unit, name_key, split_unit
from premov.readers.tables.header import parse_table
from premov.readers.tables.numbers import (
    NUMERIC,
    TICKS_PER_S,
    UNIX_S,
    is_missing,
    is_unix_time,
    parse_times,
)
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

_TIME_COLUMN = re.compile(r"t|secs?|seconds|ms|millis|zeit|temps|tiempo|elapsed|.*time.*")
_COUNTER_COLUMN = re.compile(
    r"|id|n|(eeg\.)?counter|index|unnamed:0"
    r"|(sample|packet|frame|row)s?(index|n|num(ber)?|id|count(er)?)?"
)

_SFREQ_IN_HEADER = re.compile(
    r"(?i)(?:sampl(?:e|ing)[\s_]?(?:rate|freq\w*)|\bs(?:rate|freq)|\bfs\b|\btime(?=:\d+hz))"
    r"(?:\W*hz)?[\s:=)\]]*(\d+(?:[.,]\d+)?)\s*(k?)"
)
_TRIGGER_COLUMN = re.compile(r"(?i)(marker|trigger|event|stim)s?[\W_]*(channel|code|id|\d*)")
_LABEL_COLUMN = re.compile(
    r"(?i)(label|class|trial|condition|cue|epoch|block|subject|session|run)s?\b.*"
)
_ANALOG_SENSOR = re.compile(
    r"(?i)ch(an(nel)?)?[\W_]*\d+|.*(e[ecmx]g|force|grip|load|trig|sync|diode|analog|aux|volt).*"
)
_VOLTAGE_COLUMN = re.compile(r"(?i)e[ex]g.*|ch(an(nel)?)?[\W_]*\d+|.*e[ockm]g.*")


@dataclass(frozen=True, eq=False)
class _Clock:
    """The timing of a table's rows.

    ``kept`` masks out duplicated rows. ``indices`` are the kept rows' sample indices, which start
    at 0 and skip dropped samples. ``start`` is the first sample's Unix time.
    """

    kept: np.ndarray
    indices: np.ndarray
    sfreq: float
    measured_sfreq: float | None = None
    start: float | None = None


class TextTable(OneFileFormat):
    suffixes = TABLE_SUFFIXES
    read_by_mne = False

    def read(self, path: Path, hints: Hints) -> Acquisition:
        with reading_errors(path) as notes:
            table, header_sfreq = _read_table(path, notes)
            sfreq = stated_rate(path, header_sfreq, hints.sfreq, notes)
            columns = [i for i, name in enumerate(table.names) if not _is_clock_column(name)]
            label_columns = [i for i in columns if _holds_labels(table, i)]
            channel_columns = [i for i in columns if i not in label_columns]
            names, units = _names_and_units(table, channel_columns)
            ch_types = _channel_types(path, names, units, notes)
            check_size(path, len(channel_columns), len(table.cells))
            values = np.array([table.numbers(i) for i in channel_columns])
            clock = _read_clock(path, table, values[np.equal(ch_types, "eeg")], sfreq, notes)
            if not clock.kept.all():
                notes.append(duplicates_note(~clock.kept, clock.sfreq))
                table, values = table.rows(clock.kept), values[:, clock.kept]
            info = mne.create_info(names, clock.sfreq, ch_types).set_meas_date(clock.start)
            raw = with_gaps(path, values, info, clock.indices, notes)
            tracks = _label_tracks(raw, table, label_columns, clock.indices / clock.sfreq)
        stated = {name: (unit, 1.0) for name, unit in zip(raw.ch_names, units, strict=True)}
        return Acquisition(
            raw,
            path.stem,
            stated,
            tracks=tracks,
            notes=tuple(notes),
            measured_sfreq=clock.measured_sfreq,
        )


def _read_table(path: Path, notes: list[str]) -> tuple[Table, float | None]:
    """Read the table, and the sampling rate if its header states one."""
    cells, lines, cell_notes = read_cells(path)
    notes += cell_notes
    if _is_openbci(cells):
        table = _openbci_table(path, cells, lines)
    elif all(NUMERIC.fullmatch(cell) for cell in cells[0].tolist() if cell):
        table = _unnamed_table(path, cells, lines)
    else:
        table = parse_table(path, cells, lines)
    header_rows = cells[lines < table.lines[0]].tolist()
    rate = _SFREQ_IN_HEADER.search("\n".join(" ".join(row) for row in header_rows))
    if len(table.cells) < 2:
        raise PremovError(f"{path} holds no samples. Copy or export it again.")
    if not rate:
        return table, None
    return table, float(rate[1].replace(",", ".")) * (1000 if rate[2] else 1)


def _unnamed_table(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table:
    """Number the columns of a headerless table. A first column that always rises is the time."""
    cells = cells[:, (cells != "").any(0)]
    width = cells.shape[1]
    if width >= len(cells):
        raise PremovError(
            f"{path} has no names and more columns than rows. Save it with a column for each "
            "channel, and a row of names above them."
        )
    names = [str(number) for number in range(1, width + 1)]
    written = [cell for cell in cells[0].tolist() if cell]
    if written in (names[: len(written)], ["0", *names][: len(written)]):  # as pandas names them
        names, cells, lines = cells[0].tolist(), cells[1:], lines[1:]
    table = Table(str(path), tuple(names), ("",) * width, cells, lines)
    if names[0] and (np.diff(table.numbers(0)[:-1]) > 0).all():
        return replace(table, names=("time", *names[1:]))
    return table


def _is_openbci(cells: np.ndarray) -> bool:
    return str(cells[0, 0]).startswith("%OpenBCI")


def _openbci_table(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table:
    """Parse an OpenBCI file: comments, a row of names from GUI version 5 on, and the samples."""
    start = int(np.strings.startswith(cells[:, 0], "%").argmin())
    if not 0 < start < len(cells) - 1:
        raise PremovError(f"{path} holds no samples. Copy or export it again.")
    first = [" ".join(cell.split()) for cell in cells[start].tolist()]
    if NUMERIC.fullmatch(first[0]):
        names = _old_openbci_names(path, " ".join(cells[:start, 0].tolist()), first)
    else:
        names, start = first, start + 1
    cells, lines = cells[start:], lines[start:]
    width = max(i + 1 for i, name in enumerate(names) if name)
    is_filled = cells != ""
    is_malformed = is_filled[:, width:].any(1)
    is_malformed[:-1] |= is_filled[0, width - 1] & ~is_filled[:-1, width - 1]
    if is_malformed.any():
        raise PremovError(
            f"{path}, line {lines[is_malformed.argmax()]} does not have the {width} cells that "
            "its header names. Delete the line, or export the file again."
        )
    used = [i for i in range(width) if names[i] not in ("Other", "Not Used")]
    units = tuple("µV" if names[i].startswith("EXG") else "" for i in used)
    return Table(str(path), tuple(names[i] for i in used), units, cells[:, used], lines)


def _old_openbci_names(path: Path, comments: str, row: list[str]) -> list[str]:
    """Name the columns of a file from before version 5 of OpenBCI's GUI.

    They are a counter, the EEG, three auxiliary channels, and optionally the time of day and the
    Unix time.
    """
    stated = re.search(r"(?i)number of channels\s*=\s*(\d{1,3})", " ".join(comments.split()))
    width = sum(map(bool, row))
    if not stated or int(stated[1]) >= width:
        raise PremovError(
            f"{path} does not say which columns are EEG. Add a row of names above its numbers."
        )
    names = ["Sample Index", *(f"EXG Channel {i}" for i in range(int(stated[1])))]
    for number, cell in enumerate(row[len(names) : width]):
        if ":" in cell:
            names.append("Timestamp (Formatted)")
        elif re.fullmatch(r"\d{13}", cell):
            names.append("Timestamp")
        else:
            names.append(f"Aux Channel {number}")
    return names


def _is_clock_column(name: str) -> bool:
    key = _column_key(name)
    return bool(_TIME_COLUMN.fullmatch(key) or _COUNTER_COLUMN.fullmatch(key))


def _holds_labels(table: Table, column: int) -> bool:
    """Tell whether a column holds text, or is named like a class or a trial number."""
    if _LABEL_COLUMN.fullmatch(table.names[column].replace("_", " ")):
        return True
    cells = table.cells[:, column]
    cells = cells[cells != ""]
    cells = cells[:: 1 + len(cells) // 200]
    is_text = [not NUMERIC.fullmatch(cell) for cell in cells[~is_missing(cells)].tolist()]
    if _TRIGGER_COLUMN.fullmatch(table.names[column]):
        return any(is_text)
    return 2 * sum(is_text) > len(is_text)


def _names_and_units(table: Table, columns: list[int]) -> tuple[list[str], list[str]]:
    """Return the name and the unit of the channel in each of these columns."""
    headers = [table.names[i] for i in columns]
    n_in_volts = sum(header.endswith(("_v", "_V", " v", " V")) for header in headers)
    is_mostly_volts = 2 * n_in_volts > len(headers)
    pairs = [_name_and_unit(table.names[i], table.units[i], is_mostly_volts) for i in columns]
    return [name for name, _ in pairs], [unit for _, unit in pairs]


def _name_and_unit(name: str, unit: str, is_mostly_volts: bool) -> tuple[str, str]:
    """Split a header such as ``C3 (uV)`` or ``C3_uV`` into the channel's name and its unit.

    The V of ``hand_V`` or ``EOG_V`` may mean velocity or vertical, so volts need more evidence.
    """
    if lettered := LAST_LETTER.fullmatch(name):
        bare, letter = lettered.groups()
        if letter not in "vV" or unit not in ("", "V"):
            return (bare if unit == known_unit(letter) else name), unit
        is_like_the_eeg = bare[-1].isdecimal() or _VOLTAGE_COLUMN.fullmatch(bare)
        is_sensor = unit == "V" and _ANALOG_SENSOR.fullmatch(bare)
        if is_electrode(bare) or is_sensor or (is_mostly_volts and is_like_the_eeg):
            return bare, "V"
        return name, ""
    match = re.fullmatch(r"(.+?)[\s_]*[\s_(\[]([^\s_(\[]+?)[)\]]?", name)
    if match and (volts_per(match[2]) or match[2].casefold() in UNITS):
        return match[1], unit or match[2]
    return name, unit


def _channel_types(path: Path, names: list[str], units: list[str], notes: list[str]) -> list[str]:
    """Type each column as eeg, stim or misc. If two or more are clearly EEG, the rest are not."""
    is_voltage = [
        bool(
            is_electrode(re.sub(r"(?i)^raw[\W_]", "", name))
            or volts_per(unit)
            or _VOLTAGE_COLUMN.fullmatch(name)
        )
        for name, unit in zip(with_position_names(names), units, strict=True)
    ]
    n_clearly_eeg = sum(not type_by_name(name) for name in compress(names, is_voltage))
    ch_types = []
    for name, unit, has_voltage in zip(names, units, is_voltage, strict=True):
        if _TRIGGER_COLUMN.fullmatch(name):
            ch_types.append("stim")
        elif has_voltage or (n_clearly_eeg < 2 and unit.casefold() not in UNITS):
            ch_types.append("eeg")
        else:
            ch_types.append("misc")
    if "eeg" not in ch_types:
        raise PremovError(
            f"{path} has no column of EEG among {listing(names)}. If it is a tracker's table, "
            "name it in data.kinematics, and leave it out of data.pattern."
        )
    if misc := [name for name, ch_type in zip(names, ch_types, strict=True) if ch_type == "misc"]:
        notes.append(f"columns not taken as EEG: {listing(misc)}")
    return ch_types


def _label_tracks(
    raw: mne.io.BaseRaw, table: Table, columns: list[int], times_s: np.ndarray
) -> tuple[Track, ...]:
    """Return the label columns as a track, and add text markers to ``raw`` as annotations."""
    if not columns:
        return ()
    names, units = (tuple(texts[i] for i in columns) for texts in (table.names, table.units))
    track = Track(replace(table, names=names, units=units, cells=table.cells[:, columns]), times_s)
    for column, name in enumerate(names):
        if _TRIGGER_COLUMN.fullmatch(name):
            markers = [span for span in track.spans(column) if span[2] != "0"]
            if markers:
                raw.annotations.append(*zip(*markers, strict=True))
    return (track,)


def _read_clock(
    path: Path, table: Table, eeg: np.ndarray, sfreq: float | None, notes: list[str]
) -> _Clock:
    """Work out the rows' timing from the table's counters and timestamps.

    ``eeg`` is [channels, rows], and ``sfreq`` the sampling rate that the header or the user states.
    """
    counters, timestamps_s = _counters(table), _read_timestamps_s(table, sfreq)
    clocks = counters if timestamps_s is None else [*counters, timestamps_s]
    n_expected = np.ptp(timestamps_s) * sfreq + 1 if sfreq and timestamps_s is not None else None
    kept = ~find_duplicates(eeg, clocks, n_expected)
    if not kept.all():  # a counter that numbers the duplicates too would seem to skip
        counters = [counts[kept] for counts in counters if (np.diff(counts)[~kept[1:]] != 1).any()]
    indices = _indices_from_counters(counters, int(kept.sum()))
    if timestamps_s is not None:
        clock = _clock_from_timestamps(path, kept, indices, timestamps_s[kept], sfreq, notes)
        if counters:
            notes += _uncounted_gaps(clock, indices)
        return clock
    if sfreq is None:
        raise no_rate(path)
    return _Clock(kept, indices, sfreq)


def _clock_from_timestamps(
    path: Path,
    kept: np.ndarray,
    indices: np.ndarray,
    timestamps_s: np.ndarray,
    sfreq: float | None,
    notes: list[str],
) -> _Clock:
    """Build the clock from timestamps, and check them against the nominal sampling rate."""
    timing = find_timing(path, timestamps_s, sfreq, indices)
    measured, first_s = timing.measured_sfreq, float(timing.times_s[0])
    notes += timing.notes
    if sfreq and abs(measured / sfreq - 1) > 0.05:
        raise PremovError(
            f"The times in {path} show {measured:.4g} Hz, and not {sfreq:g} Hz. "
            "Correct data.sfreq or the file's header."
        )
    sfreq = sfreq or nominal_rate(measured, RATE_TOLERANCE)
    if abs(measured / sfreq - 1) * len(indices) / sfreq > 0.01:  # the total drift, in s
        notes.append(f"by its timestamps, the amplifier's {sfreq:g} Hz are {measured:.6g} Hz")
    is_unix = is_unix_time(first_s)
    if not is_unix and abs(first_s) > 2 / sfreq:
        notes.append(
            f"its first time, {first_s:.3f} s, counts as 0; a table on the same clock needs "
            f"data.offset_s={-first_s:.3f}"
        )
    return _Clock(kept, timing.indices, sfreq, measured, first_s if is_unix else None)


def _uncounted_gaps(clock: _Clock, counter_indices: np.ndarray) -> list[str]:
    """Note one or two gaps that only the timestamps show. A counter may just number the rows."""
    gaps_s = np.diff(clock.indices - counter_indices) / clock.sfreq
    rows = np.flatnonzero(gaps_s > 0.1)
    return [
        f"the EEG's times leap by {gaps_s[row]:.2f} s at {clock.indices[row] / clock.sfreq:.1f} s, "
        "but its sample numbers do not; this is taken as a loss, but if its clock was set, the "
        "later EEG is that much late: correct the times, or use data.sync"
        for row in (rows if len(rows) <= 2 else [])
    ]


def _column_key(name: str) -> str:
    return name_key(split_unit(name)[0])


def _counters(table: Table) -> list[np.ndarray]:
    counters = []
    for column, name in enumerate(table.names):
        if _COUNTER_COLUMN.fullmatch(_column_key(name)):
            with contextlib.suppress(PremovError):  # an id may be text
                counters.append(table.numbers(column))
    return counters


def _indices_from_counters(counters: list[np.ndarray], n_rows: int) -> np.ndarray:
    """Derive sample indices from the first counter that rises evenly. It may wrap around."""
    for counts in counters:
        steps = np.diff(counts)
        stride = np.median(steps)
        if not (stride >= 1 and (counts % 1 == 0).all() and np.ptp(counts) < 2**40):
            continue
        if (wraps := steps < 0).any():
            steps %= np.ptp(counts) + stride
            if np.median(steps[wraps]) != stride:  # it restarts with trials of varying length
                continue
        if (steps == stride).mean() > 0.8:
            return np.r_[0, np.cumsum(np.maximum(1, steps // stride))].astype(int)
    return np.arange(n_rows)


def _read_timestamps_s(table: Table, sfreq: float | None) -> np.ndarray | None:
    """Parse the first time column as seconds, preferring a numeric one to times of day."""
    columns = [i for i, name in enumerate(table.names) if _TIME_COLUMN.fullmatch(_column_key(name))]
    if not columns:
        return None
    columns.sort(
        key=lambda i: not _column_key(table.names[i]).startswith("t")
    )  # before reaction_time
    numeric = [i for i in columns if ":" not in str(table.cells[0, i])]
    column = (numeric or columns)[0]
    ticks = table.numbers(column) if numeric else _times_of_day_s(table, column)
    if (is_unknown := ~np.isfinite(ticks)).any():
        raise table.cell_error(
            int(is_unknown.argmax()), column, "is not a time", "Delete the line."
        )
    if not numeric:
        return ticks
    unit = table.units[column] or split_unit(f"time {table.names[column]}")[1]
    if unit in TICKS_PER_S:
        return ticks / TICKS_PER_S[unit]
    steps = np.diff(ticks)
    step = np.median(steps) if (steps > 0).all() else np.ptp(ticks) / len(steps)
    if sfreq and step == 1 and ticks[0] < UNIX_S[0]:  # it counts samples
        return ticks / sfreq
    for ticks_per_s in TICKS_PER_S.values():
        step_s = step / ticks_per_s
        is_unix = is_unix_time(ticks[0] / ticks_per_s) and step_s < 0.1
        if is_unix or (sfreq and 0.1 < sfreq * step_s < 10):
            return ticks / ticks_per_s
    if step > 0.05 and not sfreq:  # not seconds, since no EEG is slower than 20 Hz
        return None
    return ticks


def _times_of_day_s(table: Table, column: int) -> np.ndarray:
    """Return seconds from the first row, since the time zone is unknown. NaN where invalid."""
    timestamps = parse_times(table.cells[:, column].tolist())
    return np.asarray((timestamps - timestamps[0]).dt.total_seconds())
