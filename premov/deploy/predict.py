"""Running a decoder over recordings."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
import pandas as pd
import torch

from premov.channels import match_channels, plug_notes
from premov.deploy.checkpoint import load_decoder
from premov.deploy.decoder import Decoder
from premov.deploy.pretrained import source_path
from premov.deploy.source_channels import renamed
from premov.deploy.torchscript_file import load_torchscript
from premov.errors import PremovError
from premov.preprocessing.kernels import resampler
from premov.preprocessing.quality import BadStretch, find_bad_stretches
from premov.preprocessing.quality.bridging import bridge, describe_stretches, touched_rows
from premov.preprocessing.quality.scale import UNIT_REMEDY, eeg_size
from premov.preprocessing.rates import resampled
from premov.preprocessing.stages import RECOVERY_S
from premov.recording import Recording
from premov.shell import excluding
from premov.storage.archives import checked_names

log = logging.getLogger("premov")

Eeg: TypeAlias = Recording | mne.io.BaseRaw | np.ndarray | torch.Tensor
_EPOCH_HOP_S, _REASONS_S = 0.25, 300
_Z_SCORES = (0.003, 3000)  # the size of unfiltered EEG after a decoder's scaling, at the very most


def open_decoder(source: Path, allow: Collection[str] = ()) -> Decoder:
    """A checkpoint, a run folder with one subject, or a TorchScript export."""
    source = source_path(source)
    names = [] if source.is_dir() else checked_names(source)
    if any(name.endswith("premov.json") for name in names):
        raise PremovError(
            f"{source} is a pt2 export, which torch opens by unpickling. Give its checkpoint or "
            "a TorchScript export."
        )
    if not any(name.endswith("constants.pkl") for name in names):
        return load_decoder(source, allow)
    return load_torchscript(source)


def is_for_device(decoder: Decoder) -> bool:
    """An older export does not have the attribute."""
    return getattr(decoder, "for_device", False)


def decoder_input(decoder: Decoder, recording: Recording) -> torch.Tensor:
    """The recording as the decoder takes it: its channels, in its order, at its rate."""
    return _at_its_rate(decoder, recording, require_channels(decoder, recording))


def bridged_input(
    decoder: Decoder, recording: Recording, causal: bool = False
) -> tuple[torch.Tensor, list[BadStretch]]:
    """`decoder_input` with what is not EEG bridged as in training, and those stretches.

    A device's decoder gets the samples as they are, since it deals with faults itself. With
    ``causal``, a change of rate reads no later sample.
    """
    eeg = require_channels(decoder, recording)
    stretches = [] if is_for_device(decoder) else find_bad_stretches(recording, decoder.channels)
    bridge(eeg, decoder.channels, stretches, recording.sfreq)
    return _at_its_rate(decoder, recording, eeg, causal), stretches


def require_channels(decoder: Decoder, recording: Recording) -> np.ndarray:
    """The decoder's channels [channels, samples], or an error if it cannot read them."""
    remedy = (
        "The decoder needs every channel that it was trained on. If they have other names, give "
        "premov predict --channels, and other commands data.rename."
    )
    picks = match_channels(decoder.channels, recording.raw.ch_names, recording.name, remedy)
    for note in plug_notes(decoder.channels, recording.raw.ch_names):
        log.warning("%s: %s.", recording.name, note)
    eeg = recording.raw.get_data(np.array(picks))
    for pick, values in zip(picks, eeg, strict=True):
        name, known = recording.raw.ch_names[pick], values[np.isfinite(values)]
        if name in recording.raw.info["bads"] or not len(known) or np.ptp(known) == 0:
            raise PremovError(
                f"Channel {name} of {recording.name} is flat, empty or marked bad, and the decoder "
                f"reads it. Train a decoder with {excluding([name])}."
            )
    _require_its_unit(decoder, recording)
    return np.asarray(eeg)


def _require_its_unit(decoder: Decoder, recording: Recording) -> None:
    """A decoder that z-scores its inputs knows how large they were in training."""
    if not hasattr(decoder, "offset") or not decoder.offset.any():  # an older export has none
        return
    size = eeg_size(recording, decoder.channels)
    gains = decoder.matrix.norm(dim=1)  # 0 for an input that a small cap leaves empty
    z_scored = size * float(gains[gains > 0].median())
    if size and not _Z_SCORES[0] < z_scored < _Z_SCORES[1]:
        raise PremovError(
            f"The EEG of {recording.name} is {z_scored:.0e} times the size of what the decoder was "
            f"trained on, so one of the two is in the wrong unit. {UNIT_REMEDY}"
        )


