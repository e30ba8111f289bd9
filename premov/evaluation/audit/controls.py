"""The control scores behind the cautions about the eyes, muscles and non-causal filters.

There are three kinds. Linear controls fit ridge regression to other inputs: the eye channels, the
EEG without them, and causally filtered EEG. Source controls score the decoder itself with the
ocular or peripheral sources time-shifted, and then with everything else time-shifted. The muscle
control fits ridge regression to gamma-band power at the edge of the montage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import torch

from premov.channels import find_channel, near_eyes, with_position_names
from premov.evaluation.decoded import mean_trial
from premov.evaluation.metrics import pearson
from premov.evaluation.probe import Probe, Replacement, Tested, in_band
from premov.folds.fold_windows import make_windows
from premov.folds.purging import purge
from premov.folds.splits import Fold
from premov.folds.windows import Shape, TargetScaling, Windows
from premov.preprocessing.cleaning import Cleaning, Cleanings
from premov.preprocessing.signals import FilteredRecording, PreparedTrial, Signals, stretch
from premov.preprocessing.spatial import Affine, standardised
from premov.solvers.box_regression import box_ages, box_means
from premov.solvers.least_squares import RidgePath, correlation
from premov.solvers.moments import Moments, lag_shapes, moments

LINEAR_COLUMNS = ("eye_r", "no_eye_r", "linear_r", "causal_r")
# Chosen on the validation trials. The weakest lets the fit invert a filter, as mLR does.
_ALPHAS = (1e-9, 1e-4, 0.1)
_MAX_LAGS = 36  # the paper's longest window

SplitMoments = tuple[Moments, Moments, Moments]  # of the training, validation and test trials

# The muscle control
_ABOVE_BETA_HZ = 33  # EMG is broadband, and continues above the beta band
_BELOW_MAINS_HZ = 45
_EDGES_S = (0, 0.25, 0.75, 2)  # the lags that bound the bins over which power is averaged
_STEP_S = 0.1
_MUSCLE_ALPHAS = (0.01, 0.1, 1.0)
_VAL_FRACTION = 0.15  # of the training trials, where the fold has no validation trials

SOURCE_COLUMNS = ("model_r", "r_eyes_replaced", "r_eyes_kept", "r_edge_replaced", "r_edge_kept")
_MIN_EMG_HZ = 13  # EMG is weak below this
_MAX_PROBE_S = 180
_N_SHIFTS = 3

_MIN_EDGE_DROP = 0.05  # a smaller drop in r is not worth fitting the muscle control for


@dataclass(frozen=True, eq=False)
class ControlFold:
    """A fold on which to fit controls, with the window of the decoder ``like``."""

    fold: Fold
    cleanings: Cleanings
    like: Tested


def controls(
    signals: Signals, tests: Sequence[Tested], folds: Sequence[ControlFold]
) -> pd.DataFrame:
    """Compute the columns of audit.csv from ``eye_r`` on, with a row for each target."""
    table = pd.DataFrame(
        np.nan,
        range(len(signals.layout.targets)),
        [*LINEAR_COLUMNS, *SOURCE_COLUMNS, "muscle_r"],
    )
    pipelines, layout = [fold.like.decoder.parts for fold in folds], signals.layout
    if folds:
        by_fold = [
            control_scores(signals, fold.fold, fold.cleanings, pipeline.model.shape, pipeline.gap)
            for fold, pipeline in zip(folds, pipelines, strict=True)
        ]
        table[list(LINEAR_COLUMNS)] = mean_trial(np.array(by_fold)).T
    if tests:
        table[list(SOURCE_COLUMNS)] = source_scores(signals, tests).T
    may_matter = (table["model_r"] - table["r_edge_replaced"] > _MIN_EDGE_DROP).any()
    if folds and may_matter and (sfreq := pipelines[0].filters.sfreq) > 2.2 * _ABOVE_BETA_HZ:
        table["muscle_r"] = mean_trial(np.array([muscle_r(signals, f.fold, sfreq) for f in folds]))
    inputs = (name for test in tests[:1] for name in test.affine.channels)
    table["eog_input"] = any(find_channel(name, layout.eog + layout.eog_inputs) for name in inputs)
    table["has_features"] = layout.has_features
    return table


def control_scores(
    signals: Signals, fold: Fold, cleanings: Cleanings, shape: Shape, gap: int
) -> np.ndarray:
    """Return the linear controls' test r [LINEAR_COLUMNS, targets], or NaN without channels.

    The inputs are the EOG or frontal channels before artefact removal; the decoder's inputs with
    those regressed out; its inputs as they are; and its inputs through causal filters.
    """
    layout, n_times = signals.layout, min(shape.n_times, _MAX_LAGS)
    usable = purge(signals, fold, n_times, -gap, shape.sfreq)
    signals, val = signals.with_trials(usable.both), np.array(list(usable.val))
    fold = replace(fold, train=np.setdiff1d(list(usable.both), val), val=val)
    eyes, eog = layout.eye_channels(), layout.eog + layout.eog_inputs
    inputs = with_position_names(next(iter(cleanings.values())).affine.channels)
    eye_rows = len(inputs) + np.arange(len(eyes))

    sums = _split_moments(signals, fold, cleanings, eyes, n_times, gap)
    scores = dict.fromkeys(LINEAR_COLUMNS, np.full(len(layout.targets), np.nan))
    scores["linear_r"] = ridge_r(*(part.part(n_times, slice(len(inputs))) for part in sums))
    if eyes:
        scores["eye_r"] = ridge_r(*(part.part(n_times, slice(len(inputs), None)) for part in sums))
        others = np.flatnonzero([not (near_eyes(n) or find_channel(n, eog)) for n in inputs])
        if len(others):
            matrix = _eye_regression(sums[0].part(1) + sums[1].part(1), others, eye_rows)
            scores["no_eye_r"] = ridge_r(*(part.mix(matrix) for part in sums))

    scores["causal_r"] = scores["linear_r"]
    if signals.trials[0].recording.causal.size:
        sums = _split_moments(*_causally_filtered(signals, fold, cleanings), [], n_times, gap)
        scores["causal_r"] = ridge_r(*sums)
    return np.array([scores[name] for name in LINEAR_COLUMNS])


def source_scores(signals: Signals, tests: Sequence[Tested]) -> np.ndarray:
    """Return r [SOURCE_COLUMNS, targets], or NaN where the montage or the rate cannot show it."""
    trials = {i: signals.trials[i].without_rest() for test in tests for i in test.positions}
    probe = Probe(signals.with_trials(trials), tests, _MAX_PROBE_S)
    excerpts, layout = probe.excerpts, signals.layout
    eeg, shifts = excerpts.eeg, excerpts.shifts(_N_SHIFTS)

    def r(surrogate: np.ndarray) -> np.ndarray:
        estimates = probe.estimates(Replacement(surrogate))
        return np.array([pearson(*pair) for pair in zip(probe.true.T, estimates.T, strict=True)])

    def r_with_shifted(part: np.ndarray) -> np.ndarray:
        by_shift = [r(eeg - part + excerpts.shifted(part, shift)) for shift in shifts]
        return np.asarray(np.nan_to_num(by_shift).mean(0))

    ocular = peripheral = None
    if eyes := layout.eye_channels():
        ocular = _sources_at(eeg, eyes)
    if (edge := layout.edge_channels()) and excerpts.sfreq > 4 * _MIN_EMG_HZ:
        peripheral = _sources_at(excerpts.band(eeg, _MIN_EMG_HZ), edge)

    scores = [r(eeg)]
    for sources in (ocular, peripheral):
        if sources is None:
            scores += [np.full(len(layout.targets), np.nan)] * 2
        else:
            scores += [r_with_shifted(sources), r_with_shifted(eeg - sources)]
    return np.array(scores)


def muscle_r(signals: Signals, fold: Fold, sfreq: float) -> np.ndarray:
    """Return ridge's test r [targets] from the edge channels' log gamma power in the last 2 s."""
    edge, ages = signals.layout.edge_channels(), box_ages(_EDGES_S, sfreq)
    width, step = int(ages[-1]), round(_STEP_S * sfreq)

    @cache
    def power(recording: FilteredRecording) -> np.ndarray:
        differences = np.diff(recording.band[edge], prepend=recording.band[edge, :1])  # less drift
        gamma = in_band(differences, sfreq, _ABOVE_BETA_HZ, _BELOW_MAINS_HZ)
        return np.square(1e6 * (gamma - gamma.mean(0)))

    def sums(positions: np.ndarray) -> Moments:
        trials = [signals.trials[i].without_rest() for i in positions]
        histories = (stretch(power(t.recording), t.start - width + 1, t.stop) for t in trials)
        means = [
            box_means(torch.from_numpy(x), torch.from_numpy(ages), width, step) for x in histories
        ]
        y = np.concatenate([trial.targets[::step] for trial in trials])
        known = np.isfinite(y[:, 0])
        return Moments.of(np.log(np.concatenate(means)[known] + 1e-12), y[known])

    train, val = fold.train, fold.val
    if not len(val):  # split.val_subjects puts all of a subject's trials on one side
        train, val = np.split(train, [-max(round(_VAL_FRACTION * len(train)), 1)])
    return ridge_r(sums(train), sums(val), sums(fold.test), alphas=_MUSCLE_ALPHAS)


def ridge_r(
    train: Moments, val: Moments, test: Moments, *, alphas: Sequence[float] = _ALPHAS
) -> np.ndarray:
    """Return ridge's test r [targets], choosing each target's alpha on the validation trials."""
    path = RidgePath(train)
    val_r = [correlation(path.weights(alpha), val) for alpha in alphas]
    best = np.nan_to_num(val_r, nan=-1).argmax(axis=0)
    path = RidgePath(train + val)
    test_r = {i: correlation(path.weights(alphas[i]), test) for i in set(best)}
    return np.array([test_r[i][target] for target, i in enumerate(best)])


def _causally_filtered(
    signals: Signals, fold: Fold, cleanings: Cleanings
) -> tuple[Signals, Fold, Cleanings]:
    """Return the same trials, targets and spatial transforms on causally filtered EEG."""

    def causal(trials: tuple[PreparedTrial, ...]) -> tuple[PreparedTrial, ...]:
        return tuple(
            replace(t, recording=replace(t.recording, band=t.recording.causal)) for t in trials
        )

    causal_cleanings = {
        subject: replace(cleaning, fitted_on=causal(cleaning.fitted_on))
        for subject, cleaning in cleanings.items()
    }
    return replace(signals, trials=causal(signals.trials)), fold, causal_cleanings


def _split_moments(
    signals: Signals, fold: Fold, cleanings: Cleanings, eyes: list[int], n_times: int, gap: int
) -> SplitMoments:
    """Compute the lagged moments of the decoder's inputs followed by the ``eyes``, z-scored.

    For a dense montage, the lags are projected onto a smaller temporal basis.
    """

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


def _eye_regression(sums: Moments, others: np.ndarray, eyes: np.ndarray) -> np.ndarray:
    """Return the matrix [others, channels] that regresses the eye channels out of the others.

    Dropping the eye channels is not enough, since the ocular field reaches the central ones.
    """
    covariance, _ = sums.covariances()
    coefficients = (
        np.linalg.pinv(covariance[np.ix_(eyes, eyes)], 1e-10) @ covariance[np.ix_(eyes, others)]
    )
    identity = np.eye(len(covariance))
    return np.asarray(identity[others] - coefficients.T @ identity[eyes])


def _sources_at(eeg: np.ndarray, picks: list[int]) -> np.ndarray:
    """Project the sources that peak at the channels ``picks`` back onto all channels.

    Those channels also pick up the motor cortex. Its sources peak elsewhere, and are excluded.
    """
    centred = eeg - eeg.mean(1, keepdims=True)
    picked = centred[picks].astype(float)
    variances, axes = np.linalg.eigh(picked @ picked.T / picked.shape[1])
    nonzero = variances > 1e-8 * variances[-1]
    sources = ((axes[:, nonzero] / np.sqrt(variances[nonzero])).T @ picked).astype(eeg.dtype)
    patterns = centred @ sources.T / picked.shape[1]  # [channels, sources], of uncorrelated sources
    if len(others := np.delete(np.arange(len(eeg)), picks)):
        common = np.median(patterns[others], 0)  # which the reference adds to every channel
        near, far = patterns[picks] - common, patterns[others] - common
        _, rotation = np.linalg.eigh(near.T @ near / len(near) - far.T @ far / len(far))
        rotation = rotation[:, np.abs(near @ rotation).max(0) > np.abs(far @ rotation).max(0)]
        patterns, sources = patterns @ rotation, rotation.T @ sources
    return np.asarray(patterns @ sources)
