"""The audit's questions "is it the eyes?" and "is it the future?": one linear fit, four inputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.channels import find_channel, near_eyes, with_places
from premov.folds.fold_windows import make_windows
from premov.folds.guard import guard
from premov.folds.splits import Fold
from premov.folds.windows import Shape, TargetScaling, Windows
from premov.preprocessing.cleaning import Cleaning, Cleanings
from premov.preprocessing.signals import PreparedTrial, Signals
from premov.preprocessing.spatial import Affine, standardised
from premov.solvers.lag_shapes import lag_shapes
from premov.solvers.least_squares import RidgePath, correlation
from premov.solvers.moments import Moments, moments

COLUMNS = ("eye_r", "no_eye_r", "linear_r", "causal_r")
# The weakest lets the fit undo a filter, as mLR does. Validation trials choose among them.
_ALPHAS = (1e-9, 1e-4, 0.1)
_MOST_LAGS = 36  # the paper's longest window

Sums = tuple[Moments, Moments, Moments]  # of the training, validation and test trials


def control_scores(
    signals: Signals, fold: Fold, cleanings: Cleanings, shape: Shape, gap: int
) -> np.ndarray:
    """Test r [COLUMNS, targets], NaN where there are no such channels.

    The inputs are the EOG or frontal channels before artefact removal; the decoder's inputs with
    those regressed out; its inputs as they are; and its inputs through causal filters.
    """
    layout, n_times = signals.layout, min(shape.n_times, _MOST_LAGS)
    usable = guard(signals, fold, n_times, -gap, shape.sfreq)
    signals, val = signals.with_trials(usable.both), np.array(list(usable.val))
    fold = replace(fold, train=np.setdiff1d(list(usable.both), val), val=val)
    eyes, eog = layout.eye_channels(), layout.eog + layout.eog_inputs
    inputs = with_places(next(iter(cleanings.values())).affine.channels)
    own, eye_rows = np.arange(len(inputs)), len(inputs) + np.arange(len(eyes))

    sums = _sums(signals, fold, cleanings, eyes, n_times, gap)
    scores = dict.fromkeys(COLUMNS, np.full(len(layout.targets), np.nan))
    scores["linear_r"] = ridge_r(*(part.part(n_times, slice(len(inputs))) for part in sums))
    if eyes:
        scores["eye_r"] = ridge_r(*(part.part(n_times, slice(len(inputs), None)) for part in sums))
        if len(others := own[[not (near_eyes(n) or find_channel(n, eog)) for n in inputs]]):
            matrix = _without_eyes(sums[0].part(1) + sums[1].part(1), others, eye_rows)
            scores["no_eye_r"] = ridge_r(*(part.mix(matrix) for part in sums))

    scores["causal_r"] = scores["linear_r"]
    if signals.trials[0].recording.causal.size:
        sums = _sums(*_causal_twin(signals, fold, cleanings), [], n_times, gap)
        scores["causal_r"] = ridge_r(*sums)
    return np.array([scores[name] for name in COLUMNS])


def _causal_twin(
    signals: Signals, fold: Fold, cleanings: Cleanings
) -> tuple[Signals, Fold, Cleanings]:
    """The same trials, targets and cleaning, on the EEG that no zero-phase filter has touched."""

    def twins(trials: tuple[PreparedTrial, ...]) -> tuple[PreparedTrial, ...]:
        return tuple(
            replace(t, recording=replace(t.recording, band=t.recording.causal)) for t in trials
        )

    moved = {s: replace(own, fitted_on=twins(own.fitted_on)) for s, own in cleanings.items()}
    return replace(signals, trials=twins(signals.trials)), fold, moved


def _sums(
    signals: Signals, fold: Fold, cleanings: Cleanings, eyes: list[int], n_times: int, gap: int
) -> Sums:
    """Of the decoder's inputs and then the ``eyes``, all z-scored. A dense cap's are of shapes."""

    def with_eyes(cleaning: Cleaning) -> Affine:
        matrix = cleaning.affine.matrix
        rows = np.vstack([matrix, np.eye(matrix.shape[1])[eyes]])
        return standardised(rows, cleaning.affine.channels, cleaning.fitted_on)

    affines = {subject: with_eyes(cleaning) for subject, cleaning in cleanings.items()}
    origin = np.nanmean(signals.trials[fold.train[0]].targets, 0)
    centring = TargetScaling(np.ones(len(origin)), origin, signals.layout.units)

    def windows(positions: np.ndarray) -> Windows:
        trials = [signals.trials[i].without_rest() for i in positions]  # as the audit judges them
        return make_windows(trials, centring, affines, n_times, -gap)

    train, val, test = map(windows, (fold.train, fold.val, fold.test))
    shapes = lag_shapes(train, roughly=True)
    return moments(train, shapes), moments(val, shapes), moments(test, shapes)


def _without_eyes(sums: Moments, others: np.ndarray, eyes: np.ndarray) -> np.ndarray:
    """The matrix [others, channels] that leaves of each what the eye channels do not explain.

    Dropping the eye channels would not do, since the eyes' field reaches the central ones.
    """
    covariance, _ = sums.covariances()
    share = np.linalg.pinv(covariance[np.ix_(eyes, eyes)], 1e-10) @ covariance[np.ix_(eyes, others)]
    channels = np.eye(len(covariance))
    return np.asarray(channels[others] - share.T @ channels[eyes])


def ridge_r(
    train: Moments, val: Moments, test: Moments, *, alphas: Sequence[float] = _ALPHAS
) -> np.ndarray:
    """Ridge's r [targets], with each target's strength chosen on the validation trials."""
    path = RidgePath(train)
    val_r = [correlation(path.weights(alpha), val) for alpha in alphas]
    best = np.nan_to_num(val_r, nan=-1).argmax(axis=0)
    path = RidgePath(train + val)
    test_r = {i: correlation(path.weights(alphas[i]), test) for i in set(best)}
    return np.array([test_r[i][target] for target, i in enumerate(best)])
