"""Score and audit decoders on held-out trials, with a `Scorer` for regression or classes."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from premov.config.presets import configure
from premov.config.settings import Settings
from premov.deploy.assembly import recalibrated
from premov.deploy.decoder import Pipeline, decoder_of
from premov.deploy.pretrained import is_pretrained_only
from premov.errors import PremovError
from premov.evaluation.audit.cautions import find_cautions
from premov.evaluation.audit.controls import ControlFold, controls
from premov.evaluation.audit.verdicts import audit
from premov.evaluation.decoded import Decoded, DecodedFold
from premov.evaluation.decoding import movement
from premov.evaluation.importance import channel_importance
from premov.evaluation.metrics import (
    chance_limits,
    classification_scores,
    is_constant,
    regression_scores,
)
from premov.evaluation.probe import Tested
from premov.evaluation.replay import polarity_notes
from premov.evaluation.rest_scores import detection_events, rest_in, rest_scores
from premov.evaluation.time_course import CourseFold, time_course
from premov.folds.splits import Fold, block_folds, make_folds
from premov.folds.tasks import DecodingTask
from premov.notes import Code, Note
from premov.preprocessing.cleaning import Cleaning, Cleanings
from premov.preprocessing.signals import Signals
from premov.runs.fine_tuning import from_scratch_settings
from premov.runs.fitting import FoldResult
from premov.runs.stored_decoders import Replayed
from premov.runs.writer import ResultTables, RunWriter, Scores, plotted_subjects
from premov.training.accelerators import accelerated
from premov.training.fit_options import FitOptions

_IMPORTANCE_S = 60  # seconds of test EEG, decoded again per channel for a network's scalp map
_UNCLEANED = {"preprocess.ica": "none", "preprocess.eog_regression": False}


@dataclass(frozen=True, eq=False)
class SubjectFold:
    """One subject's part of a fold."""

    fit: FoldResult
    fold: Fold
    decoded: DecodedFold

    def cleanings(self) -> Cleanings:
        """Return the fitted preprocessing of each subject in this fold."""
        trials = self.fit.windows.signals.trials
        subjects = {trials[i].recording.subject for i in (*self.fold.train_val, *self.fold.test)}
        return {s: c for s, c in self.fit.windows.all_cleanings.items() if s in subjects}

    def tested(self, subject: str) -> Tested:
        decoder = accelerated(self.fit.decoder, self.fit.windows.settings.trainer)
        return Tested(decoder, self.fit.windows.scoring_affines[subject], self.fold.test)


def score_folds(
    task: DecodingTask,
    fits: Sequence[FoldResult],
    settings: Settings,
    writer: RunWriter,
    source: Pipeline | None,
    fit_control_model: Callable[[Signals, Fold, Settings, FitOptions, bool], FoldResult],
) -> None:
    """Test and audit the ``fits`` of a task's folds, beside the control models."""
    signals, tables = task.signals, writer.tables
    scorer, by_subject = scorer_for(signals, settings), defaultdict(list)
    signals_of = {fit.windows.fold: fit.windows.signals for fit in fits}  # tuned, they may differ

    def control(fold: Fold, settings: Settings, source: Pipeline | None) -> FoldResult:
        options = writer.fit_options(task, fold, source)
        signals = signals_of.get(fold, task.signals)
        return fit_control_model(signals, fold, settings, options, False)  # no validation scores

    for task_fold, fit in zip(task.folds, fits, strict=True):
        subject_folds = _split_by_subject(task_fold, signals)
        fitted_to = next(iter(subject_folds)) if len(subject_folds) == 1 else task.subject
        tables.add_fit(fitted_to, task_fold.name, fit.report)
        control_fits = dict(_controls(fit, settings, source, control)) if subject_folds else {}
        for subject, fold in subject_folds.items():
            train_movements = tuple(movement(signals, i) for i in fold.train_val)
            val = tuple(trial for trial in fit.val if trial.position in fold.train_val)
            decoded = DecodedFold(fold.name, train_movements, val, fit.decode(fold.test))
            by_subject[subject].append(SubjectFold(fit, fold, decoded))
            scorer.add_fold(tables, subject, decoded)
            for name, control_fit in control_fits.items():
                scores = scorer.scores(control_fit.decode(fold.test))
                tables.add_control(subject, fold.name, scores, name)

    for name, pattern in fits[-1].report.patterns.items():
        table = pd.DataFrame({"channel": fits[-1].windows.shape.channels, "value": pattern})
        tables.add("patterns", table, subject=task.subject, target=scorer.pattern_name(name))
    for subject, folds in by_subject.items():
        scorer.audit_fits(tables, subject, folds)
    if task.subject in by_subject:  # not for a pool of subjects
        scorer.add_block_control(tables, task.subject, lambda fold: control(fold, settings, source))
    if settings.report:
        tables.add_timelines(signals, fits[-1].decoder.output_sfreq)


