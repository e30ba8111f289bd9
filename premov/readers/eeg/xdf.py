"""Lab Streaming Layer's XDF: one EEG stream, with markers as events and other streams as tracks."""

import logging
import re
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import mne
import numpy as np

from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.eeg.base import OneFileFormat
from premov.readers.guards import check_size, cut_short, reading_errors
from premov.readers.tables.column_names import split_unit
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track
from premov.recording import VOLTS

Stream = dict[str, Any]  # as pyxdf.load_xdf returns it
_KINDS = {"": "eeg", "trigger": "stim", "trg": "stim"} | {
    kind: kind for kind in ("eeg", "ecog", "eog", "ecg", "emg", "stim")
}
_PAUSE_S = 0.25  # longer than the jitter of samples that arrive in chunks


class Xdf(OneFileFormat):
    suffixes = (".xdf",)
    read_by_mne = False

    def read(self, path: Path) -> Acquisition:
        return _read(path)


def _read(path: Path) -> Acquisition:
    """The clock counts the EEG's samples at its nominal rate; all other streams are put on it."""
    with reading_errors(path) as notes:
        _check_chunks(path)
        streams = _load(path)
        notes += [f"stream {_name(s)} is empty" for s in streams if not len(s["time_stamps"])]
        streams = [stream for stream in streams if len(stream["time_stamps"])]
        eeg = _eeg_stream(path, streams, notes)
        raw, units = _raw(eeg, notes)
        sfreq = raw.info["sfreq"]
        stamps_s, joins = _even_stamps(path, eeg["time_stamps"], sfreq, notes)
        raw.annotations.append(joins / sfreq, 0, ["boundary"] * len(joins))
        tracks = []
        for stream in (stream for stream in streams if stream is not eeg):
            times_s, values = stream["time_stamps"], stream["time_series"]
            samples: np.ndarray = np.interp(
                np.asarray(times_s), stamps_s, np.arange(len(stamps_s)), np.nan, np.nan
            )
            samples[np.isin(np.ceil(samples), joins) & (samples % 1 > 0)] = np.nan  # in a pause
            inside = np.isfinite(samples)
            if isinstance(values, list) or "marker" in _text(stream["info"], "type").lower():
                names = [re.sub(r"\.0$", "", str(values[i][0])) for i in np.flatnonzero(inside)]
                raw.annotations.append(samples[inside] / sfreq, 0, names)
                continue
            inside &= times_s > np.maximum.accumulate(np.r_[-np.inf, times_s[:-1]])
            if inside.sum() < 2:
                notes.append(f"stream {_name(stream)} does not overlap the EEG")
                continue
            labels, stated, _ = _channels(stream)
            table = Table(
                f"stream {_name(stream)} of {path}",
                tuple(f"{_name(stream)}:{label}" for label in labels),
                tuple(split_unit(f"x ({unit})")[1] for unit in stated),
                values,
                np.arange(len(values)) + 1,
            )
            tracks.append(Track(table, samples / sfreq).rows(inside))
    return Acquisition(raw, path.stem, units, tracks=tuple(tracks), notes=tuple(notes))


