"""Decoding EEG as it arrives, and publishing each row with the time that it belongs to."""

import logging
import time
from collections.abc import Iterator, Sequence
from threading import Event
from typing import Any

import numpy as np
import torch

from premov.deploy.decoder import Decoder
from premov.deploy.lsl import Chunk, connections, library, open_outlet
from premov.deploy.predict import decoder_input
from premov.errors import PremovError
from premov.recording import Recording

log = logging.getLogger("premov")
_DROPOUT_S = 0.25  # a step in the timestamps that is more than the jitter of chunks
_CHUNK_S, _REPORT_S = 0.01, 2.0


def stream(
    decoder: Decoder,
    *,
    source: str | None = None,
    unit: str | None = None,
    replay: Sequence[Recording] = (),
    name: str = "premov",
    stop: Event | None = None,
) -> None:
    """Publish the decoder's rows as the LSL stream ``name``, until ``stop`` is set.

    The input is the LSL stream ``source``, by default the only one of type EEG, in its own unit or
    in ``unit``. With ``replay`` it is those recordings, once and in real time.
    """
    if decoder.classifier:
        raise PremovError("A classifier takes whole epochs, and cannot stream. Use premov predict.")
    stop, played = stop or Event(), [decoder_input(decoder, recording) for recording in replay]
    for _ in range(20):  # TorchScript optimises during its first calls
        decoder.step(1e-5 * torch.randn(len(decoder.channels), round(0.05 * decoder.sfreq) + 1))
    outlet = open_outlet(decoder, name)
    log.info(f"Publishing {name}, with {decoder.lookahead_s:g} s of look-ahead")
    replays = (_replay(eeg.numpy(), decoder.sfreq, stop) for eeg in played)
    for chunks in replays if played else connections(decoder, source, unit, stop):
        _publish(decoded_rows(decoder, chunks), outlet)


def decoded_rows(
    decoder: Decoder, chunks: Iterator[Chunk]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows [steps, targets + 1] that end in a flag of validity, and their times."""
    decoder.reset()
    stamps, first, n_rows = np.zeros(0), 0, 0  # stamps[0] is the time of sample ``first``
    for eeg, new in chunks:
        eeg, new = _with_dropouts(eeg, np.r_[stamps[-1:], new], decoder.sfreq, len(stamps) > 0)
        stamps = np.r_[stamps, new]
        rows = decoder.step(torch.from_numpy(eeg)).numpy()
        if len(rows):
            at = (n_rows + np.arange(len(rows))) * decoder.sfreq / decoder.output_sfreq - first
            known = np.r_[stamps, stamps[-1] + 1 / decoder.sfreq]
            times = np.interp(at, np.arange(len(known)), known)
            yield np.column_stack([rows, decoder.valid.numpy()]).astype(np.float32), times
            done = min(int(at[-1]), len(stamps) - 1)
            stamps, first, n_rows = stamps[done:], first + done, n_rows + len(rows)


def _with_dropouts(eeg: np.ndarray, stamps: np.ndarray, sfreq: float, continued: bool) -> Chunk:
    """Up to 2 s of NaN for missing samples. If ``continued``, stamps[0] is of the chunk before."""
    for i in np.flatnonzero(np.diff(stamps) > _DROPOUT_S)[::-1]:
        n = round(min(stamps[i + 1] - stamps[i], 2) * sfreq) - 1
        eeg = np.insert(eeg, [i + 1 - continued] * n, np.nan, axis=1)
        stamps = np.insert(stamps, i + 1, np.linspace(stamps[i], stamps[i + 1], n + 2)[1:-1])
    return eeg, stamps[continued:]


def _publish(batches: Iterator[tuple[np.ndarray, np.ndarray]], outlet: Any) -> None:
    clock = library().local_clock
    latencies, n_invalid, reported = [], 0, clock()
    for rows, times in batches:
        for row, stamp in zip(rows, times.tolist(), strict=True):
            outlet.push_sample(row, stamp)
        latencies.append(1000 * (clock() - times[-1]))
        n_invalid += int((rows[:, -1] == 0).sum())
        if clock() - reported > _REPORT_S:
            invalid = f"; {n_invalid} invalid rows" if n_invalid else ""
            log.info(
                f"Latency {np.median(latencies):.1f} ms, at most {max(latencies):.1f}{invalid}"
            )
            latencies, n_invalid, reported = [], 0, clock()


def _replay(eeg: np.ndarray, sfreq: float, stop: Event) -> Iterator[Chunk]:
    clock, size = library().local_clock, max(round(_CHUNK_S * sfreq), 1)
    start = clock()
    for i in range(0, eeg.shape[1], size):
        stamps = start + np.arange(i, min(i + size, eeg.shape[1])) / sfreq
        time.sleep(max(stamps[-1] - clock(), 0))
        if stop.is_set():
            return
        yield eeg[:, i : i + size], stamps