def _split_by_subject(fold: Fold, signals: Signals) -> dict[str, Fold]:
    """Return each test subject's part of the fold. A left-out subject gets the whole fold.

    A part always has training trials. Under ``split.val_subjects`` it has no validation trials.
    """
    subjects = np.array([trial.recording.subject for trial in signals.trials], object)
    parts = {}
    for subject in dict.fromkeys(subjects[fold.test]):
        train, val, test = (
            index[subjects[index] == subject] for index in (fold.train, fold.val, fold.test)
        )
        if not len(train):  # the whole subject was held out for validation
            train, val = val, train
        parts[subject] = Fold(fold.name, train, val, test) if len(train) else fold
    return parts


def _controls(
    fit: FoldResult,
    settings: Settings,
    source: Pipeline | None,
    control: Callable[[Fold, Settings, Pipeline | None], FoldResult],
) -> Iterator[tuple[str, FoldResult]]:
    """Yield the control fits that are scored beside ``fit``, each with its metrics' suffix."""

    def without_device_stages(parts: Pipeline) -> FoldResult:
        return replace(fit, decoder=decoder_of(replace(parts, limits=None, detection=None)))

    fold = fit.windows.fold
    if settings.score_uncleaned:
        yield "uncleaned", control(fold, fit.windows.settings.replace(_UNCLEANED), source)
    for name, model in fit.report.variants.items():
        yield name, without_device_stages(replace(fit.decoder.parts, model=model))
    if source:
        yield "without_source", control(fold, from_scratch_settings(settings, source.model), None)
    if source and not is_pretrained_only(source):
        yield "source_alone", without_device_stages(recalibrated(source, fit.windows))