def _check_chunks(path: Path) -> None:
    """pyxdf takes memory for whatever a chunk claims, and skips over damage."""
    size = path.stat().st_size
    check_size(path, 1, size // 8)
    with path.open("rb") as file:

        def number() -> int:
            width = int.from_bytes(file.read(1))
            return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else size

        if file.read(4) != b"XDF:":
            raise ValueError("it is not an XDF file")
        while file.tell() < size:
            length, start = number(), file.tell()
            tag = int.from_bytes(file.read(6)[:2], "little")
            if not 2 <= length <= size - start or (tag == 3 and number() > length):
                raise cut_short(path, f"more data at byte {start:,} than follow")
            if tag == 2 and (count := re.search(rb"<channel_count>\s*(\d+)", file.read(length))):
                check_size(path, int(count[1]), 1)
            file.seek(start + length)


def _load(path: Path) -> list[Stream]:
    from pyxdf import load_xdf

    log, handler = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    log.addHandler(handler)
    try:
        # Its dejittering would spread a tracker's dropouts evenly over the recording.
        streams: list[Stream] = load_xdf(path, dejitter_timestamps=False)[0]
    finally:
        log.removeHandler(handler)
    for record in handler.buffer:
        if record.levelno >= logging.ERROR and "footer" not in record.getMessage():
            raise ValueError(record.getMessage().partition(", scanning")[0])
    return streams


def _text(node: Any, key: str) -> str:
    return str(((node or {}).get(key) or [""])[0] or "").strip()


def _name(stream: Stream) -> str:
    return _text(stream["info"], "name")


def _channels(stream: Stream) -> tuple[list[str], list[str], list[str]]:
    """Labels, units and types. A channel with no label goes by its number."""
    count = stream["time_series"].shape[1]
    try:
        nodes = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (LookupError, TypeError):
        nodes = []
    nodes = nodes if len(nodes) == count else [None] * count
    labels = [_text(node, "label") or str(i + 1) for i, node in enumerate(nodes)]
    return labels, [_text(n, "unit") for n in nodes], [_text(n, "type").lower() for n in nodes]


def _eeg_stream(path: Path, streams: list[Stream], notes: list[str]) -> Stream:
    found = [
        stream
        for stream in streams
        if _text(stream["info"], "type").lower() in ("eeg", "exg", "ecog")
        and float(_text(stream["info"], "nominal_srate")) > 0
        and not isinstance(stream["time_series"], list)
    ]
    widths = [stream["time_series"].shape[1] for stream in found]
    if not found or widths.count(max(widths)) > 1:
        kinds = [f"{_name(s)} (type {_text(s['info'], 'type')})" for s in streams]
        raise PremovError(
            f"{path} has {len(found) or 'no'} streams of type EEG with a regular rate. Those with "
            f"samples are: {listing(kinds)}. Record one EEG stream in each file."
        )
    eeg = found[widths.index(max(widths))]
    if len(found) > 1:
        notes.append(f"of {len(found)} EEG streams, {_name(eeg)} has most channels and was read")
    return eeg


def _raw(stream: Stream, notes: list[str]) -> tuple[mne.io.BaseRaw, dict[str, tuple[str, float]]]:
    labels, stated, types = _channels(stream)
    values = stream["time_series"].T.astype(float)
    kinds = [_KINDS.get(kind, "misc") for kind in types]
    info = mne.create_info(labels, float(_text(stream["info"], "nominal_srate")), kinds)
    guess = "V" if np.nanmedian(values.std(1)) < 0.01 else "µV"
    units = {}
    for row, (name, unit, kind) in enumerate(zip(info.ch_names, stated, kinds, strict=True)):
        is_voltage = kind not in ("misc", "stim")
        if is_voltage and unit.casefold() not in VOLTS and not split_unit(f"x {unit}")[1]:
            notes.append(f"the EEG stream states no voltage unit, and was read as {guess}")
            unit = guess
        volts = VOLTS.get(unit.casefold(), 1.0) if is_voltage else 1.0
        values[row] *= volts
        units[name] = ({1e-6: "µV", 1e-3: "mV"}.get(volts, "V" if unit == "0" else unit), 1 / volts)
    notes[:] = dict.fromkeys(notes)
    return mne.io.RawArray(values, info), units


def _even_stamps(
    path: Path, stamps_s: np.ndarray, sfreq: float, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The EEG's timestamps without jitter, and the samples that follow a pause."""
    joins = np.flatnonzero(abs(np.diff(stamps_s)) > max(_PAUSE_S, 2.5 / sfreq)) + 1
    parts = np.split(stamps_s.copy(), joins)
    for part in parts:
        if len(part) > 1:
            rows = np.arange(len(part))
            part[:] = part[0] + np.polyval(np.polyfit(rows, part - part[0], 1), rows)
    even_s = np.concatenate(parts)
    if len(even_s) < 2 or (np.diff(even_s) <= 0).any():
        raise PremovError(f"The EEG's timestamps in {path} do not rise. Export it in parts.")
    if abs((rate := 1 / np.median(np.diff(even_s))) / sfreq - 1) > 0.01:
        notes.append(f"the EEG stream states {sfreq:g} Hz, but its timestamps show {rate:.1f} Hz")
    if (error_s := np.percentile(abs(even_s - stamps_s), 95)) > 0.02:
        notes.append(f"the EEG's timestamps are uneven by {error_s:.2f} s: samples may be lost")
    return even_s, joins
