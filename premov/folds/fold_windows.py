"""Turn a fold's trials into cleaned, scaled, lagged windows for a model."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from premov.config.settings import Recipe, Settings, Window
from premov.errors import PremovError
from premov.folds.purging import PurgedTrials, purge
from premov.folds.splits import Fold
from premov.folds.windows import FitData, Shape, TargetScaling, Windows
from premov.limits import require_span
from premov.preprocessing.cleaning import Cleanings, deployed_cleaning, fit_cleanings
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import PreparedTrial, Signals, stretch
from premov.preprocessing.spatial import Affine
from premov.storage.memmap import release_pages

_PADDED_S = 5  # a window up to this long may exceed every recording, as with stored epochs
Affines = Mapping[str, Affine]  # by subject


class HasReceptiveField(Protocol):
    """A model's ``receptive_field`` in samples, of which ``lookahead`` follow the output."""

    @property
    def lookahead(self) -> int: ...

    @property
    def receptive_field(self) -> int: ...


class FoldWindows:
    """Fits a fold's cleaning and scaling without its test trials, and cuts its windows.

    When fine-tuning, ``scaling`` is the pretrained decoder's scaling of the targets. ``subjects``
    lists those of training, then those of validation alone, then those of the test alone.
    """

    def __init__(
        self, signals: Signals, fold: Fold, settings: Settings, scaling: TargetScaling | None = None
    ) -> None:
        self.signals, self.fold, self.settings = signals, fold, settings
        recipe = settings.preprocess
        recipe = self.recipe = replace(recipe, fill_in=recipe.fill_in or settings.is_pool)
        self.trials = [signals.trials[i] for i in fold.train_val]
        subjects = [
            signals.trials[i].recording.subject for i in (*fold.train, *fold.val, *fold.test)
        ]
        self.subjects = tuple(dict.fromkeys(subjects))
        self.filters = design_filters(recipe, signals.layout.raw_sfreq)
        self.cleanings = fit_cleanings(signals, self.trials, recipe, settings.cache)
        self.spatial, self.notes = deployed_cleaning(self.cleanings)
        self.shape = model_shape(signals, self.spatial.channels, recipe, settings.window)
        self.gap = round(settings.window.gap_ms * self.filters.sfreq / 1000)
        self.scaling = scaling if scaling and scaling.gain.all() else self._fit_scaling()

    @cached_property
    def all_cleanings(self) -> Cleanings:
        """The cleanings, with that of a held-out subject, fitted on their unscored trials."""
        unscored = [self.signals.trials[i] for i in self.fold.unlabelled]
        new = fit_cleanings(self.signals, unscored, self.recipe, self.settings.cache)
        return self.cleanings | new

    @cached_property
    def scoring_affines(self) -> Affines:
        """The spatial map of each subject in validation and test.

        It is the deployed one, or the subject's own if they are aligned or held out.
        """
        affines = {subject: cleaning.affine for subject, cleaning in self.all_cleanings.items()}
        if self.settings.preprocess.align == "none":
            known = (self.signals.trials[i].recording.subject for i in self.fold.train)
            affines |= dict.fromkeys(known, self.spatial)
        return affines

    def without_signals(self) -> "FoldWindows":
        """Return a lightweight copy that keeps the shape and the classes, but has no signals."""
        light = copy.copy(self)
        light.signals = replace(self.signals, trials=())
        light.trials = []
        light.cleanings = light.all_cleanings = {}
        return light

    def purged(self, model: HasReceptiveField) -> PurgedTrials:
        shift = model.lookahead - self.gap
        return purge(self.signals, self.fold, model.receptive_field, shift, self.filters.sfreq)

    def fit_data(self, model: HasReceptiveField, refit: bool = False) -> FitData:
        """Cut the training and validation windows. With ``refit``, train on both."""
        trials, settings = self.purged(model), self.settings
        affines = {subject: cleaning.affine for subject, cleaning in self.cleanings.items()}
        train = self._windows(model, (trials.both if refit else trials.train).values(), affines)
        val = self._windows(model, trials.val.values(), self.scoring_affines)
        return FitData(
            train,
            val,
            self.scaling,
            settings.seed,
            settings.augment,
            settings.trainer.use_model_recipe,
            settings.trainer.whiten,
        )

    def test(self, model: HasReceptiveField) -> Windows:
        trials = [self.signals.trials[i] for i in self.fold.test]
        return self._windows(model, trials, self.scoring_affines)

    def _windows(
        self, model: HasReceptiveField, trials: Collection[PreparedTrial], affines: Affines
    ) -> Windows:
        return make_windows(
            trials, self.scaling, affines, model.receptive_field, model.lookahead - self.gap
        )

    def _fit_scaling(self) -> TargetScaling:
        """Fit the targets' scaling. A constant target gets gain 0, and classes stay one-hot."""
        units = self.signals.layout.units
        if self.signals.classes:
            return TargetScaling(np.ones(len(units)), np.zeros(len(units)), units, has_classes=True)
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
    """Return the model's input and output shape, after checking the window against the data."""
    sfreq = design_filters(recipe, signals.layout.raw_sfreq).sfreq
    first = signals.trials[0]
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
    """Cut lagged windows that end ``shift`` samples after the sample that they predict.

    Masked rows at either end of a trial are trimmed, along with the held-out EEG that they would
    read.
    """
    trials = [t.trimmed() for t in trials if np.isfinite(t.targets).any()]

    def signal(trial: PreparedTrial) -> np.ndarray:
        stop = trial.stop + shift
        eeg = stretch(trial.recording.band, stop - len(trial.targets) - n_times + 1, stop)
        cleaned = affines[trial.recording.subject](eeg)
        release_pages(trial.recording.band)
        return cleaned

    windows = Windows.stack(map(signal, trials), [scaling(t.targets) for t in trials], n_times)
    subjects, runs = np.array([(t.recording.subject, t.recording.run) for t in trials]).T
    return replace(windows, subjects=subjects, run_names=runs)