@dataclass(frozen=True, eq=False)
class Scorer(ABC):
    """Fills a run's tables from the decoded trials of one task."""

    signals: Signals
    settings: Settings

    @abstractmethod
    def scores(self, trials: Sequence[Decoded]) -> Scores: ...

    @abstractmethod
    def audit_fits(self, tables: ResultTables, subject: str, folds: Sequence[SubjectFold]) -> None:
        """Test one subject's cross-validated scores against chance and against confounds."""

    @abstractmethod
    def audit_stored(self, tables: ResultTables, replayed: Replayed) -> None:
        """Audit a stored decoder, for which all of these trials are held out."""

    @abstractmethod
    def _output_columns(
        self, true: np.ndarray, predicted: np.ndarray, spread: np.ndarray | None
    ) -> dict[str, Any]: ...

    def pattern_name(self, name: str) -> str:
        return name

    def stored_decoder_notes(self, replayed: Replayed) -> list[Note]:
        return []

    def add_block_control(  # noqa: B027 - only a classifier has one
        self, tables: ResultTables, subject: str, fit: Callable[[Fold], FoldResult]
    ) -> None:
        """Score the model again on folds of whole blocks."""

    def add_fold(self, tables: ResultTables, subject: str, fold: DecodedFold) -> None:
        """Add a fold's validation and test scores, and its test predictions."""
        for split, trials in (("val", fold.val), ("test", fold.test)):
            if trials:
                tables.add_scores(subject, fold.name, split, self.scores(trials))
        tables.add("predictions", self._predictions(fold), subject=subject)

    def _predictions(self, fold: DecodedFold) -> pd.DataFrame:
        """Return a fold's rows of ``predictions.csv``: the test samples that have a target."""
        trials, lengths = fold.test, [len(trial.time_s) for trial in fold.test]
        true = np.concatenate([trial.true for trial in trials])
        predicted = np.concatenate([trial.predicted for trial in trials]).astype(np.float32)
        spreads = [trial.spread for trial in trials if trial.spread is not None]  # of an ensemble
        spread = np.concatenate(spreads).astype(np.float32) if spreads else None
        columns: dict[str, Any] = {
            "recording": np.repeat([trial.recording for trial in trials], lengths),
            "trial": np.repeat([trial.trial for trial in trials], lengths),
            "fold": fold.name,
            "time_s": np.concatenate([trial.time_s for trial in trials]).round(6),
            **self._output_columns(true, predicted, spread),
        }
        if self.signals.include_rest:
            columns["in_trial"] = np.concatenate([_in_trial_mask(trial) for trial in trials])
            columns["at_rest"] = np.concatenate(rest_in(trials, self.signals.layout.units).resting)
        if trials[0].moving is not None:  # a device's decoder
            for flag in ("valid", "moving"):
                columns[flag] = np.concatenate([getattr(trial, flag) for trial in trials])
        return pd.DataFrame(columns)[np.isfinite(true[:, 0])]


def _in_trial_mask(trial: Decoded) -> np.ndarray:
    """Return a mask [samples] that is false in the rest around the trial."""
    mask = np.zeros(len(trial.time_s), bool)
    mask[trial.in_trial] = True
    return mask


def scorer_for(signals: Signals, settings: Settings) -> Scorer:
    if signals.classes:
        return ClassificationScorer(signals, settings)
    return RegressionScorer(signals, settings)


def _fit_controls(folds: Sequence[SubjectFold], subject: str) -> pd.DataFrame:
    """Score the audit's controls on folds that share their preprocessing."""
    control_folds = [ControlFold(f.fold, f.cleanings(), f.tested(subject)) for f in folds]
    return controls(folds[0].fit.windows.signals, [f.like for f in control_folds], control_folds)


def _mean_controls(weighted: Sequence[tuple[pd.DataFrame, int]]) -> pd.DataFrame:
    """Average tables of controls, each by its number of folds. A flag holds if it does in any."""
    if len(weighted) == 1:
        return weighted[0][0]
    rows = pd.concat([table for table, n_folds in weighted for _ in range(n_folds)])
    how = {name: "any" if rows[name].dtype == bool else "mean" for name in rows}
    return rows.groupby(level=0).agg(how)


