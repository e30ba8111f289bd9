"""A fold's trials, cleaned and scaled, as the windows that a model is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from premov.deploy.decoder import TRAINED_WITH, Decoder, Pipeline
from premov.deploy.range_monitor import EegRange
from premov.errors import PremovError
from premov.models.base import Model, Shape
from premov.notes import Note
from premov.preprocessing.cleaning import Cleaning, Cleanings, clean_test, clean_training, deployed
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.rest import find_rest
from premov.preprocessing.signals import Layout, PreparedTrial, Signals, stretch, trial_digests
from premov.preprocessing.spatial import Affine
from premov.settings import Recipe, Settings, Window
from premov.training.device import for_device
from premov.training.splits import Fold, apart_from_test
from premov.typed import plain
from premov.windows import Windows


@dataclass(frozen=True, eq=False)
class TargetScaling:
    """A model's output times ``gain`` plus ``origin`` [targets] is in the recording's units."""

    gain: np.ndarray
    origin: np.ndarray

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return np.asarray((targets - self.origin) / np.where(self.gain == 0, 1, self.gain))


class FoldWindows:
    """All that is fitted here comes from the fold's training and validation trials.

    A model decides how far back its windows reach, so each method takes the model. A model that
    starts from a ``source`` keeps its scaling of the targets.
    """

    def __init__(
        self,
        signals: Signals,
        fold: Fold,
        recipe: Recipe,
        window: Window,
        cache: bool,
        source: Pipeline | None = None,
    ) -> None:
        self.source = source
        self.signals, self.fold, self.recipe, self.cache = signals, fold, recipe, cache
        self.trials = [signals.trials[i] for i in fold.train_val]
        self.filters = design_filters(recipe, signals.layout.raw_sfreq)
        self.cleanings = clean_training(signals, self.trials, recipe, cache)
        self.spatial, self.notes = deployed(self.cleanings)
        self.shape = model_shape(signals, self.spatial.channels, recipe, window)
        self.gap = round(window.gap_ms * self.filters.sfreq / 1000)

    @cached_property
    def _digests(self) -> tuple[str, ...]:
        own = tuple(digest for trial in self.trials for digest in trial_digests(trial))
        return own + (self.source.trained_on if self.source else ())

    def all_cleanings(self) -> Cleanings:
        """Those of the test trials too."""
        test, unlabelled = (
            [self.signals.trials[i] for i in part]
            for part in (self.fold.test, self.fold.unlabelled)
        )
        found = clean_test(self.signals, test, unlabelled, self.cleanings, self.recipe, self.cache)
        return self.cleanings | found

    def test_cleanings(self) -> Cleanings:
        """The stored decoder's cleaning, but a person's own if they are aligned or new to it."""
        own, known = self.all_cleanings(), set(self.cleanings.values())
        stored = Cleaning(self.spatial, tuple(self.trials), ())
        is_shared = self.recipe.align == "none"
        return {trial: stored if is_shared and c in known else c for trial, c in own.items()}

    def train_val(self, model: Model) -> Windows:
        reach, sfreq = model.n_times + self.gap, self.filters.sfreq
        apart = [apart_from_test(t, self.signals, self.fold, reach, sfreq) for t in self.trials]
        trials = [
            trial
            if kept.all()
            else replace(trial, targets=np.where(kept[:, None], trial.targets, np.nan))
            for trial, kept in zip(self.trials, apart, strict=True)
        ]
        usable = self.fold.train_val[[np.isfinite(trial.targets).any() for trial in trials]]
        if np.isin(self.fold.train, usable).sum() < 2 or not np.isin(self.fold.val, usable).any():
            raise PremovError(
                "With include_rest, nearly every training sample lies too close to a test trial. "
                "Set split.shuffle=false, or choose a shorter window."
            )
        return self._windows(model, trials, [self.cleanings[t].affine for t in self.trials])

    def divide(self, train_val: Windows) -> tuple[Windows, Windows]:
        """The training and the validation windows."""
        train, val = (self.fold.train_val.searchsorted(p) for p in (self.fold.train, self.fold.val))
        return train_val.subset(train), train_val.subset(val)

    def test(self, model: Model) -> Windows:
        trials = [self.signals.trials[i] for i in self.fold.test]
        cleanings = self.test_cleanings()
        return self._windows(model, trials, [cleanings[trial].affine for trial in trials])

    def decoder(
        self, model: Model, options: dict[str, Any], settings: Settings
    ) -> tuple[Decoder, list[Note]]:
        """``options`` are the ``model`` settings, from which a checkpoint builds it again.

        The notes say what a device's decoder chose, and what it could not learn.
        """
        layout, scaling = self.signals.layout, self._scaling(model)
        kept = (*TRAINED_WITH, "device") if settings.device.enabled else TRAINED_WITH
        pipeline = Pipeline(
            channels=layout.eeg + layout.eog,
            units=layout.units,
            simulated=self.signals.simulated or bool(self.source and self.source.simulated),
            filters=self.filters,
            spatial=self.spatial,
            options=options,
            model=model,
            gain=scaling.gain,
            origin=scaling.origin,
            gap=self.gap,
            trained_with={key: plain(getattr(settings, key)) for key in kept},
            trained_on=self._digests,
            eeg_range=None if model.classifier else self._eeg_range(),
            rest_tested=self.signals.include_rest
            and _has_rest(self.trials, layout, self.filters.sfreq),
        )
        if not settings.device.enabled:
            return Decoder(pipeline), []
        parts, notes = for_device(
            Decoder(pipeline), self.signals, self.fold, self.cleanings, settings.device
        )
        return Decoder(parts), notes

    def with_own_cleaning(self, parts: Pipeline) -> Pipeline:
        """Another decoder's model, behind this fold's channels, filters and cleaning."""
        layout = self.signals.layout
        return replace(
            parts,
            model=parts.model.calibrated(self.train_val(parts.model)),
            channels=layout.eeg + layout.eog,
            filters=self.filters,
            spatial=self.spatial,
            eeg_range=self._eeg_range(),
        )

    def _eeg_range(self) -> EegRange | None:
        """None if no trial is long enough to show it."""
        each = np.array([trial.extremes for trial in self.trials])
        jump, _, amplitude, drift = np.nan_to_num(np.fmax.reduce(each))
        activity = np.fmin.reduce(each[:, 1])
        return None if np.isnan(activity).all() else EegRange(jump, activity, amplitude, drift)

    def _windows(
        self, model: Model, trials: Sequence[PreparedTrial], affines: Sequence[Affine]
    ) -> Windows:
        scaling = self._scaling(model)
        targets = [scaling(trial.targets) for trial in trials]
        return make_windows(trials, targets, affines, model.n_times, model.lookahead - self.gap)

    def _scaling(self, model: Model) -> TargetScaling:
        """A constant target has no gain, so it is decoded as that constant."""
        if self.source is not None and self.source.gain.all():
            return TargetScaling(self.source.gain, self.source.origin)
        units = self.signals.layout.units
        if model.in_centimetres:
            per_cm = [{"mm": 10, "m": 0.01}.get(unit.partition("/")[0], 1) for unit in units]
            return TargetScaling(np.array(per_cm, float), np.zeros(len(units)))
        y = np.concatenate([trial.targets for trial in self.trials])
        y = np.ascontiguousarray(y[np.isfinite(y[:, 0])].T)
        extent = np.ptp(y, axis=1)
        constant = extent <= 1e-9 * np.abs(y).max(axis=1)
        if self.recipe.target_scaling == "minmax":
            return TargetScaling(np.where(constant, 0, extent), y.min(axis=1))
        return TargetScaling(np.where(constant, 0, y.std(axis=1)), y.mean(axis=1))


def _has_rest(trials: Sequence[PreparedTrial], layout: Layout, sfreq: float) -> bool:
    return any(
        resting.any()
        for resting in find_rest(
            [t.targets for t in trials], [t.own_rows for t in trials], layout.units, sfreq
        ).resting
    )


def model_shape(
    signals: Signals, channels: tuple[str, ...], recipe: Recipe, window: Window
) -> Shape:
    sfreq, first = design_filters(recipe, signals.layout.raw_sfreq).sfreq, signals.trials[0]
    if signals.classes:
        if window.gap_ms:
            raise PremovError("window.gap_ms does not apply to a classifier. Use classify.epoch_s.")
        return Shape(channels, first.stop - first.start, signals.layout.targets, sfreq)
    shortest_ms = 1000 / sfreq
    if 0 < window.gap_ms <= shortest_ms / 2:
        raise PremovError(
            f"window.gap_ms={window.gap_ms:g} rounds to 0. Set {shortest_ms:g} or more."
        )
    longest = max(trial.recording.band.shape[1] for trial in signals.trials)
    if window.n_times(sfreq) + window.gap_ms * sfreq / 1000 > longest:
        gap = f" with window.gap_ms={window.gap_ms:g}" if window.gap_ms else ""
        raise PremovError(
            f"window.lag_ms={window.lag_ms:g}{gap} is longer than every recording of subject "
            f"{first.recording.subject} ({longest / sfreq:g} s at most). Choose a shorter window."
        )
    return Shape(channels, window.n_times(sfreq), signals.layout.targets, sfreq)


def make_windows(
    trials: Sequence[PreparedTrial],
    targets: Sequence[np.ndarray],
    affines: Sequence[Affine],
    n_times: int,
    lookahead: int = 0,
) -> Windows:
    """Each window ends ``lookahead`` samples after the one that it predicts."""

    def signal(trial: PreparedTrial, spatial: Affine) -> np.ndarray:
        stop = trial.stop + lookahead
        return spatial(stretch(trial.recording.band, stop - len(trial.targets) - n_times + 1, stop))

    windows = Windows.stack(map(signal, trials, affines), targets, n_times)
    subjects, sessions = np.array([(t.recording.subject, t.recording.run) for t in trials]).T
    return replace(windows, subjects=subjects, sessions=sessions)
