"""The streams in an XDF file, as pyxdf reads them, and which of them is the EEG."""

import io
import logging
import re
from collections import defaultdict
from itertools import chain, pairwise
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from premov.channels import is_electrode, with_places
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.eeg.units import volts_per
from premov.readers.guards import check_size, cut_short

Stream = dict[str, Any]  # as pyxdf.load_xdf returns it
_HEADER_TAG, _SAMPLES_TAG, _FOOTER_TAG = 2, 3, 6  # kinds of chunk, as the standard numbers them
_MOST_CUT = 0.25  # a last chunk that is more of the file than this has a damaged length


def read_streams(path: Path, notes: list[str]) -> list[Stream]:
    """Those that hold samples. A stream that was restarted is one stream."""
    n_whole = _whole_bytes(path)
    if n_cut := path.stat().st_size - n_whole:
        notes.append(f"the file ends within a chunk, whose {n_cut:,} bytes are left out")
    alike = defaultdict(list)
    with path.open("rb") as file:
        for stream in _load(io.BytesIO(file.read(n_whole)) if n_cut else path):
            if len(stream["time_stamps"]):
                alike[_identity(stream)].append(stream)
            else:
                notes.append(f"stream {stream_name(stream)} is empty")
    return [stream for parts in alike.values() for stream in _joined(parts, notes)]


def eeg_stream(path: Path, streams: list[Stream], wanted: str | None, notes: list[str]) -> Stream:
    """The one called ``wanted``, or else the widest of type EEG, or else one that looks like it."""
    regular = [s for s in streams if stream_rate(s) > 0 and not holds_text(s)]
    if wanted:
        found = [s for s in regular if stream_name(s).casefold() == wanted.casefold()]
        found = found or [s for s in regular if field(s, "source_id") == wanted]
    elif typed := [s for s in regular if field(s, "type").lower() in ("eeg", "exg", "ecog")]:
        width = max(s["time_series"].shape[1] for s in typed)
        found = [s for s in typed if s["time_series"].shape[1] == width]
        if len(typed) > 1:
            notes.append(
                f"of {len(typed)} EEG streams, {stream_name(found[0])} has most channels and was "
                "read; data.stream chooses another"
            )
    else:
        found = [s for s in regular if _looks_like_eeg(s)]
        found = found or [s for s in regular if not field(s, "type")]
        notes += [f"no stream has the type EEG, so {stream_name(s)} was read as it" for s in found]
    if len(found) == 1:
        return found[0]
    choices = [
        f"{stream_name(s)} (type {field(s, 'type')!r}, source {field(s, 'source_id')!r})"
        for s in regular
    ]
    what = f"called {wanted}" if wanted else "of type EEG"
    raise PremovError(
        f"{path} has {len(found) or 'no'} streams {what} with a regular rate, and premov needs "
        "exactly one. Set data.stream (with premov predict, --stream) to the name or source of "
        f"one of: {listing(choices)}."
    )


def field(stream: Stream, key: str) -> str:
    return _text(stream["info"], key)


def stream_name(stream: Stream) -> str:
    return field(stream, "name")


def stream_rate(stream: Stream) -> float:
    return float(field(stream, "nominal_srate"))


def holds_text(stream: Stream) -> bool:
    return isinstance(stream["time_series"], list)


def channels(stream: Stream) -> tuple[list[str], list[str], list[str]]:
    """Labels, units and types. A channel with no label goes by its number."""
    count = len(stream["time_series"][0])
    try:
        nodes = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (LookupError, TypeError):
        nodes = []
    nodes = nodes if len(nodes) == count else [None] * count
    labels = [_text(node, "label") or str(i + 1) for i, node in enumerate(nodes)]
    return labels, [_text(n, "unit") for n in nodes], [_text(n, "type").lower() for n in nodes]


def _text(node: Any, key: str) -> str:
    """The text of an XML element's child, which pyxdf wraps in a list. Empty if there is none."""
    if not node or not node.get(key):
        return ""
    return str(node[key][0] or "").strip()


