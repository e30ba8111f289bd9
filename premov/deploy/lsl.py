"""Lab Streaming Layer: EEG in, as chunks that a decoder takes, and kinematics out."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from threading import Event
from typing import Any

import numpy as np

from premov.channels import match_channels, plug_notes
from premov.deploy.decoder import Decoder
from premov.deploy.predict import is_for_device
from premov.deploy.source_channels import channel_names
from premov.deploy.stamps import Stamps
from premov.errors import PremovError
from premov.recording import VOLTS

log = logging.getLogger("premov")
Chunk = tuple[np.ndarray, np.ndarray]
"""Volts [channels, samples], and each sample's time on this machine's LSL clock."""
LayOut = Callable[[Any], tuple[list[int], np.ndarray]]
"""`layout`, given all but the stream's description."""

_SILENCE_S = 2.0  # a source that sends nothing for this long has gone


def library() -> Any:
    try:
        from mne_lsl import lsl
    except (ImportError, OSError, RuntimeError) as error:
        raise PremovError(
            f"Streaming needs the package mne-lsl ({error}). Install it with: pip install mne-lsl"
        ) from error
    return lsl


def open_outlet(decoder: Decoder, name: str) -> Any:
    """A channel for each target, then ``valid``, and ``moving`` if the decoder is a device's."""
    flags = ["valid", "moving"] if is_for_device(decoder) else ["valid"]
    lsl, names = library(), [*decoder.targets, *flags]
    info = lsl.StreamInfo(name, "Kinematics", len(names), decoder.output_sfreq, "float32", name)
    info.set_channel_names(names)
    info.set_channel_units([unit or "none" for unit in decoder.units] + ["none"] * len(flags))
    return lsl.StreamOutlet(info)


def connections(source: str | None, lay_out: LayOut, stop: Event) -> Iterator[Iterator[Chunk]]:
    """The chunks of each unbroken connection. Between them, this waits for the source."""
    lsl = library()
    while not stop.is_set():
        log.info("Waiting for %s", f"the stream {source}" if source else "a stream of type EEG")
        found: list[Any] = []
        while not found and not stop.is_set():
            found = [
                info
                for info in lsl.resolve_streams(timeout=1.5)  # known peers are asked after 0.5 s
                if (info.name == source if source else info.stype.lower() == "eeg")
            ]
        if len(found) > 1:
            names = ", ".join(info.name for info in found)
            raise PremovError(
                f"Several streams could be the EEG: {names}. Choose one by name with --source."
            )
        if found:
            source = found[0].name  # after a break, another amplifier must not take its place
            yield _chunks(found[0], lay_out, stop)


def _chunks(info: Any, lay_out: LayOut, stop: Event) -> Iterator[Chunk]:
    inlet = library().StreamInlet(info, recover=False, processing_flags=["clocksync"])
    try:
        # The first estimate of the correction is slow, and would delay samples.
        rebased = Stamps(info.name, info.sfreq, inlet.time_correction(timeout=5))
        inlet.open_stream(timeout=5)
        picks, volts = lay_out(inlet.get_sinfo(timeout=5))
        log.info("Connected to %s", info.name)
        heard = time.monotonic()
        while not stop.is_set() and time.monotonic() - heard < _SILENCE_S:
            values, stamps = inlet.pull_chunk(timeout=0.0)
            if len(stamps):
                heard = time.monotonic()
                yield values[:, picks].T * volts, rebased(stamps, library().local_clock())
            else:
                time.sleep(0.001)
        cause = f"it has sent nothing for {_SILENCE_S:g} s"
    except (RuntimeError, TimeoutError) as error:  # how mne-lsl reports a lost source
        cause = str(error)
    if not stop.is_set():
        log.info("Lost %s: %s", info.name, cause)


def layout(
    decoder: Decoder, unit: str | None, given: Sequence[str] | None, info: Any
) -> tuple[list[int], np.ndarray]:
    """Where the decoder's channels are in the stream, and each one's factor to volts."""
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
    for note in plug_notes(decoder.channels, names):
        log.warning("%s: %s.", source, note)
    stated = info.get_channel_units() or [None] * len(names)
    units = [str(unit or stated[pick] or "").casefold() for pick in picks]
    if unknown := [u for u in units if u not in VOLTS]:
        raise PremovError(
            f"{source} states no voltage unit ({unknown[0] or 'none'}). Add --unit uV, mV or V."
        )
    return picks, np.array([VOLTS[u] for u in units])[:, None]
