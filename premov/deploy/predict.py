"""Run a decoder over whole recordings, after matching their channels, unit and rate to it."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
import pandas as pd
import torch

from premov.channels import biosemi_label_notes, find_channel, match_channels
from premov.checks.amplitude import UNIT_REMEDY, check_trained_unit
from premov.checks.policy import Action, Policy
from premov.compat import export_attribute
from premov.deploy.checkpoint import load_decoder, source_path
from premov.deploy.decoder import Decoder
from premov.deploy.pretrained import refuse_pretrained_only
from premov.deploy.torchscript_file import load_torchscript
from premov.errors import PremovError
from premov.limits import SCORING_REMEDY, memory_errors
from premov.notes import listing
from premov.preprocessing.bridging import bridge, describe_stretches, touched_rows
from premov.preprocessing.kernels import resampler
from premov.preprocessing.rates import resampled
from premov.preprocessing.screening import BadStretch, find_bad_stretches
from premov.preprocessing.stages import RECOVERY_S
from premov.recording import Recording
from premov.shell import excluding
from premov.storage.archives import checked_names

log = logging.getLogger("premov")

Eeg: TypeAlias = Recording | mne.io.BaseRaw | np.ndarray | torch.Tensor
_EPOCH_HOP_S, _REASONS_S = 0.25, 300


@memory_errors(SCORING_REMEDY)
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
    refuse_pretrained_only(decoder)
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
            rows = torch.cat([decoder(epoch) for epoch in epochs])
            rate = decoder.sfreq / hop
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


def channel_names(
    decoder: Decoder, original: Sequence[str], source: str, given: Sequence[str] | None = None
) -> list[str]:
    """Return the ``original`` names as ``given``, or as ``data.rename`` did in training."""
    if given:
        if len(given) > len(original) or len(set(given)) < len(given):
            raise PremovError(
                f"{source} has {len(original)} channels, and --channels gives {listing(given, 8)}. "
                "Give them different names, in their order. The last ones may be left out."
            )
        return [*given, *(f"unnamed {i}" for i in range(len(given), len(original)))]
    rename: Mapping[str, str] = export_attribute(decoder, "rename")
    new = {i: name for old, name in rename.items() for i in find_channel(old, original)}
    names = [new.get(i, name) for i, name in enumerate(original)]
    if len(set(names)) < len(set(original)) or names == list(original):
        return list(original)
    pairs = [f"{original[i]} is {name}" for i, name in new.items()]
    log.info("As in training, %s.", listing(pairs, 3))
    return names


def renamed(decoder: Decoder, recording: Recording, given: Sequence[str] | None) -> Recording:
    """Rename the channels for the decoder, unless ``data.rename`` has: that would undo a swap."""
    original = recording.raw.ch_names
    if recording.rename and not given:
        return recording
    if (names := channel_names(decoder, original, recording.name, given)) == original and not given:
        return recording
    raw = recording.raw.copy().rename_channels(dict(zip(original, names, strict=True)))
    return replace(recording, raw=raw, rename=tuple(zip(original, names, strict=True)))


def open_decoder(source: Path, allow: Collection[str] = ()) -> Decoder:
    """Open a checkpoint, a run folder with one subject, or a TorchScript export."""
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
    return export_attribute(decoder, "for_device")


def policy_of(decoder: Decoder) -> Policy:
    """Return the ``preprocess.checks`` of the decoder's training, which holds for new data too."""
    return Policy(checks=export_attribute(decoder, "checks"))


def decoder_input(decoder: Decoder, recording: Recording) -> torch.Tensor:
    """Return the recording's EEG with the decoder's channels, order and sampling rate."""
    return _to_decoder_rate(decoder, recording, require_channels(decoder, recording))


def bridged_input(
    decoder: Decoder, recording: Recording, causal: bool = False
) -> tuple[torch.Tensor, list[BadStretch]]:
    """Return `decoder_input` with its bad stretches bridged as in training, and the stretches.

    A device's decoder gets the samples unchanged, since it handles faults itself. With ``causal``,
    resampling reads no later sample.
    """
    eeg = require_channels(decoder, recording)
    stretches = []
    if not is_for_device(decoder):
        stretches = find_bad_stretches(recording, decoder.channels, policy_of(decoder))
    bridge(eeg, decoder.channels, stretches, recording.sfreq)
    return _to_decoder_rate(decoder, recording, eeg, causal), stretches


def require_channels(decoder: Decoder, recording: Recording) -> np.ndarray:
    """Read the decoder's channels [channels, samples], refusing missing, flat or bad ones."""
    remedy = (
        "The decoder needs every channel that it was trained on. If they have other names, give "
        "premov predict --channels, and other commands data.rename."
    )
    picks = match_channels(decoder.channels, recording.raw.ch_names, recording.name, remedy)
    for note in biosemi_label_notes(decoder.channels, recording.raw.ch_names):
        log.warning("%s: %s.", recording.name, note)
    eeg = recording.raw.get_data(np.array(picks))
    for pick, values in zip(picks, eeg, strict=True):
        name = recording.raw.ch_names[pick]
        finite = values[np.isfinite(values)]
        is_unusable = not len(finite) or (policy_of(decoder).checks and np.ptp(finite) == 0)
        if is_unusable or name in recording.raw.info["bads"]:
            raise PremovError(
                f"Channel {name} of {recording.name} is flat, empty or marked bad, and the decoder "
                f"reads it. Train a decoder with {excluding([name])}."
            )
    _require_same_unit(decoder, recording)
    return np.asarray(eeg)


@torch.no_grad()
def why_not_valid(decoder: Decoder, recording: Recording) -> str:
    """Return the most common reason for invalid rows, in the first minutes of a recording."""
    reasons: Counter[str] = Counter()
    decoder.reset()
    for chunk in decoder_input(decoder, recording).split(round(decoder.sfreq), 1)[:_REASONS_S]:
        decoder.step(chunk)
        reasons[decoder.reason] += int((~decoder.valid).sum())
    decoder.reset()
    return max(reasons, key=reasons.__getitem__)


def _require_same_unit(decoder: Decoder, recording: Recording) -> None:
    """Refuse EEG whose amplitude is far from that of training, which z-scoring has recorded."""
    if (offset := export_attribute(decoder, "offset")) is None or not offset.any():
        return
    gains = decoder.matrix.norm(dim=1)  # 0 for an input that a small montage leaves empty
    z_per_volt = float(gains[gains > 0].median())
    for finding in check_trained_unit(recording, decoder.channels, z_per_volt):
        if policy_of(decoder).decide(finding).action is Action.REFUSE:
            raise PremovError(
                f"{finding.evidence}, so one of the two is in the wrong unit. {UNIT_REMEDY}"
            )


def _to_decoder_rate(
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
