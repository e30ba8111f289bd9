"""Decoding held-out trials from their preprocessed EEG, or a device's from its raw EEG."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import torch

from premov.channels import as_in_file
from premov.deploy.assembly import trial_rows
from premov.deploy.decoder import Decoder, EpochDecoder, decoder_of
from premov.evaluation.decoded import Decoded, Movement
from premov.folds.fold_windows import Affines
from premov.limits import SCORING_REMEDY, memory_errors
from premov.preprocessing.signals import PreparedTrial, Signals, stretch


@memory_errors(SCORING_REMEDY)
@torch.no_grad()
def decode_trials(
    decoder: Decoder, signals: Signals, positions: Collection[int], affines: Affines
) -> tuple[Decoded, ...]:
    """Decode the trials at ``positions``, each through its subject's spatial transform."""
    trials = [signals.trials[i] for i in positions]
    if isinstance(
        decoder, EpochDecoder
    ):  # as one batch, because repeated splits decode very many epochs
        epochs = np.stack(
            [affines[t.recording.subject](stretch(t.recording.band, 0, t.stop)) for t in trials]
        )
        outputs = decoder.parts.model(torch.from_numpy(epochs).to(decoder.predictor.like))
        predicted = list(decoder.probabilities(outputs, 1).mT.cpu().numpy())
    elif decoder.for_device:
        predicted = _decode_raw(decoder, signals, trials, affines)
    else:
        predicted = trial_rows(decoder, trials, affines)
    return tuple(
        decoded(signals, position, rows, decoder.output_sfreq)
        for position, rows in zip(positions, predicted, strict=True)
    )


def with_spread(
    decoder: Decoder, decode: Callable[[Decoder], tuple[Decoded, ...]]
) -> tuple[Decoded, ...]:
    """Return ``decode(decoder)``, adding an ensemble's SD across members as ``spread``."""
    trials, members = decode(decoder), decoder.parts.model.members()
    if len(members) == 1:
        return trials
    parts = replace(decoder.parts, limits=None, detection=None)
    by_member = [decode(decoder_of(replace(parts, model=member))) for member in members]
    return tuple(
        replace(trial, spread=np.std([outputs[i].predicted for outputs in by_member], 0, ddof=1))
        for i, trial in enumerate(trials)
    )


def decoded(signals: Signals, position: int, predicted: np.ndarray, sfreq: float) -> Decoded:
    """Pair a trial with ``predicted`` [samples, targets], whose extra columns are device flags."""
    trial, n_targets = signals.trials[position], len(signals.layout.targets)
    flags = dict(zip(("valid", "moving"), predicted.T[n_targets:] > 0, strict=False))
    return Decoded(
        **vars(movement(signals, position)),
        recording=trial.recording.name,
        trial=trial.number,
        time_s=trial.recording.start_s + (trial.start + np.arange(len(predicted))) / sfreq,
        predicted=predicted[:, :n_targets],
        **flags,
    )


def movement(signals: Signals, position: int) -> Movement:
    """Return the ground truth of the trial at ``position``."""
    trial = signals.trials[position]
    return Movement(
        position=int(position),
        run=trial.recording.run,
        true=trial.targets,
        label=trial.label,
        is_block=trial.is_block,
        in_trial=trial.in_trial,
    )


def device_rows(decoder: Decoder, eeg: torch.Tensor) -> np.ndarray:
    """Decode a whole recording. A device's decoder appends the columns valid and moving."""
    rows = decoder(eeg)
    if decoder.for_device:
        rows = torch.column_stack([rows, decoder.valid, decoder.moving])
    return np.asarray(rows.numpy())


def _decode_raw(
    decoder: Decoder, signals: Signals, trials: list[PreparedTrial], affines: Affines
) -> list[np.ndarray]:
    """Decode each recording from its first raw sample, and cut out the trials.

    A device's output depends on its whole history, and on faults that preprocessing interpolates.
    """
    names = [as_in_file(name) for name in signals.layout.eeg + signals.layout.eog]
    last_trials = {trial.recording: trial for trial in sorted(trials, key=lambda t: t.stop)}
    outputs = {}
    for recording, last_trial in last_trials.items():
        subject_decoder, spatial = decoder, affines[recording.subject]
        if spatial is not decoder.parts.spatial:  # a pooled subject has their own transform
            subject_decoder = Decoder(replace(decoder.parts, spatial=spatial))
        n_samples = int(
            np.ceil(last_trial.stop * subject_decoder.sfreq / subject_decoder.output_sfreq)
        )
        picks = [names.index(name) for name in subject_decoder.channels]
        eeg = torch.from_numpy(recording.raw[picks, :n_samples])
        outputs[recording] = device_rows(subject_decoder, eeg)
    return [outputs[trial.recording][trial.start : trial.stop] for trial in trials]
