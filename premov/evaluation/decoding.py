"""A decoder's output for held-out trials, from their filtered EEG."""

import numpy as np
import torch

from premov.deploy.decoder import Decoder
from premov.evaluation.folds import Decoded, Movement
from premov.preprocessing.cleaning import Cleanings
from premov.preprocessing.signals import PreparedTrial, Signals, stretch
from premov.preprocessing.spatial import Affine
from premov.preprocessing.stages import extend


@torch.no_grad()
def decode_trials(
    decoder: Decoder, signals: Signals, positions: np.ndarray, cleanings: Cleanings
) -> tuple[Decoded, ...]:
    """The trials at these positions, each through its own cleaning."""
    trials = [signals.trials[i] for i in positions]
    if decoder.classifier:  # as one batch, because repeated splits decode very many epochs
        model = decoder.parts.model
        epochs = [
            cleanings[t].affine(stretch(t.recording.band, t.stop - model.n_times, t.stop))
            for t in trials
        ]
        predicted = list(model(torch.from_numpy(np.stack(epochs))).softmax(1).numpy()[:, None])
    else:
        predicted = [_decode(decoder, trial, cleanings[trial].affine) for trial in trials]
    return tuple(
        decoded(signals, position, rows, decoder.output_sfreq)
        for position, rows in zip(positions, predicted, strict=True)
    )


def decoded(signals: Signals, position: int, predicted: np.ndarray, sfreq: float) -> Decoded:
    trial = signals.trials[position]
    return Decoded(
        **vars(movement(signals, position)),
        recording=trial.recording.name,
        trial=trial.number,
        time_s=trial.recording.start_s + (trial.start + np.arange(len(predicted))) / sfreq,
        predicted=predicted,
    )


def movement(signals: Signals, position: int) -> Movement:
    trial = signals.trials[position]
    return Movement(
        position=int(position),
        run=trial.recording.run,
        true=trial.targets,
        label=trial.label,
        is_block=trial.is_block,
    )


def _decode(decoder: Decoder, trial: PreparedTrial, spatial: Affine) -> np.ndarray:
    """The trial's rows of what the decoder gives for the whole recording, by the same stages."""
    recording, predictor, smooth = trial.recording, decoder.predictor, decoder.smooth
    start = trial.stop - len(trial.targets)
    wanted = start - (smooth.width - 1 - smooth.delay), trial.stop + smooth.delay
    first, last = max(wanted[0], 0), min(wanted[1], recording.band.shape[1])
    x = stretch(
        recording.band, first + predictor.delay - predictor.width + 1, last + predictor.delay
    )
    rows = predictor.slide(torch.from_numpy(spatial(x)))
    return smooth.slide(extend(rows, first - wanted[0], wanted[1] - last)).T.numpy()