class RegressionScorer(Scorer):
    def scores(self, trials: Sequence[Decoded]) -> Scores:
        layout = self.signals.layout
        scores = {name: regression_scores(trials, i) for i, name in enumerate(layout.targets)}
        if self.signals.include_rest:
            rest = rest_in(trials, layout.units)
            for i, metrics in enumerate(scores.values()):
                metrics |= rest_scores(trials, rest, i)
        return scores

    def add_fold(self, tables: ResultTables, subject: str, fold: DecodedFold) -> None:
        super().add_fold(tables, subject, fold)
        if fold.test[0].moving is not None:
            events = detection_events(fold.test, rest_in(fold.test, self.signals.layout.units))
            tables.add("events", events, subject=subject, fold=fold.name)
        tables.add_notes(subject, fold.name, self._undefined_r_notes(fold))

    def audit_fits(self, tables: ResultTables, subject: str, folds: Sequence[SubjectFold]) -> None:
        last_fit = folds[-1].fit
        by_recipe = defaultdict(list)  # a search may give each fold its own preprocessing
        for fold in folds:
            by_recipe[fold.fit.windows.settings.preprocess].append(fold)
        if self.settings.audit:
            scores = _mean_controls(
                [(_fit_controls(same, subject), len(same)) for same in by_recipe.values()]
            )
            decoded = [fold.decoded for fold in folds]
            self._add_audit(tables, subject, decoded, scores, last_fit.decoder.lookahead_s)
        is_plotted = self.settings.report and subject in plotted_subjects(self.signals)
        if is_plotted and not last_fit.report.patterns:
            tests = [f.tested(subject) for f in by_recipe[last_fit.windows.settings.preprocess]]
            importance = channel_importance(last_fit.windows.signals, tests, _IMPORTANCE_S)
            tables.add("importance", importance, subject=subject)

    def audit_stored(self, tables: ResultTables, replayed: Replayed) -> None:
        if not self.settings.audit:
            return
        # All trials are held out, so they form one fold. They also give the audit's templates.
        fold = DecodedFold("all", replayed.decoded, (), replayed.test_trials)
        tested, stored = replayed.tested(self.settings), replayed.stored
        tests = [tested] if stored.trained_with else []  # these controls need its filter settings
        scores = controls(self.signals, tests, self._two_fold_split(tested))
        self._add_audit(tables, replayed.subject, [fold], scores, stored.decoder.lookahead_s)

    def stored_decoder_notes(self, replayed: Replayed) -> list[Note]:
        if not replayed.stored.trained_with:
            return []
        return polarity_notes(self.signals, replayed.tested(self.settings))

    def _add_audit(
        self,
        tables: ResultTables,
        subject: str,
        folds: Sequence[DecodedFold],
        control_scores: pd.DataFrame,
        lookahead_s: float,
    ) -> None:
        signals, layout = self.signals, self.signals.layout
        verdicts, nulls = audit(
            [fold.without_rest() for fold in folds],
            layout.targets,
            layout.units,
            has_trials=signals.has_trials,
            seed=self.settings.seed,
        )
        verdicts.insert(verdicts.columns.get_loc("r"), "lookahead_ms", round(1000 * lookahead_s, 3))
        verdicts = verdicts.join(control_scores)
        verdicts["cautions"] = find_cautions(verdicts)
        tables.add("audit", verdicts, subject=subject)
        tables.add("nulls", nulls, subject=subject)

    def _two_fold_split(self, tested: Tested) -> list[ControlFold]:
        """Split the trials in halves, for the controls that fit a model of their own."""
        trials = self.signals.trials
        try:
            split = replace(configure().split, name="kfold", n_folds=2)
            folds = make_folds(trials, split, stratify=False)
        except PremovError:  # too few trials
            return []
        subject, control_folds = trials[0].recording.subject, []
        for fold in folds[:2]:
            cleaning = Cleaning(tested.affine, tuple(trials[i] for i in fold.train_val), ())
            control_folds.append(ControlFold(fold, {subject: cleaning}, tested))
        return control_folds

    def _output_columns(
        self, true: np.ndarray, predicted: np.ndarray, spread: np.ndarray | None
    ) -> dict[str, Any]:
        targets = self.signals.layout.targets
        columns: dict[str, Any] = {}
        for i, name in enumerate(targets):
            columns |= {name: true[:, i].astype(np.float32), f"{name}_pred": predicted[:, i]}
        if spread is not None:
            columns |= {f"{name}_spread": spread[:, i] for i, name in enumerate(targets)}
        return columns

    def _undefined_r_notes(self, fold: DecodedFold) -> Iterator[Note]:
        true = np.concatenate([trial.true for trial in fold.test])
        predicted = np.concatenate([trial.predicted for trial in fold.test])
        has_target = np.isfinite(true[:, 0])
        for i, name in enumerate(self.signals.layout.targets):
            if is_constant(true[has_target, i]):
                yield Code.CONSTANT_TARGET.note(target=name)
            elif is_constant(predicted[has_target, i]):
                yield Code.CONSTANT_OUTPUT.note(target=name)