def _at_its_rate(
    decoder: Decoder, recording: Recording, eeg: np.ndarray, causal: bool = False
) -> torch.Tensor:
    # A measured rate such as 250.003 Hz is the same amplifier's 250 Hz.
    if np.isclose(recording.sfreq, decoder.sfreq, rtol=2e-4):
        return torch.from_numpy(eeg).float()
    kernel = resampler(recording.sfreq, decoder.sfreq, None, causal)
    exact = np.isclose(recording.sfreq * kernel.up / kernel.down, decoder.sfreq, rtol=1e-6)
    if recording.sfreq < decoder.output_sfreq or not exact:
        raise PremovError(
            f"{recording.name} is at {recording.sfreq:g} Hz, which cannot be brought to the "
            f"decoder's {decoder.sfreq:g} Hz without loss. Train a decoder at this rate."
        )
    return torch.from_numpy(resampled(eeg, recording.sfreq, decoder.sfreq, causal)).float()


@torch.no_grad()
def why_not_valid(decoder: Decoder, recording: Recording) -> str:
    """The commonest reason for rows that are not valid, in the first minutes of a recording."""
    reasons: Counter[str] = Counter()
    decoder.reset()
    for chunk in decoder_input(decoder, recording).split(round(decoder.sfreq), 1)[:_REASONS_S]:
        decoder.step(chunk)
        reasons[decoder.reason] += int((~decoder.valid).sum())
    decoder.reset()
    return max(reasons, key=reasons.__getitem__)


def _as_recording(decoder: Decoder, eeg: Eeg, name: str) -> Recording:
    if isinstance(eeg, np.ndarray | torch.Tensor):
        if eeg.ndim != 2 or len(eeg) != len(decoder.channels):
            raise PremovError(
                f"The array has the shape {list(eeg.shape)}. Give volts as [channels, samples], "
                f"with the decoder's {len(decoder.channels)} channels in their order, or a Raw."
            )
        info = mne.create_info(decoder.channels, decoder.sfreq, "eeg")
        eeg = mne.io.RawArray(np.asarray(eeg), info, verbose="error")
    if isinstance(eeg, mne.io.BaseRaw):
        return Recording(eeg, "", "", name)
    if not isinstance(eeg, Recording):
        raise PremovError(
            f"predict was given a {type(eeg).__name__}. Give a Raw, an array, or what "
            "premov.read_recordings(path) returns."
        )
    return eeg


def predict(
    decoder: Decoder, recordings: Eeg | Sequence[Eeg], channels: Sequence[str] | None = None
) -> pd.DataFrame:
    """Decode whole recordings.

    Args:
        decoder: The trained decoder, as from `load_decoder`.
        recordings: One or several of: a `Recording`, an MNE Raw, or an array of volts [channels,
            samples] with the decoder's ``channels`` and ``sfreq``.
        channels: The names of the recordings' channels, in their order. By default a Raw's own are
            renamed as ``data.rename`` did in training.

    Returns:
        The columns ``recording``, ``time_s`` and each target in its unit. A classifier gives each
            class's probability for the epoch that starts at ``time_s``, four times a second.

    Rows are NaN where the recording is not EEG, and a warning says why. A device's decoder holds
    its output there instead, and adds the columns ``valid`` and ``moving``.
    """
    tables = []
    for number, given in enumerate([recordings] if isinstance(recordings, Eeg) else recordings, 1):
        recording = _as_recording(decoder, given, f"recording {number}")
        if not isinstance(given, np.ndarray | torch.Tensor):
            recording = renamed(decoder, recording, channels)
        eeg, stretches = bridged_input(decoder, recording)
        for sentence in describe_stretches(stretches, len(decoder.channels)):
            log.warning("%s: %s, which is not decoded.", recording.name, sentence)
        if decoder.classifier:
            if eeg.shape[1] < decoder.epoch_samples:
                raise PremovError(f"{recording.name} is shorter than an epoch. Give a longer one.")
            hop = round(_EPOCH_HOP_S * decoder.sfreq)
            epochs = eeg.unfold(1, decoder.epoch_samples, hop).unbind(1)
            rows, rate = torch.cat([decoder(epoch) for epoch in epochs]), decoder.sfreq / hop
            is_bad = torch.from_numpy(
                touched_rows(stretches, eeg.shape[1], decoder.sfreq, 1 / decoder.sfreq)
            )
            rows[is_bad.unfold(0, decoder.epoch_samples, hop).any(1)] = torch.nan
        else:
            rows, rate = decoder(eeg), decoder.output_sfreq
            rows[torch.from_numpy(touched_rows(stretches, len(rows), rate, RECOVERY_S))] = torch.nan
        table = pd.DataFrame(rows.numpy(), columns=decoder.targets)
        time_s = (recording.start_s + np.arange(len(rows)) / rate).round(6)
        table.insert(0, "time_s", time_s, allow_duplicates=True)
        table.insert(0, "recording", recording.name, allow_duplicates=True)
        if is_for_device(decoder):
            table = table.assign(valid=decoder.valid.numpy(), moving=decoder.moving.numpy())
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
