"""Lab Streaming Layer (LSL): an inlet for chunks of EEG, and an outlet for the kinematics."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from threading import Event
from typing import Any

import numpy as np

from premov.channels import biosemi_label_notes, match_channels
from premov.deploy.decoder import Decoder
from premov.deploy.predict import channel_names, is_for_device
from premov.errors import PremovError
from premov.recording import VOLTS

log = logging.getLogger("premov")
_PLAUSIBLE_AGES_S = (-1.0, 60.0)  # of a connection's first sample, if its clock is known
_DRIFT = 2e-4  # how much slower a foreign clock may run. A delay that grows faster is noticed.
_CLOCK_JUMP_S = 1.0  # more than any jitter
_MAX_STAMP_SPACING = 100  # in sample periods, between the timestamps of a chunk
_SILENCE_S = 2.0  # a source that is silent for this long counts as lost

Chunk = tuple[np.ndarray, np.ndarray]
"""Volts [channels, samples], and each sample's time on this machine's LSL clock."""
MatchChannels = Callable[[Any], tuple[list[int], np.ndarray]]
"""`stream_layout`, given all but the stream's description."""


class ClockSync:
    """Converts a source's timestamps to the local LSL clock.

    Some programs stamp in Unix time, and others count from 0, and either would hide late EEG.
    ``correction_s`` is LSL's own clock correction for the source's machine.
    """

    def __init__(self, name: str, sfreq: float, correction_s: float) -> None:
        self.name, self.sfreq, self.correction_s = name, sfreq, correction_s
        self.offset_s: float | None = None
        self.by_arrival, self.last_s, self.last_stamp = False, 0.0, -np.inf

    def __call__(self, stamps: np.ndarray, now_s: float) -> np.ndarray:
        """Convert a chunk's timestamps, given the LSL time of its arrival."""
        if len(stamps) > 2 and (step_s := np.diff(stamps).min()) > _MAX_STAMP_SPACING / self.sfreq:
            raise PremovError(
                f"The timestamps of {self.name} are {step_s:g} apart at {self.sfreq:g} Hz, so they "
                "are not in seconds. Have its program stamp the samples with LSL's local_clock."
            )
        if self.offset_s is None:
            self.offset_s = self._first_offset(stamps, now_s)
        elif self._has_stepped(stamps, now_s - self.offset_s):
            log.warning(
                "The clock of %s has stepped, so it is set by when samples arrive.", self.name
            )
            self.by_arrival = True
            self.offset_s = now_s - float(stamps[-1])
        elif self.by_arrival:  # the chunk with the least delay defines zero latency
            drifted_s = self.offset_s + _DRIFT * (now_s - self.last_s)
            self.offset_s = min(drifted_s, now_s - float(stamps[-1]))
        self.last_s, self.last_stamp = now_s, float(stamps[-1])
        return np.asarray(stamps + self.offset_s)

    def _has_stepped(self, stamps: np.ndarray, due: float) -> bool:
        """Detect a clock jump. Lost or late EEG never makes stamps go back, or pass ``due``."""
        steps_s = np.diff(stamps, prepend=self.last_stamp)
        return bool(
            steps_s.min() < -_CLOCK_JUMP_S or min(steps_s.max(), stamps[-1] - due) > _CLOCK_JUMP_S
        )

    def _first_offset(self, stamps: np.ndarray, now_s: float) -> float:
        for offset_s in (0.0, now_s - time.time() - self.correction_s):
            if _PLAUSIBLE_AGES_S[0] <= now_s - (stamps[0] + offset_s) <= _PLAUSIBLE_AGES_S[1]:
                if offset_s:
                    log.info("%s is stamped in Unix time, which is converted.", self.name)
                return offset_s
        log.warning(
            "%s is stamped by a clock of its own, which is set by when its samples arrive. A delay "
            "that is there from the start cannot be noticed.",
            self.name,
        )
        self.by_arrival = True
        return now_s - float(stamps[-1])


def import_lsl() -> Any:
    try:
        from mne_lsl import lsl
    except (ImportError, OSError, RuntimeError) as error:
        raise PremovError(
            f"Streaming needs the package mne-lsl ({error}). Install it with: pip install mne-lsl"
        ) from error
    return lsl


