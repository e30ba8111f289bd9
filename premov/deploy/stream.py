"""Decoding EEG as it arrives, and publishing each row with the time that it belongs to."""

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

from premov.config.typed import require
from premov.deploy.decoder import TOO_LATE, Decoder
from premov.deploy.lsl import Chunk, connections, layout, library, open_outlet
from premov.deploy.predict import decoder_input, is_for_device
from premov.deploy.source_channels import renamed
from premov.errors import PremovError
from premov.recording import Recording

log = logging.getLogger("premov")
_DROPOUT_S = 0.25  # a step in the timestamps that is more than the jitter of chunks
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
    if decoder.classifier:
        raise PremovError("A classifier takes whole epochs, and cannot stream. Use premov predict.")
    require(max_delay_ms > 0, "--max-delay-ms", max_delay_ms, "a number above 0, or inf")
    stop, played = (
        stop or Event(),
        [decoder_input(decoder, renamed(decoder, recording, channels)) for recording in replay],
    )
    for _ in range(20):  # TorchScript optimises during its first calls
        decoder.step(1e-5 * torch.randn(len(decoder.channels), round(0.05 * decoder.sfreq) + 1))
    outlet, clock = open_outlet(decoder, name), library().local_clock
    log.info(f"Publishing {name}, with {decoder.lookahead_s:g} s of look-ahead")
    if warning := getattr(decoder, "warning", ""):
        log.warning(warning)
    replays = (_replay(eeg.numpy(), decoder.sfreq, stop) for eeg in played)
    unbroken: Iterable[Iterator[Chunk]] = (
        replays if played else connections(source, partial(layout, decoder, unit, channels), stop)
    )
    if is_for_device(decoder):  # starting afresh would make the output leap to its resting place
        unbroken = [chain.from_iterable(unbroken)]
    for chunks in unbroken:
        _publish(decoded_rows(decoder, chunks, lambda: clock() - max_delay_ms / 1000), outlet)


def decoded_rows(
    decoder: Decoder, chunks: Iterator[Chunk], late_before: Callable[[], float]
) -> Iterator[Rows]:
    """A sample is late if its time is before what ``late_before`` gives when it is decoded."""
    decoder.reset()
    stamps, first, n_rows = np.zeros(0), 0, 0  # stamps[0] is the time of sample ``first``
    for eeg, new in chunks:
        eeg, new = _with_dropouts(eeg, np.r_[stamps[-1:], new], decoder.sfreq, len(stamps) > 0)
        oldest = late_before() - (0 if len(stamps) else _CONNECTING_S)
        stamps, n_late = np.r_[stamps, new], int(np.count_nonzero(new < oldest))
        for part, late in ((eeg[:, :n_late], True), (eeg[:, n_late:], False)):
            if not part.size or not len(values := _step(decoder, part, late)):
                continue
            at = (n_rows + np.arange(len(values))) * decoder.sfreq / decoder.output_sfreq - first
            known = np.r_[stamps, stamps[-1] + 1 / decoder.sfreq]
            n_invalid = int(np.count_nonzero(values[:, len(decoder.targets)] == 0))
            reason = getattr(decoder, "reason", "") or (
                TOO_LATE if late else "the EEG is not sound"
            )
            times = np.interp(at, np.arange(len(known)), known)
            yield Rows(values, times, n_invalid, reason if n_invalid else "")
            done = min(int(at[-1]), len(stamps) - 1)
            stamps, first, n_rows = stamps[done:], first + done, n_rows + len(values)


def _step(decoder: Decoder, eeg: np.ndarray, late: bool) -> np.ndarray:
    x = torch.from_numpy(eeg)
    if is_for_device(decoder):
        columns = [decoder.step(x, late), decoder.valid, decoder.moving]
    else:  # an older export takes no second argument
        columns = [decoder.step(x), decoder.valid & (not late)]
    return np.column_stack([column.numpy() for column in columns]).astype(np.float32)


def _with_dropouts(eeg: np.ndarray, stamps: np.ndarray, sfreq: float, continued: bool) -> Chunk:
    """Up to 2 s of NaN for missing samples. If ``continued``, stamps[0] is of the chunk before."""
    for i in np.flatnonzero(np.diff(stamps) > _DROPOUT_S)[::-1]:
        n = round(min(stamps[i + 1] - stamps[i], 2) * sfreq) - 1
        eeg = np.insert(eeg, [i + 1 - continued] * n, np.nan, axis=1)
        stamps = np.insert(stamps, i + 1, np.linspace(stamps[i], stamps[i + 1], n + 2)[1:-1])
    return eeg, stamps[continued:]


def _publish(batches: Iterator[Rows], outlet: Any) -> None:
    clock = library().local_clock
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
    clock, size = library().local_clock, max(round(_CHUNK_S * sfreq), 1)
    start = clock()
    for i in range(0, eeg.shape[1], size):
        stamps = start + np.arange(i, min(i + size, eeg.shape[1])) / sfreq
        time.sleep(max(stamps[-1] - clock(), 0))
        if stop.is_set():
            return
        yield eeg[:, i : i + size], stamps
