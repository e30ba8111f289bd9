"""A decoder's output for held-out trials, from their filtered EEG."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import torch

from premov.channels import as_in_file
from premov.deploy.decoder import Decoder, decoder_of
from premov.deploy.trial_rows import trial_rows
from premov.evaluation.folds import Decoded, Movement
from premov.folds.fold_windows import Affines
from premov.preprocessing.signals import PreparedTrial, Signals, stretch


@torch.no_grad()
def decode_trials(
    decoder: Decoder, signals: Signals, positions: Collection[int], affines: Affines
) -> tuple[Decoded, ...]:
    """The trials at these positions, each through its subject's cleaning."""
    trials = [signals.trials[i] for i in positions]
    if signals.classes:  # as one batch, because repeated splits decode very many epochs
        epochs = np.stack(
            [affines[t.recording.subject](stretch(t.recording.band, 0, t.stop)) for t in trials]
        )
        logits = decoder.parts.model(torch.from_numpy(epochs).to(decoder.predictor.like))
        predicted = list(logits.softmax(1).mT.cpu().numpy())
    elif decoder.for_device:
        predicted = _from_raw(decoder, signals, trials, affines)
    else:
        predicted = trial_rows(decoder, trials, affines)
    return tuple(
        decoded(signals, position, rows, decoder.output_sfreq)
        for position, rows in zip(positions, predicted, strict=True)
    )


def with_spread(
    decoder: Decoder, decode: Callable[[Decoder], tuple[Decoded, ...]]
) -> tuple[Decoded, ...]:
    """What ``decode`` gives for the decoder, and for an ensemble the spread of its members."""
    trials, members = decode(decoder), decoder.parts.model.members()
    if len(members) == 1:
        return trials
    parts = replace(decoder.parts, limits=None, detection=None)
    each = zip(*(decode(decoder_of(replace(parts, model=one))) for one in members), strict=True)
    return tuple(
        replace(trial, spread=np.std([one.predicted for one in own], axis=0, ddof=1))
        for trial, own in zip(trials, each, strict=True)
    )


def decoded(signals: Signals, position: int, predicted: np.ndarray, sfreq: float) -> Decoded:
    """``predicted`` is [samples, targets], followed by a device's flags if it has them."""
    trial, n = signals.trials[position], len(signals.layout.targets)
    flags = dict(zip(("valid", "moving"), predicted.T[n:] > 0, strict=False))
    return Decoded(
        **vars(movement(signals, position)),
        recording=trial.recording.name,
        trial=trial.number,
        time_s=trial.recording.start_s + (trial.start + np.arange(len(predicted))) / sfreq,
        predicted=predicted[:, :n],
        **flags,
    )


def movement(signals: Signals, position: int) -> Movement:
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
    """The output for a whole recording. That of a device ends in columns of its two flags."""
    rows = decoder(eeg)
    if decoder.for_device:
        rows = torch.column_stack([rows, decoder.valid, decoder.moving])
    return np.asarray(rows.numpy())


def _from_raw(
    decoder: Decoder, signals: Signals, trials: list[PreparedTrial], affines: Affines
) -> list[np.ndarray]:
    """A device's output depends on all that came before, and on faults that training bridges."""
    names, rows = [as_in_file(name) for name in signals.layout.eeg + signals.layout.eog], {}
    last_trials = {trial.recording: trial for trial in sorted(trials, key=lambda t: t.stop)}
    for recording, last in last_trials.items():
        own = decoder
        if (spatial := affines[recording.subject]) is not decoder.parts.spatial:  # one of a pool
            own = Decoder(replace(decoder.parts, spatial=spatial))
        n_samples = int(np.ceil(last.stop * own.sfreq / own.output_sfreq))
        eeg = recording.raw[[names.index(name) for name in own.channels], :n_samples]
        rows[recording] = device_rows(own, torch.from_numpy(eeg))
    return [rows[trial.recording][trial.start : trial.stop] for trial in trials]