def open_outlet(decoder: Decoder, name: str) -> Any:
    """Open an outlet with a channel for each target, ``valid``, and a device's ``moving``."""
    flags = ["valid", "moving"] if is_for_device(decoder) else ["valid"]
    lsl, names = import_lsl(), [*decoder.targets, *flags]
    info = lsl.StreamInfo(name, "Kinematics", len(names), decoder.output_sfreq, "float32", name)
    info.set_channel_names(names)
    info.set_channel_units([unit or "none" for unit in decoder.units] + ["none"] * len(flags))
    return lsl.StreamOutlet(info)


def connections(source: str | None, match: MatchChannels, stop: Event) -> Iterator[Iterator[Chunk]]:
    """Yield the chunks of each continuous connection, waiting for the source in between."""
    lsl = import_lsl()
    while not stop.is_set():
        log.info("Waiting for %s", f"the stream {source}" if source else "a stream of type EEG")
        streams: list[Any] = []
        while not streams and not stop.is_set():
            streams = [
                info
                for info in lsl.resolve_streams(timeout=1.5)  # known peers are asked after 0.5 s
                if (info.name == source if source else info.stype.lower() == "eeg")
            ]
        if len(streams) > 1:
            names = ", ".join(info.name for info in streams)
            raise PremovError(
                f"Several streams could be the EEG: {names}. Choose one by name with --source."
            )
        if streams:
            source = streams[0].name  # after a break, another amplifier must not take its place
            yield _chunks(streams[0], match, stop)


def stream_layout(
    decoder: Decoder, unit: str | None, given: Sequence[str] | None, info: Any
) -> tuple[list[int], np.ndarray]:
    """Return the stream's index of each decoder channel, and its scale factor to volts."""
    source = f"The stream {info.name}"
    if not np.isclose(info.sfreq, decoder.sfreq, rtol=1e-4):
        raise PremovError(
            f"{source} is at {info.sfreq:g} Hz, and the decoder takes {decoder.sfreq:g} Hz. "
            "Set the amplifier to that rate, or train a decoder at this one."
        )
    labels = info.get_channel_names() or [None] * info.n_channels
    names = [label or str(i) for i, label in enumerate(labels, 1)]  # as the XDF reader has them
    names = channel_names(decoder, names, source, given)
    remedy = f"Name its {len(names)} channels in their order, with --channels."
    picks = match_channels(decoder.channels, names, source, remedy)
    for note in biosemi_label_notes(decoder.channels, names):
        log.warning("%s: %s.", source, note)
    stated = info.get_channel_units() or [None] * len(names)
    units = [str(unit or stated[pick] or "").casefold() for pick in picks]
    if unknown := [u for u in units if u not in VOLTS]:
        raise PremovError(
            f"{source} states no voltage unit ({unknown[0] or 'none'}). Add --unit uV, mV or V."
        )
    return picks, np.array([VOLTS[u] for u in units])[:, None]


def _chunks(info: Any, match: MatchChannels, stop: Event) -> Iterator[Chunk]:
    inlet = import_lsl().StreamInlet(info, recover=False, processing_flags=["clocksync"])
    try:
        # The first estimate of the correction is slow, and would delay samples.
        sync = ClockSync(info.name, info.sfreq, inlet.time_correction(timeout=5))
        inlet.open_stream(timeout=5)
        picks, volts = match(inlet.get_sinfo(timeout=5))
        log.info("Connected to %s", info.name)
        last_received = time.monotonic()
        while not stop.is_set() and time.monotonic() - last_received < _SILENCE_S:
            values, stamps = inlet.pull_chunk(timeout=0.0)
            if len(stamps):
                last_received = time.monotonic()
                yield values[:, picks].T * volts, sync(stamps, import_lsl().local_clock())
            else:
                time.sleep(0.001)
        cause = f"it has sent nothing for {_SILENCE_S:g} s"
    except (RuntimeError, TimeoutError) as error:  # how mne-lsl reports a lost source
        cause = str(error)
    if not stop.is_set():
        log.info("Lost %s: %s", info.name, cause)
