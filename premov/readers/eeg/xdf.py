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
_VOLTAGE_NAMES = {1e-6: "µV", 1e-3: "mV"}
_STREAM_HEADER_TAG, _SAMPLES_TAG = 2, 3  # the kinds of chunk, as the standard numbers them
_PAUSE_S = 0.25  # longer than the jitter of samples that arrive in chunks


class Xdf(OneFileFormat):
    suffixes = (".xdf",)
    read_by_mne = False

    def read(self, path: Path) -> Acquisition:
        """The clock counts the EEG's samples at its nominal rate, and all streams are put on it."""
        with reading_errors(path) as notes:
            _check_chunks(path)
            streams = []
            for stream in _load(path):
                if len(stream["time_stamps"]):
                    streams.append(stream)
                else:
                    notes.append(f"stream {_name(stream)} is empty")
            eeg = _eeg_stream(path, streams, notes)
            raw, units = _raw(eeg, notes)
            sfreq = raw.info["sfreq"]
            eeg_stamps_s, joins = _even_stamps(path, eeg["time_stamps"], sfreq, notes)
            raw.annotations.append(joins / sfreq, 0, ["boundary"] * len(joins))
            tracks = []
            for stream in streams:
                if stream is eeg:
                    continue
                times_s = _eeg_samples(stream, eeg_stamps_s, joins) / sfreq
                if _is_markers(stream):
                    _annotate(raw, stream, times_s)
                elif track := _track(path, stream, times_s):
                    tracks.append(track)
                else:
                    notes.append(f"stream {_name(stream)} does not overlap the EEG")
        return Acquisition(raw, path.stem, units, tracks=tuple(tracks), notes=tuple(notes))


def _eeg_samples(stream: Stream, eeg_stamps_s: np.ndarray, joins: np.ndarray) -> np.ndarray:
    """Where among the EEG's samples each of the stream's falls. NaN outside, and in a pause."""
    stamps_s, numbers = np.asarray(stream["time_stamps"]), np.arange(len(eeg_stamps_s))
    samples: np.ndarray = np.interp(stamps_s, eeg_stamps_s, numbers, left=np.nan, right=np.nan)
    in_pause = np.isin(np.ceil(samples), joins) & (samples % 1 > 0)
    samples[in_pause] = np.nan
    return samples


def _is_markers(stream: Stream) -> bool:
    holds_text = isinstance(stream["time_series"], list)
    return holds_text or "marker" in _text(stream["info"], "type").lower()


def _annotate(raw: mne.io.BaseRaw, markers: Stream, times_s: np.ndarray) -> None:
    rows = np.flatnonzero(np.isfinite(times_s))
    names = [re.sub(r"\.0$", "", str(markers["time_series"][row][0])) for row in rows]
    raw.annotations.append(times_s[rows], 0, names)


def _track(path: Path, stream: Stream, times_s: np.ndarray) -> Track | None:
    """Its samples that fall within the EEG and in order, or None if there are fewer than two."""
    stamps_s, values = stream["time_stamps"], stream["time_series"]
    latest_before_s = np.maximum.accumulate(np.r_[-np.inf, stamps_s[:-1]])
    kept = np.isfinite(times_s) & (stamps_s > latest_before_s)
    if kept.sum() < 2:
        return None
    labels, units, _ = _channels(stream)
    table = Table(
        source=f"stream {_name(stream)} of {path}",
        names=tuple(f"{_name(stream)}:{label}" for label in labels),
        units=tuple(split_unit(f"x ({unit})")[1] for unit in units),
        cells=values,
        lines=np.arange(len(values)) + 1,
    )
    return Track(table, times_s).rows(kept)


def _check_chunks(path: Path) -> None:
    """pyxdf takes memory for whatever a chunk claims, and skips over damage."""
    size = path.stat().st_size
    check_size(path, 1, size // 8)
    with path.open("rb") as file:

        def read_count() -> int:
            width = int.from_bytes(file.read(1))
            return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else size

        if file.read(4) != b"XDF:":
            raise ValueError("it is not an XDF file")
        while file.tell() < size:
            length, start = read_count(), file.tell()
            tag = int.from_bytes(file.read(6)[:2], "little")
            if not 2 <= length <= size - start or (tag == _SAMPLES_TAG and read_count() > length):
                raise cut_short(path, f"more data at byte {start:,} than follow")
            if tag == _STREAM_HEADER_TAG:
                n_channels = re.search(rb"<channel_count>\s*(\d+)", file.read(length))
                if n_channels:
                    check_size(path, int(n_channels[1]), 1)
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
    """The text of an XML element's child, which pyxdf wraps in a list. Empty if there is none."""
    if not node or not node.get(key):
        return ""
    return str(node[key][0] or "").strip()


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
        if unit == "0":  # LSL's way to state a power of ten
            unit = "V"
        units[name] = (_VOLTAGE_NAMES.get(volts, unit), 1 / volts)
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