class ClassificationScorer(Scorer):
    def scores(self, trials: Sequence[Decoded]) -> Scores:
        return {self.signals.problem: classification_scores(trials)}

    def pattern_name(self, name: str) -> str:
        return f"{self.signals.problem}: {name}"

    def audit_fits(self, tables: ResultTables, subject: str, folds: Sequence[SubjectFold]) -> None:
        signals, problem = self.signals, self.signals.problem
        self._pool_balanced_accuracy(tables, subject, [fold.decoded for fold in folds])
        chance = chance_limits([trial for fold in folds for trial in fold.decoded.test])
        if self.settings.classify.course_s:
            course_folds = [
                CourseFold(fold.fold, fold.cleanings(), fold.fit.report.course)
                for fold in folds
                if fold.fit.report.course
            ]
            if course_folds and len(signals.classes) == 2:
                shape = folds[0].fit.windows.shape
                course, peak = time_course(signals, shape, course_folds, self.settings)
                tables.add("course", course, subject=subject, target=problem)
                chance |= peak
            else:
                tables.add_notes(subject, "", [Code.TIME_COURSE_SKIPPED.note()])
        tables.add("chance", pd.DataFrame([chance]), subject=subject, target=problem)

    def audit_stored(self, tables: ResultTables, replayed: Replayed) -> None:
        self._pool_balanced_accuracy(tables, replayed.subject, replayed.folds)
        chance = pd.DataFrame([chance_limits(replayed.test_trials)])
        tables.add("chance", chance, subject=replayed.subject, target=self.signals.problem)

    def add_block_control(
        self, tables: ResultTables, subject: str, fit: Callable[[Fold], FoldResult]
    ) -> None:
        if not (n_folds := self.settings.classify.block_folds):
            return
        if folds := block_folds(self.signals.trials, self.settings.split, n_folds):
            # One score over all the folds, since a fold of whole blocks may lack a class.
            decoded = [trial for fold in folds for trial in fit(fold).decode(fold.test)]
            tables.add_control(subject, "blocks", self.scores(decoded), "by_block")
        else:
            tables.add_notes(subject, "", [Code.BLOCK_SPLIT_SKIPPED.note()])

    def _pool_balanced_accuracy(
        self, tables: ResultTables, subject: str, folds: Sequence[DecodedFold]
    ) -> None:
        """Pool all the folds if one lacks a class, and so has no balanced accuracy."""
        counts = np.array([np.sum([trial.true[0] for trial in fold.test], 0) for fold in folds])
        if counts.all():
            return
        problem, metric = self.signals.problem, "balanced_accuracy"
        tables.remove_scores(subject=subject, split="test", target=problem, metric=metric)
        value = classification_scores([trial for fold in folds for trial in fold.test])[metric]
        totals = zip(self.signals.classes, counts.sum(0), strict=True)
        if untested := [name for name, total in totals if not total]:
            tables.add_notes(subject, "", [Code.CLASS_UNTESTED.note(label=c) for c in untested])
            value = np.nan
        tables.add_scores(subject, "pooled", "test", {problem: {metric: value}})

    def _output_columns(
        self, true: np.ndarray, predicted: np.ndarray, spread: np.ndarray | None
    ) -> dict[str, Any]:
        classes = self.signals.classes
        columns = {
            "problem": self.signals.problem,
            "label": np.take(classes, true.argmax(1)),
            "label_pred": np.take(classes, predicted.argmax(1)),
            **{f"p_{name}": predicted[:, i] for i, name in enumerate(classes)},
        }
        if spread is not None:
            columns |= {f"p_{name}_spread": spread[:, i] for i, name in enumerate(classes)}
        return columns
