"""EEG in a table with a column for each channel, as OpenBCI's GUI, muse-lsl and scripts save it."""

import re
from dataclasses import replace
from itertools import compress
from pathlib import Path

import mne
import numpy as np

from premov.channels import is_electrode, type_by_name, with_places
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.eeg.base import OneFileFormat
from premov.readers.eeg.doubled_rows import doubled_note
from premov.readers.eeg.dropouts import with_gaps
from premov.readers.eeg.openbci import is_openbci, openbci_table
from premov.readers.eeg.rates import stated_rate
from premov.readers.eeg.text_clock import is_clock_column, read_clock
from premov.readers.eeg.units import volts_per
from premov.readers.guards import check_size, reading_errors
from premov.readers.tables.cells import TABLE_SUFFIXES, read_cells
from premov.readers.tables.column_names import UNITS
from premov.readers.tables.header import parse_table
from premov.readers.tables.numbers import NUMERIC, is_missing
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

_RATE = re.compile(
    r"(?i)(?:sampl(?:e|ing)[\s_]?(?:rate|freq\w*)|\bs(?:rate|freq)|\bfs\b|\btime(?=:\d+hz))"
    r"(?:\W*hz)?[\s:=)\]]*(\d+(?:[.,]\d+)?)\s*(k?)"
)
_TRIGGER = re.compile(r"(?i)(marker|trigger|event|stim)s?[\W_]*(channel|code|id|\d*)")
_LABEL = re.compile(r"(?i)(label|class|trial|condition|cue|epoch|block|subject|session|run)s?\b.*")
_VOLTAGE = re.compile(r"(?i)e[ex]g.*|ch(an(nel)?)?[\W_]*\d+|.*e[ockm]g.*")


class TextTable(OneFileFormat):
    suffixes = TABLE_SUFFIXES
    read_by_mne = False

    def read(self, path: Path, hints: Hints) -> Acquisition:
        with reading_errors(path) as notes:
            table, own_sfreq = _read_table(path, notes)
            sfreq = stated_rate(path, own_sfreq, hints.sfreq, notes)
            columns = [i for i, name in enumerate(table.names) if not is_clock_column(name)]
            labels = [i for i in columns if _holds_labels(table, i)]
            channels = [i for i in columns if i not in labels]
            names = [_name_and_unit(table, i)[0] for i in channels]
            units = [_name_and_unit(table, i)[1] for i in channels]
            kinds = _channel_types(path, names, units, notes)
            check_size(path, len(channels), len(table.cells))
            values = np.array([table.numbers(i) for i in channels])
            clock = read_clock(path, table, values[np.equal(kinds, "eeg")], sfreq, notes)
            if not clock.kept.all():
                notes.append(doubled_note(~clock.kept, clock.sfreq))
                table, values = table.rows(clock.kept), values[:, clock.kept]
            info = mne.create_info(names, clock.sfreq, kinds).set_meas_date(clock.start)
            raw = with_gaps(path, values, info, clock.places, notes)
            tracks = _label_tracks(raw, table, labels, clock.places / clock.sfreq)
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
    """The table, and the rate that its header states."""
    cells, lines, cell_notes = read_cells(path)
    notes += cell_notes
    if is_openbci(cells):
        table = openbci_table(path, cells, lines)
    elif all(NUMERIC.fullmatch(cell) for cell in cells[0].tolist() if cell):
        table = _unnamed_table(path, cells, lines)
    else:
        table = parse_table(path, cells, lines)
    head = cells[lines < table.lines[0]].tolist()
    rate = _RATE.search("\n".join(" ".join(row) for row in head))
    if len(table.cells) < 2:
        raise PremovError(f"{path} holds no samples. Copy or export it again.")
    if not rate:
        return table, None
    return table, float(rate[1].replace(",", ".")) * (1000 if rate[2] else 1)


def _unnamed_table(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table:
    """Channels go by their numbers. A first column that always rises holds times or counts."""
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


def _holds_labels(table: Table, column: int) -> bool:
    """Whether the column has words, or has the name of a class or a trial."""
    if _LABEL.fullmatch(table.names[column].replace("_", " ")):
        return True
    cells = table.cells[:, column]
    cells = cells[cells != ""]
    cells = cells[:: 1 + len(cells) // 200]
    words = [not NUMERIC.fullmatch(cell) for cell in cells[~is_missing(cells)].tolist()]
    if _TRIGGER.fullmatch(table.names[column]):
        return any(words)
    return 2 * sum(words) > len(words)


def _name_and_unit(table: Table, column: int) -> tuple[str, str]:
    """``C3 (uV)`` and ``C3_uV`` are the channel C3."""
    name, unit = table.names[column], table.units[column]
    match = re.fullmatch(r"(.+?)[\s_]*[\s_(\[]([^\s_(\[]+?)[)\]]?", name)
    if match and (volts_per(match[2]) or match[2].casefold() in UNITS):
        return match[1], unit or match[2]
    return name, unit


def _channel_types(path: Path, names: list[str], units: list[str], notes: list[str]) -> list[str]:
    """Where some columns are plainly EEG, the others are not taken for it."""
    is_voltage = [
        bool(
            is_electrode(re.sub(r"(?i)^raw[\W_]", "", name))
            or volts_per(unit)
            or _VOLTAGE.fullmatch(name)
        )
        for name, unit in zip(with_places(names), units, strict=True)
    ]
    n_plain = sum(not type_by_name(name) for name in compress(names, is_voltage))
    kinds = []
    for name, unit, plain in zip(names, units, is_voltage, strict=True):
        if _TRIGGER.fullmatch(name):
            kinds.append("stim")
        elif plain or (n_plain < 2 and unit.casefold() not in UNITS):
            kinds.append("eeg")
        else:
            kinds.append("misc")
    if "eeg" not in kinds:
        raise PremovError(
            f"{path} has no column of EEG among {listing(names)}. If it is a tracker's table, "
            "name it in data.kinematics, and leave it out of data.pattern."
        )
    if others := [name for name, kind in zip(names, kinds, strict=True) if kind == "misc"]:
        notes.append(f"columns not taken as EEG: {listing(others)}")
    return kinds


def _label_tracks(
    raw: mne.io.BaseRaw, table: Table, columns: list[int], times_s: np.ndarray
) -> tuple[Track, ...]:
    """The columns of labels as a track. Markers that are words also become annotations."""
    if not columns:
        return ()
    names, units = (tuple(texts[i] for i in columns) for texts in (table.names, table.units))
    track = Track(replace(table, names=names, units=units, cells=table.cells[:, columns]), times_s)
    for column, name in enumerate(names):
        if _TRIGGER.fullmatch(name):
            marks = [mark for mark in track.stretches(column) if mark[2] != "0"]
            if marks:
                raw.annotations.append(*zip(*marks, strict=True))
    return (track,)
