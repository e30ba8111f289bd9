"""A fold's trials, cleaned and scaled, as the windows that a model is fitted on."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from premov.config.settings import Recipe, Settings, Window
from premov.errors import PremovError
from premov.folds.guard import Guarded, guard
from premov.folds.splits import Fold
from premov.folds.windows import FitData, Shape, TargetScaling, Windows
from premov.limits import require_span
from premov.preprocessing.cleaning import Cleanings, deployed, fit_cleanings
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import PreparedTrial, Signals, stretch
from premov.preprocessing.spatial import Affine
from premov.storage.on_disk import let_go

_PADDED_S = 5  # a window this long may reach beyond every recording, as on separately stored trials
Affines = Mapping[str, Affine]  # by subject


class Reaching(Protocol):
    """A model, as far as its windows go: ``reach`` samples, with ``lookahead`` of them ahead."""

    lookahead: int

    @property
    def reach(self) -> int: ...


class FoldWindows:
    """Fits a fold's cleaning and scaling, and cuts its windows. No test trial has a say in them.

    A model that starts from another decoder is given that decoder's ``scaling`` of the targets.
    """

    def __init__(
        self, signals: Signals, fold: Fold, settings: Settings, scaling: TargetScaling | None = None
    ) -> None:
        self.signals, self.fold, self.settings = signals, fold, settings
        recipe = settings.preprocess
        recipe = self.recipe = replace(recipe, fill_in=recipe.fill_in or settings.is_pool)
        self.trials = [signals.trials[i] for i in fold.train_val]
        self.filters = design_filters(recipe, signals.layout.raw_sfreq)
        self.cleanings = fit_cleanings(signals, self.trials, recipe, settings.cache)
        self.spatial, self.notes = deployed(self.cleanings)
        self.shape = model_shape(signals, self.spatial.channels, recipe, settings.window)
        self.gap = round(settings.window.gap_ms * self.filters.sfreq / 1000)
        self.scaling = scaling if scaling and scaling.gain.all() else self._fit_scaling()

    @cached_property
    def all_cleanings(self) -> Cleanings:
        """With that of a subject who was left out, which comes from their unscored trials."""
        unscored = [self.signals.trials[i] for i in self.fold.unlabelled]
        new = fit_cleanings(self.signals, unscored, self.recipe, self.settings.cache)
        return self.cleanings | new

    @cached_property
    def scoring_affines(self) -> Affines:
        """For validation and test: the stored cleaning, or a person's own if aligned or new."""
        affines = {subject: cleaning.affine for subject, cleaning in self.all_cleanings.items()}
        if self.settings.preprocess.align == "none":
            known = (self.signals.trials[i].recording.subject for i in self.fold.train)
            affines |= dict.fromkeys(known, self.spatial)
        return affines

    def without_signals(self) -> "FoldWindows":
        """A light copy, which knows its shape and its classes, and can cut no windows."""
        light = copy.copy(self)
        light.signals, light.trials = replace(self.signals, trials=()), []
        light.cleanings = light.all_cleanings = {}
        return light

    def guarded(self, model: Reaching) -> Guarded:
        shift = model.lookahead - self.gap
        return guard(self.signals, self.fold, model.reach, shift, self.filters.sfreq)

    def fit_data(self, model: Reaching, refit: bool = False) -> FitData:
        """With ``refit``, the validation trials are trained on too."""
        trials, settings = self.guarded(model), self.settings
        own = {subject: cleaning.affine for subject, cleaning in self.cleanings.items()}
        train = self._windows(model, (trials.both if refit else trials.train).values(), own)
        val = self._windows(model, trials.val.values(), self.scoring_affines)
        return FitData(
            train, val, self.scaling, settings.seed, settings.augment, settings.trainer.as_published
        )

    def test(self, model: Reaching) -> Windows:
        trials = [self.signals.trials[i] for i in self.fold.test]
        return self._windows(model, trials, self.scoring_affines)

    def _windows(
        self, model: Reaching, trials: Collection[PreparedTrial], affines: Affines
    ) -> Windows:
        return make_windows(trials, self.scaling, affines, model.reach, model.lookahead - self.gap)

    def _fit_scaling(self) -> TargetScaling:
        """A constant target has no gain, so it is decoded as itself. Classes stay one-hot."""
        units = self.signals.layout.units
        if self.signals.classes:
            return TargetScaling(np.ones(len(units)), np.zeros(len(units)), units)
        y = np.concatenate([trial.targets for trial in self.trials])
        y = np.ascontiguousarray(y[np.isfinite(y[:, 0])].T)
        extent = np.ptp(y, axis=1)
        constant = extent <= 1e-9 * np.abs(y).max(axis=1)
        if self.settings.preprocess.target_scaling == "minmax":
            return TargetScaling(np.where(constant, 0, extent), y.min(axis=1), units)
        return TargetScaling(np.where(constant, 0, y.std(axis=1)), y.mean(axis=1), units)


def model_shape(
    signals: Signals, channels: tuple[str, ...], recipe: Recipe, window: Window
) -> Shape:
    sfreq, first = design_filters(recipe, signals.layout.raw_sfreq).sfreq, signals.trials[0]
    if signals.classes:
        if window.gap_ms:
            raise PremovError("window.gap_ms does not apply to a classifier. Use classify.epoch_s.")
        return Shape(channels, first.stop - first.start, signals.layout.targets, sfreq)
    require_span("window.lag_ms", window.lag_ms, window.lag_ms * sfreq / 1000)
    shortest_ms = 1000 / sfreq
    if 0 < window.gap_ms <= shortest_ms / 2:
        raise PremovError(
            f"window.gap_ms={window.gap_ms:g} rounds to 0. Set {shortest_ms:g} or more."
        )
    longest = max(trial.recording.band.shape[1] for trial in signals.trials)
    if window.n_times(sfreq) + window.gap_ms * sfreq / 1000 > max(longest, _PADDED_S * sfreq):
        gap = f" with window.gap_ms={window.gap_ms:g}" if window.gap_ms else ""
        raise PremovError(
            f"window.lag_ms={window.lag_ms:g}{gap} is longer than every recording of subject "
            f"{first.recording.subject} ({longest / sfreq:g} s at most). Choose a shorter window."
        )
    return Shape(channels, window.n_times(sfreq), signals.layout.targets, sfreq)


def make_windows(
    trials: Collection[PreparedTrial],
    scaling: TargetScaling,
    affines: Affines,
    n_times: int,
    shift: int = 0,
) -> Windows:
    """Each window ends ``shift`` samples after the one that it predicts.

    Masked rows at either end of a trial are cut off, with the held-out EEG that they would read.
    """
    trials = [t.trimmed() for t in trials if np.isfinite(t.targets).any()]

    def signal(trial: PreparedTrial) -> np.ndarray:
        stop = trial.stop + shift
        eeg = stretch(trial.recording.band, stop - len(trial.targets) - n_times + 1, stop)
        cleaned = affines[trial.recording.subject](eeg)
        let_go(trial.recording.band)
        return cleaned

    windows = Windows.stack(map(signal, trials), [scaling(t.targets) for t in trials], n_times)
    subjects, runs = np.array([(t.recording.subject, t.recording.run) for t in trials]).T
    return replace(windows, subjects=subjects, run_names=runs)
