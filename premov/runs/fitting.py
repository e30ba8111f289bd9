"""One fold: fit everything on its training and validation trials, and decode the held-out ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from premov.deploy.decoder import Decoder, Pipeline
from premov.errors import PremovError
from premov.evaluation.folds import Decoded, Movement
from premov.evaluation.metrics import is_constant
from premov.models.base import Model, Shape, Solution, build_model
from premov.notes import Note
from premov.preprocessing.cache import fingerprint
from premov.preprocessing.cleaning import Cleanings, clean_training, deployed
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import PreparedTrial, Signals, stretch
from premov.preprocessing.spatial import Affine
from premov.preprocessing.stages import extend
from premov.settings import Recipe, Settings
from premov.training.fold_windows import make_windows
from premov.training.splits import Fold


@dataclass(frozen=True, eq=False)
class Fit:
    """``curve`` holds a network's training and validation loss for each epoch.

    ``cleanings`` are those of the training and validation trials, made by ``recipe``.
    """

    decoder: Decoder
    recipe: Recipe
    cleanings: Cleanings
    val: tuple[Decoded, ...]
    curve: list[tuple[float, float]]
    notes: list[Note]
    solution: Solution


def new_model(signals: Signals, channels: tuple[str, ...], settings: Settings) -> Model:
    sfreq = design_filters(settings.preprocess, signals.layout.raw_sfreq).sfreq
    n_times, first = settings.window.n_times(sfreq), signals.trials[0]
    longest = max(trial.recording.band.shape[1] for trial in signals.trials)
    if signals.classes:
        n_times = first.stop - first.start
    elif n_times > longest:
        raise PremovError(
            f"window.lag_ms={settings.window.lag_ms:g} is longer than every recording of subject "
            f"{first.recording.subject} ({longest / sfreq:g} s at most). Choose a shorter window."
        )
    torch.manual_seed(settings.seed)
    return build_model(settings.model, Shape(channels, n_times, signals.layout.targets, sfreq))


def fit_fold(
    signals: Signals,
    fold: Fold,
    settings: Settings,
    scratch: Path,
    on_epoch: Callable[[int, float, float], None] | None = None,
) -> Fit:
    """Nothing here reads a test trial. An interrupted network resumes from ``scratch``.

    A network stops early on the validation trials. A closed form is scored on them, and is then
    solved again with them included.
    """
    layout, recipe = signals.layout, settings.preprocess
    trials = [signals.trials[i] for i in fold.train_val]
    filters = design_filters(recipe, layout.raw_sfreq)
    cleanings = clean_training(signals, trials, recipe, settings.cache)
    spatial, notes = deployed(cleanings)
    model = new_model(signals, spatial.channels, settings)
    scaling = "cm" if model.in_centimetres else recipe.target_scaling
    gain, origin = _scaling(trials, layout.units, scaling)
    scaled = [(trial.targets - origin) / np.where(gain == 0, 1, gain) for trial in trials]
    affines = [cleanings[trial].affine for trial in trials]
    windows = make_windows(trials, scaled, affines, model.n_times, model.lookahead)
    train, val = (windows.subset(fold.train_val.searchsorted(p)) for p in (fold.train, fold.val))
    channels, curve = layout.eeg + layout.eog, []
    parts = Pipeline(
        channels,
        layout.units,
        signals.simulated,
        filters,
        spatial,
        settings.model,
        model,
        gain,
        origin,
    )
    model.solve(train)
    if not model.closed_form:
        from premov.training.fit import fit_network

        choices = (settings.model, settings.trainer, settings.seed, fold.val)
        path = scratch / f"{fingerprint(windows.signal, windows.targets, *choices)}.pt"
        train, val = model.network_inputs(train, val)
        curve = fit_network(model, train, val, settings.trainer, settings.seed, path, on_epoch)
    decoder = Decoder(parts)
    decoded = decode_all(decoder, signals, fold.val, cleanings)
    solution = model.solve(windows)
    return Fit(decoder, recipe, cleanings, decoded, curve, notes + solution.notes, solution)


@torch.no_grad()
def decode_all(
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
        Decoded(
            **vars(movement(signals, position)),
            recording=trial.recording.name,
            trial=trial.number,
            time_s=trial.recording.start_s
            + (trial.start + np.arange(len(rows))) / decoder.output_sfreq,
            predicted=rows,
        )
        for position, trial, rows in zip(positions, trials, predicted, strict=True)
    )


def movement(signals: Signals, position: int) -> Movement:
    trial = signals.trials[position]
    return Movement(
        position=int(position), run=trial.recording.run, true=trial.targets, label=trial.label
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


def _scaling(
    trials: Sequence[PreparedTrial], units: Sequence[str], kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The gain and origin of each target. A constant one has no gain, so it is decoded as such."""
    y = np.concatenate([trial.targets for trial in trials])
    y = np.ascontiguousarray(y[np.isfinite(y[:, 0])].T)
    if kind == "cm":
        per_cm = [{"mm": 10, "m": 0.01}.get(unit.partition("/")[0], 1) for unit in units]
        return np.array(per_cm, float), np.zeros(len(y))
    gain, origin = (np.ptp(y, axis=1), y.min(1)) if kind == "minmax" else (y.std(1), y.mean(1))
    return np.where([is_constant(values) for values in y], 0, gain), origin