def _looks_like_eeg(stream: Stream) -> bool:
    labels, units, types = channels(stream)
    if "eeg" in types or "eeg" in f"{stream_name(stream)} {field(stream, 'type')}".lower():
        return True
    in_volts = not field(stream, "type") and any(map(volts_per, units))
    return in_volts or 2 * sum(map(is_electrode, with_places(labels))) > len(labels)


def _identity(stream: Stream) -> tuple[Any, ...]:
    fields = (field(stream, key) for key in ("name", "type", "nominal_srate", "channel_format"))
    return (*fields, *map(tuple, channels(stream)))


def _joined(parts: list[Stream], notes: list[str]) -> list[Stream]:
    """As one, if each starts after the one before it has ended. Otherwise they are two devices."""
    parts = sorted(parts, key=lambda part: part["time_stamps"][0])
    for earlier, later in pairwise(parts):
        if n_shared := _n_shared(earlier, later):
            notes.append(f"{n_shared:,} samples of stream {stream_name(later)} were saved twice")
            later.update({key: later[key][n_shared:] for key in ("time_series", "time_stamps")})
    parts = [part for part in parts if len(part["time_stamps"])]
    overlap = any(a["time_stamps"][-1] >= b["time_stamps"][0] for a, b in pairwise(parts))
    if len(parts) == 1 or overlap:
        return parts
    notes.append(
        f"stream {stream_name(parts[0])} was restarted, and its {len(parts)} parts are joined"
    )
    series = [part["time_series"] for part in parts]
    values = list(chain(*series)) if holds_text(parts[0]) else np.concatenate(series)
    stamps_s = np.concatenate([part["time_stamps"] for part in parts])
    return [parts[0] | {"time_series": values, "time_stamps": stamps_s}]


def _n_shared(earlier: Stream, later: Stream) -> int:
    """How many of its first samples ``later`` repeats, as when one source was recorded twice."""
    if holds_text(later) or not len(earlier["time_stamps"]):
        return 0
    start = abs(earlier["time_stamps"] - later["time_stamps"][0]).argmin()
    tail = earlier["time_series"][start : start + len(later["time_stamps"])]
    is_same = np.array_equal(tail, later["time_series"][: len(tail)])
    return len(tail) if is_same and np.ptp(tail, axis=0).any() else 0


def _whole_bytes(path: Path) -> int:
    """Where the last whole chunk ends. pyxdf would take memory for whatever a chunk claims."""
    size = path.stat().st_size
    check_size(path, 1, size // 8)
    widths: dict[bytes, int] = {}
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
            is_cut = length > size - start or start == size
            if is_cut and (tag == _FOOTER_TAG or size - chunk_start < _MOST_CUT * size):
                return chunk_start
            n_values = read_count() * widths.get(stream_id, 1) if tag == _SAMPLES_TAG else 0
            if is_cut or length < 2 or n_values > length:
                raise cut_short(path, f"more data at byte {start:,} than follow")
            if tag == _HEADER_TAG:
                n_channels = re.search(rb"<channel_count>\s*(\d+)", file.read(length))
                widths[stream_id] = max(1, int(n_channels[1])) if n_channels else 1
                check_size(path, widths[stream_id], 1)
            file.seek(start + length)
    return size


def _load(source: Path | io.BytesIO) -> list[Stream]:
    from pyxdf import load_xdf

    log, handler = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    log.addHandler(handler)
    try:
        # Its dejittering would spread dropouts evenly over the recording.
        streams: list[Stream] = load_xdf(source, dejitter_timestamps=False)[0]
    finally:
        log.removeHandler(handler)
    for record in handler.buffer:  # it skips over damage, and only logs it
        if record.levelno >= logging.ERROR and "footer" not in record.getMessage():
            raise ValueError(record.getMessage().partition(", scanning")[0])
    return streams
