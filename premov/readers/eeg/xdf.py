"""Lab Streaming Layer's XDF: one EEG stream, with markers as events and other streams as tracks."""

import io
import logging
import re
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import chain, pairwise
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import mne
import numpy as np

from premov.channels import is_electrode, with_position_names
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.eeg.base import OneFileFormat
from premov.readers.eeg.dropouts import (
    Timing,
    duplicates_note,
    find_duplicates,
    find_timing,
    with_gaps,
)
from premov.readers.eeg.units import volts_per
from premov.readers.guards import check_size, cut_short, reading_errors
from premov.readers.tables.column_names import split_unit
from premov.readers.tables.table import Table
from premov.readers.tracking.timestamps import Retime
from premov.readers.tracking.track import Track

Stream = dict[str, Any]  # as pyxdf.load_xdf returns it
_HEADER_TAG, _SAMPLES_TAG, _FOOTER_TAG = 2, 3, 6  # chunk tags in the XDF specification
_MAX_TRUNCATED_SHARE = 0.25  # of the file; a longer incomplete last chunk has a corrupt length

_IDLE_CODES = ("", "0", "nan")
_MIN_SAMPLED_HZ = 10  # in a slower stream, each repeated marker may be a separate event
_JITTER_S = 0.1

_MNE_TYPES = {"": "eeg", "trigger": "stim", "trg": "stim"} | {
    ch_type: ch_type for ch_type in ("eeg", "ecog", "eog", "ecg", "emg", "stim")
}
_EEG_STREAM_TYPES = ("eeg", "exg", "ecog")
_REFERENTIAL = ("ref", "referential", "unipolar", "exg")  # what some amplifiers call their EEG
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "µV", "-9": "nV"}  # as mne-lsl states a unit
_OUT_OF_ORDER_S = 0.1  # timestamps may go back by this much without a note
_PAUSE_S = 1.0  # a longer gap is cut out, and a shorter one is kept as missing samples


class Xdf(OneFileFormat):
    suffixes = (".xdf",)
    read_by_mne = False

    def read(self, path: Path, hints: Hints) -> Acquisition:
        """Read all streams onto one clock, which counts the EEG's samples at its nominal rate."""
        with reading_errors(path) as notes:
            streams = _read_streams(path, notes)
            eeg = _choose_eeg_stream(path, streams, hints.stream, notes)
            _drop_duplicates(eeg, notes)
            sfreq = _nominal_sfreq(eeg)
            timing = find_timing(path, eeg["time_stamps"], sfreq)
            notes += timing.notes
            if abs((rate := timing.measured_sfreq) / sfreq - 1) > 0.01:
                notes.append(
                    f"the EEG stream states {sfreq:g} Hz, but its timestamps show {rate:.1f} Hz"
                )

            indices, boundaries = _without_pauses(timing, sfreq)
            labels, stated_units, types = _channel_info(eeg)
            info = mne.create_info(labels, sfreq, _channel_types(types))
            raw = with_gaps(path, eeg["time_series"].T.astype(float), info, indices, notes)
            raw.annotations.append(boundaries / sfreq, 0, ["boundary"] * len(boundaries))

            on_eeg_clock = partial(_eeg_times_s, timing.times_s, indices, boundaries, sfreq)
            n_dropped = np.diff(timing.indices) - 1
            gaps_s = (n_dropped[n_dropped > 0] / sfreq).tolist()
            eeg_s = float(np.ptp(timing.times_s))
            retime = hints.retime and partial(hints.retime, eeg_gaps_s=gaps_s, eeg_s=eeg_s)
            tracks, marker_notes = [], []
            for stream in streams:
                if stream is eeg:
                    continue
                if _holds_markers(stream):
                    if note := _annotate(raw, stream, on_eeg_clock(stream["time_stamps"])):
                        notes.append(note)
                        marker_notes.append(note)
                elif track := _to_track(path, stream, on_eeg_clock, retime, notes):
                    tracks.append(track)
                else:
                    notes.append(f"stream {_stream_name(stream)} does not overlap the EEG")
        units = {
            name: (_POWERS_OF_TEN.get(unit, unit), 1.0)
            for name, unit in zip(raw.ch_names, stated_units, strict=True)
        }
        return Acquisition(
            raw,
            path.stem,
            units,
            tracks=tuple(tracks),
            notes=tuple(notes),
            dropped_marker_notes=tuple(dict.fromkeys(marker_notes)),
        )


