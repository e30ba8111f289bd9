"""Decode live EEG, and publish each output row with its timestamp."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from threading import Event
from typing import Any

import numpy as np
import torch

from premov.compat import export_attribute
from premov.config.typed import require
from premov.deploy.decoder import TOO_LATE, Decoder
from premov.deploy.lsl import Chunk, connections, import_lsl, open_outlet, stream_layout
from premov.deploy.predict import decoder_input, is_for_device, renamed
from premov.deploy.pretrained import refuse_pretrained_only
from premov.errors import PremovError
from premov.recording import Recording

log = logging.getLogger("premov")
_DROPOUT_S = 0.25  # a gap in the timestamps that exceeds the jitter of chunks
_CONNECTING_S = 0.6  # mne-lsl waits 0.5 s when it connects, while the first samples pile up
_CHUNK_S, _REPORT_S = 0.01, 2.0


@dataclass(frozen=True, eq=False)
class Rows:
    """``values`` [steps, targets + flags] at ``times``. If any is invalid, ``reason`` says why."""

    values: np.ndarray
    times: np.ndarray
    n_invalid: int
    reason: str


def stream(
    decoder: Decoder,
    *,
    source: str | None = None,
    unit: str | None = None,
    replay: Sequence[Recording] = (),
    name: str = "premov",
    stop: Event | None = None,
    max_delay_ms: float = 250,
    channels: Sequence[str] | None = None,
) -> None:
    """Decode live EEG from Lab Streaming Layer (LSL), and publish the rows as another stream.

    Args:
        decoder: The trained decoder, as from `load_decoder`.
        source: The name of the EEG's stream. The default is the only one of type EEG.
        unit: The EEG's unit, such as ``"uV"``. The default is what the stream states.
        replay: Recordings to play in place of a source, once and in real time.
        name: The name of the stream that is published.
        stop: Streaming ends when this is set.
        max_delay_ms: Rows are not valid if the EEG that completes them is older when it is decoded.
        channels: The names of the input's channels, in their order, if it has none or wrong ones.
    """
    refuse_pretrained_only(decoder)
    if decoder.classifier:
        raise PremovError("A classifier takes whole epochs, and cannot stream. Use premov predict.")
    require(max_delay_ms > 0, "--max-delay-ms", max_delay_ms, "a number above 0, or inf")
    stop = stop or Event()
    played = [decoder_input(decoder, renamed(decoder, recording, channels)) for recording in replay]
    for _ in range(20):  # warm-up: TorchScript optimises during its first calls
        decoder.step(1e-5 * torch.randn(len(decoder.channels), round(0.05 * decoder.sfreq) + 1))
    outlet = open_outlet(decoder, name)
    clock = import_lsl().local_clock
    log.info(f"Publishing {name}, with {decoder.lookahead_s:g} s of look-ahead")
    if warning := export_attribute(decoder, "warning"):
        log.warning(warning)
    sessions: Iterable[Iterator[Chunk]]
    if played:
        sessions = (_replay(eeg.numpy(), decoder.sfreq, stop) for eeg in played)
    else:
        sessions = connections(source, partial(stream_layout, decoder, unit, channels), stop)
    if is_for_device(decoder):  # a reset would make the output jump to its resting position
        sessions = [chain.from_iterable(sessions)]
    for chunks in sessions:
        _publish(decoded_rows(decoder, chunks, lambda: clock() - max_delay_ms / 1000), outlet)


def decoded_rows(
    decoder: Decoder, chunks: Iterator[Chunk], late_before: Callable[[], float]
) -> Iterator[Rows]:
    """Decode the chunks as they come. A sample is late if it is older than ``late_before()``."""
    decoder.reset()
    stamps, first, n_rows = np.zeros(0), 0, 0  # stamps[0] is the time of sample ``first``
    for eeg, chunk_stamps in chunks:
        eeg, chunk_stamps = _insert_dropouts(
            eeg, np.r_[stamps[-1:], chunk_stamps], decoder.sfreq, len(stamps) > 0
        )
        oldest = late_before() - (0 if len(stamps) else _CONNECTING_S)
        stamps = np.r_[stamps, chunk_stamps]
        n_late = int(np.count_nonzero(chunk_stamps < oldest))
        for part, late in ((eeg[:, :n_late], True), (eeg[:, n_late:], False)):
            if not part.size or not len(values := _step(decoder, part, late)):
                continue
            positions = (
                n_rows + np.arange(len(values))
            ) * decoder.sfreq / decoder.output_sfreq - first
            sample_times = np.r_[stamps, stamps[-1] + 1 / decoder.sfreq]
            n_invalid = int(np.count_nonzero(values[:, len(decoder.targets)] == 0))
            reason = export_attribute(decoder, "reason") or (
                TOO_LATE if late else "the EEG is not sound"
            )
            times = np.interp(positions, np.arange(len(sample_times)), sample_times)
            yield Rows(values, times, n_invalid, reason if n_invalid else "")
            n_consumed = min(int(positions[-1]), len(stamps) - 1)
            stamps = stamps[n_consumed:]
            first = first + n_consumed
            n_rows = n_rows + len(values)


def _step(decoder: Decoder, eeg: np.ndarray, late: bool) -> np.ndarray:
    x = torch.from_numpy(eeg)
    if is_for_device(decoder):
        columns = [decoder.step(x, late), decoder.valid, decoder.moving]
    else:  # an older export takes no second argument
        columns = [decoder.step(x), decoder.valid & (not late)]
    return np.column_stack([column.numpy() for column in columns]).astype(np.float32)


def _insert_dropouts(eeg: np.ndarray, stamps: np.ndarray, sfreq: float, continued: bool) -> Chunk:
    """Insert up to 2 s of NaN at each gap. If ``continued``, stamps[0] is of the last chunk."""
    for i in np.flatnonzero(np.diff(stamps) > _DROPOUT_S)[::-1]:
        n = round(min(stamps[i + 1] - stamps[i], 2) * sfreq) - 1
        eeg = np.insert(eeg, [i + 1 - continued] * n, np.nan, axis=1)
        stamps = np.insert(stamps, i + 1, np.linspace(stamps[i], stamps[i + 1], n + 2)[1:-1])
    return eeg, stamps[continued:]


def _publish(batches: Iterator[Rows], outlet: Any) -> None:
    clock = import_lsl().local_clock
    latencies, n_invalid, reported, reason = [], 0, clock(), ""
    for rows in batches:
        for row, stamp in zip(rows.values, rows.times.tolist(), strict=True):
            outlet.push_sample(row, stamp)
        latencies.append(1000 * (clock() - rows.times[-1]))
        n_invalid += rows.n_invalid
        if rows.reason != reason:
            reason = rows.reason
            log.warning(f"Not valid: {reason}" if reason else "Valid again")
        if clock() - reported > _REPORT_S:
            invalid = f"; {n_invalid} invalid rows" if n_invalid else ""
            log.info(
                f"Latency {np.median(latencies):.1f} ms, at most {max(latencies):.1f}{invalid}"
            )
            latencies, n_invalid, reported = [], 0, clock()


def _replay(eeg: np.ndarray, sfreq: float, stop: Event) -> Iterator[Chunk]:
    clock = import_lsl().local_clock
    size = max(round(_CHUNK_S * sfreq), 1)
    start = clock()
    for i in range(0, eeg.shape[1], size):
        stamps = start + np.arange(i, min(i + size, eeg.shape[1])) / sfreq
        time.sleep(max(stamps[-1] - clock(), 0))
        if stop.is_set():
            return
        yield eeg[:, i : i + size], stamps