def _read_streams(path: Path, notes: list[str]) -> list[Stream]:
    """Load the streams that hold samples, joining the parts of any that was restarted."""
    n_complete = _complete_bytes(path)
    if n_truncated := path.stat().st_size - n_complete:
        notes.append(f"the file ends within a chunk, whose {n_truncated:,} bytes are left out")
    by_identity = defaultdict(list)
    with path.open("rb") as file:
        for stream in _load(io.BytesIO(file.read(n_complete)) if n_truncated else path):
            if len(stream["time_stamps"]):
                by_identity[_identity(stream)].append(stream)
            else:
                notes.append(f"stream {_stream_name(stream)} is empty")
    return [stream for parts in by_identity.values() for stream in _join_parts(parts, notes)]


def _complete_bytes(path: Path) -> int:
    """Validate the chunks, and return the offset at which the last complete one ends.

    pyxdf would allocate whatever a damaged chunk claims.
    """
    size = path.stat().st_size
    check_size(path, 1, size // 8)
    channel_counts: dict[bytes, int] = {}
    with path.open("rb") as file:

        def read_count() -> int:
            width = file.read(1)
            if width not in (b"\1", b"\4", b"\x08"):
                return size
            return int.from_bytes(file.read(width[0]), "little")

        if file.read(4) != b"XDF:":
            raise ValueError("it is not an XDF file")
        while (chunk_start := file.tell()) < size:
            length, start = read_count(), file.tell()
            tag, stream_id = int.from_bytes(file.read(2), "little"), file.read(4)
            is_truncated = length > size - start or start == size
            if is_truncated and (
                tag == _FOOTER_TAG or size - chunk_start < _MAX_TRUNCATED_SHARE * size
            ):
                return chunk_start
            n_values = read_count() * channel_counts.get(stream_id, 1) if tag == _SAMPLES_TAG else 0
            if is_truncated or length < 2 or n_values > length:
                raise cut_short(path, f"more data at byte {start:,} than follow")
            if tag == _HEADER_TAG:
                n_channels = re.search(rb"<channel_count>\s*(\d+)", file.read(length))
                channel_counts[stream_id] = max(1, int(n_channels[1])) if n_channels else 1
                check_size(path, channel_counts[stream_id], 1)
            file.seek(start + length)
    return size


def _load(source: Path | io.BytesIO) -> list[Stream]:
    from pyxdf import load_xdf

    log, handler = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    log.addHandler(handler)
    try:
        # pyxdf's dejittering would spread dropouts evenly over the recording.
        streams: list[Stream] = load_xdf(source, dejitter_timestamps=False)[0]
    finally:
        log.removeHandler(handler)
    for record in handler.buffer:  # pyxdf skips damaged chunks, and only logs them
        if record.levelno >= logging.ERROR and "footer" not in record.getMessage():
            raise ValueError(record.getMessage().partition(", scanning")[0])
    return streams


def _identity(stream: Stream) -> tuple[Any, ...]:
    """Return the metadata that stay the same when a stream is restarted."""
    fields = (
        _info_field(stream, key) for key in ("name", "type", "nominal_srate", "channel_format")
    )
    return (*fields, *map(tuple, _channel_info(stream)))


def _join_parts(parts: list[Stream], notes: list[str]) -> list[Stream]:
    """Concatenate the parts if they follow one another. If they overlap, they are two devices."""
    parts = sorted(parts, key=lambda part: part["time_stamps"][0])
    for earlier, later in pairwise(parts):
        if n_shared := _count_shared(earlier, later):
            notes.append(f"{n_shared:,} samples of stream {_stream_name(later)} were saved twice")
            later.update({key: later[key][n_shared:] for key in ("time_series", "time_stamps")})
    parts = [part for part in parts if len(part["time_stamps"])]
    overlap = any(a["time_stamps"][-1] >= b["time_stamps"][0] for a, b in pairwise(parts))
    if len(parts) == 1 or overlap:
        return parts
    notes.append(
        f"stream {_stream_name(parts[0])} was restarted, and its {len(parts)} parts are joined"
    )
    series = [part["time_series"] for part in parts]
    values = list(chain(*series)) if _holds_text(parts[0]) else np.concatenate(series)
    timestamps_s = np.concatenate([part["time_stamps"] for part in parts])
    return [parts[0] | {"time_series": values, "time_stamps": timestamps_s}]


def _count_shared(earlier: Stream, later: Stream) -> int:
    """Count the leading samples that ``later`` repeats, as when a source was recorded twice."""
    if _holds_text(later) or not len(earlier["time_stamps"]):
        return 0
    start = abs(earlier["time_stamps"] - later["time_stamps"][0]).argmin()
    tail = earlier["time_series"][start : start + len(later["time_stamps"])]
    is_same = np.array_equal(tail, later["time_series"][: len(tail)])
    return len(tail) if is_same and np.ptp(tail, axis=0).any() else 0


def _choose_eeg_stream(
    path: Path, streams: list[Stream], wanted: str | None, notes: list[str]
) -> Stream:
    """Choose the EEG: ``wanted``, else the widest stream of type EEG, else one that looks it."""
    regular = [
        stream for stream in streams if _nominal_sfreq(stream) > 0 and not _holds_text(stream)
    ]
    typed = [
        stream for stream in regular if _info_field(stream, "type").lower() in _EEG_STREAM_TYPES
    ]
    if wanted:
        name = wanted.casefold()
        candidates = [stream for stream in regular if _stream_name(stream).casefold() == name]
        if not candidates:
            candidates = [
                stream for stream in regular if _info_field(stream, "source_id") == wanted
            ]
    elif typed:
        n_channels = max(stream["time_series"].shape[1] for stream in typed)
        candidates = [stream for stream in typed if stream["time_series"].shape[1] == n_channels]
        if len(typed) > 1:
            notes.append(
                f"of {len(typed)} EEG streams, {_stream_name(candidates[0])} has most channels and "
                "was read; data.stream chooses another"
            )
    else:
        candidates = [stream for stream in regular if _looks_like_eeg(stream)]
        if not candidates:
            candidates = [stream for stream in regular if not _info_field(stream, "type")]
        for stream in candidates:
            notes.append(f"no stream has the type EEG, so {_stream_name(stream)} was read as it")
    if len(candidates) == 1:
        return candidates[0]

    choices = [
        f"{_stream_name(stream)} "
        f"(type {_info_field(stream, 'type')!r}, source {_info_field(stream, 'source_id')!r})"
        for stream in regular
    ]
    criterion = f"called {wanted}" if wanted else "of type EEG"
    raise PremovError(
        f"{path} has {len(candidates) or 'no'} streams {criterion} with a regular rate, and premov "
        "needs exactly one. Set data.stream (with premov predict, --stream) to the name or source "
        f"of one of: {listing(choices)}."
    )


def _looks_like_eeg(stream: Stream) -> bool:
    labels, units, types = _channel_info(stream)
    if "eeg" in types or "eeg" in f"{_stream_name(stream)} {_info_field(stream, 'type')}".lower():
        return True
    in_volts = not _info_field(stream, "type") and any(map(volts_per, units))
    return in_volts or 2 * sum(map(is_electrode, with_position_names(labels))) > len(labels)


def _drop_duplicates(eeg: Stream, notes: list[str]) -> None:
    timestamps_s, values, sfreq = eeg["time_stamps"], eeg["time_series"], _nominal_sfreq(eeg)
    if (
        is_duplicate := find_duplicates(values.T, [timestamps_s], np.ptp(timestamps_s) * sfreq + 1)
    ).any():
        notes.append(duplicates_note(is_duplicate, sfreq))
        eeg.update(time_stamps=timestamps_s[~is_duplicate], time_series=values[~is_duplicate])


def _channel_types(stated: list[str]) -> list[str]:
    """Map XDF's channel types to MNE's. Next to EEG channels, ``ref`` is the reference itself."""
    if "eeg" not in stated:
        stated = ["eeg" if ch_type in _REFERENTIAL else ch_type for ch_type in stated]
    return [_MNE_TYPES.get(ch_type, "misc") for ch_type in stated]


def _without_pauses(timing: Timing, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut out the pauses. Return each sample's new index, and the indices that follow a pause."""
    steps = np.diff(timing.indices)
    is_pause = steps > max(_PAUSE_S * sfreq, 2)
    indices = np.r_[0, np.cumsum(np.where(is_pause, 1, steps))]
    return indices, indices[1:][is_pause]


def _eeg_times_s(
    eeg_timestamps_s: np.ndarray,
    indices: np.ndarray,
    boundaries: np.ndarray,
    sfreq: float,
    timestamps_s: np.ndarray,
) -> np.ndarray:
    """Map another stream's timestamps to the EEG's clock, with NaN outside it and in pauses."""
    # A timestamp that misses the first or last sample only by rounding still belongs to it.
    timestamps_s = np.asarray(timestamps_s)
    samples: np.ndarray = np.interp(timestamps_s, eeg_timestamps_s, indices)
    is_within = (timestamps_s > eeg_timestamps_s[0] - 1e-6) & (
        timestamps_s < eeg_timestamps_s[-1] + 1e-6
    )
    in_pause = np.isin(np.ceil(samples), boundaries) & (samples % 1 > 0)
    samples[in_pause | ~is_within] = np.nan
    return samples / sfreq


def _holds_markers(stream: Stream) -> bool:
    return _holds_text(stream) or "marker" in _info_field(stream, "type").lower()


def _find_markers(stream: Stream) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each event's row, duration in s and name, from the stream's first channel.

    A regularly sampled stream holds a code for the event's duration. Some streams state a sampling
    rate yet send one sample per event, which their timestamps reveal.
    """
    names = np.array([re.sub(r"\.0$", "", str(row[0])) for row in stream["time_series"]])
    rate, intervals_s = _nominal_sfreq(stream), np.diff(stream["time_stamps"])
    is_idle = np.isin(names, _IDLE_CODES)
    is_sampled = len(intervals_s) and rate > 0 and np.median(intervals_s) < 1.5 / rate
    if not is_sampled or (rate < _MIN_SAMPLED_HZ and not is_idle.any()):
        return np.arange(len(names)), np.zeros(len(names)), names
    is_held = names[1:] == names[:-1]
    if not is_idle.any():  # the stream may send nothing between its pulses
        is_held &= intervals_s < max(1.5 / rate, _JITTER_S)
    rows = np.flatnonzero(np.r_[True, ~is_held])
    durations_s, is_event = np.diff(rows, append=len(names)) / rate, ~is_idle[rows]
    return rows[is_event], durations_s[is_event], names[rows[is_event]]


def _annotate(raw: mne.io.BaseRaw, markers: Stream, times_s: np.ndarray) -> str | None:
    """Add the markers to ``raw``. Return a note on those outside the EEG, if there are any."""
    rows, durations_s, names = _find_markers(markers)
    is_inside = np.isfinite(times_s[rows])
    raw.annotations.append(times_s[rows][is_inside], durations_s[is_inside], names[is_inside])
    if is_inside.all():
        return None
    dropped = listing(list(dict.fromkeys(name[:40] for name in names[~is_inside])), 5)
    hint = "" if is_inside.any() or len(rows) < 5 else ". The stream may be on another clock"
    return (
        f"{(~is_inside).sum()} of the {len(rows)} markers of stream {_stream_name(markers)} are "
        f"left out, as no EEG was being recorded at their times: {dropped}{hint}"
    )


def _to_track(
    path: Path,
    stream: Stream,
    on_eeg_clock: Callable[[np.ndarray], np.ndarray],
    retime: Retime | None,
    notes: list[str],
) -> Track | None:
    """Build a track of the in-order samples within the EEG, or None if there are fewer than two."""
    timestamps_s, values = stream["time_stamps"], stream["time_series"]
    if len(timestamps_s) < 2:
        return None
    labels, units, _ = _channel_info(stream)
    table = Table(
        source=f"stream {_stream_name(stream)} of {path}",
        names=tuple(f"{_stream_name(stream)}:{label}" for label in labels),
        units=tuple(split_unit(f"x ({unit})")[1] for unit in units),
        cells=values,
        lines=np.arange(len(values)) + 1,
    )
    if retime:
        timestamps_s = retime(table, timestamps_s)
    times_s = on_eeg_clock(timestamps_s)
    backstep_s = np.maximum.accumulate(np.r_[-np.inf, timestamps_s[:-1]]) - timestamps_s
    kept = np.isfinite(times_s) & (backstep_s < 0)
    if kept.sum() < 2:
        return None
    if backstep_s.max() > _OUT_OF_ORDER_S:
        notes.append(
            f"the timestamps of stream {_stream_name(stream)} go back in time by "
            f"{backstep_s.max():.2f} s; if its clock was set back, its later samples are that "
            "much early"
        )
    return Track(table, times_s).rows(kept)


def _info_field(stream: Stream, key: str) -> str:
    return _child_text(stream["info"], key)


def _stream_name(stream: Stream) -> str:
    return _info_field(stream, "name")


def _nominal_sfreq(stream: Stream) -> float:
    return float(_info_field(stream, "nominal_srate"))


def _holds_text(stream: Stream) -> bool:
    return isinstance(stream["time_series"], list)


def _channel_info(stream: Stream) -> tuple[list[str], list[str], list[str]]:
    """Return the channels' labels, units and types. An unlabelled channel is numbered."""
    n_channels = len(stream["time_series"][0])
    try:
        nodes = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (LookupError, TypeError):
        nodes = []
    nodes = nodes if len(nodes) == n_channels else [None] * n_channels
    labels = [_child_text(node, "label") or str(i + 1) for i, node in enumerate(nodes)]
    units = [_child_text(node, "unit") for node in nodes]
    types = [_child_text(node, "type").lower() for node in nodes]
    return labels, units, types


def _child_text(node: Any, key: str) -> str:
    """Return the text of an XML element's child, which pyxdf wraps in a list, or "" if absent."""
    if not node or not node.get(key):
        return ""
    return str(node[key][0] or "").strip()
