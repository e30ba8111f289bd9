"""All the folds of one subject, or of a pool of subjects: fit, decode, score and audit."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from premov.config.settings import Settings
from premov.deploy.assembly import recalibrated
from premov.deploy.decoder import Pipeline, decoder_of
from premov.evaluation.audit.controls import ControlFold
from premov.evaluation.chance import chance_limits
from premov.evaluation.decoding import movement
from premov.evaluation.folds import DecodedFold
from premov.evaluation.importance import channel_importance
from premov.evaluation.probe import Tested
from premov.evaluation.time_course import CourseFold, time_course
from premov.folds.splits import Fold, block_folds
from premov.folds.tasks import DecodingTask
from premov.notes import Note
from premov.preprocessing.cleaning import Cleanings
from premov.preprocessing.signals import Signals
from premov.runs.fine_tuning import with_source, without_source
from premov.runs.fitting import Fit, fit_fold
from premov.runs.lifecycle import scratch_folder
from premov.runs.result_tables import ResultTables, drawn_subjects, scores
from premov.training.accelerators import accelerated
from premov.training.tracking import Tracker

_MAP_S = 60  # of test EEG, which is decoded again for each channel of a network's scalp map
_UNCLEANED = {"preprocess.ica": "none", "preprocess.eog_regression": False}


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits a run's folds. A search has ``chosen`` some keys anew, by task and fold.

    To adapt, each task's fits start from its decoder among the ``sources``.
    """

    settings: Settings
    tracker: Tracker
    chosen: Mapping[Fold, Mapping[str, Any]] = field(default_factory=dict)
    sources: Mapping[DecodingTask, Pipeline] = field(default_factory=dict)

    def fit(
        self,
        task: DecodingTask,
        fold: Fold,
        changes: Mapping[str, Any] | None = None,
        score_val: bool = False,
    ) -> Fit:
        changes = {**self.chosen.get(fold, {}), **(changes or {})}
        if source := self.sources.get(task):
            trials = [task.signals.trials[i] for i in fold.train_val]
            changes |= with_source(self.settings, source.model, trials)
        return fit_fold(
            task.signals,
            fold,
            self.settings.replace(changes) if changes else self.settings,
            scratch_folder(self.tracker.run),
            partial(self.tracker.fold_logger, task.subject, fold.name),
            partial(self.tracker.log_epoch, task.subject, fold.name),
            source,
            score_val,
        )


@dataclass(frozen=True, eq=False)
class _SubjectFold:
    """One subject's part of a fold."""

    fit: Fit
    fold: Fold
    decoded: DecodedFold

    def cleanings(self) -> Cleanings:
        trials = self.fit.windows.signals.trials
        subjects = {trials[i].recording.subject for i in (*self.fold.train_val, *self.fold.test)}
        return {s: own for s, own in self.fit.windows.all_cleanings.items() if s in subjects}

    def tested(self, subject: str) -> Tested:
        decoder = accelerated(self.fit.decoder, self.fit.windows.settings.trainer)
        return Tested(decoder, self.fit.windows.scoring_affines[subject], self.fold.test)


def fit_folds(task: DecodingTask, fitter: Fitter) -> list[Fit]:
    """Fit each of the task's folds. The last fit holds the decoder to store."""
    return [fitter.fit(task, fold, score_val=bool(len(fold.test))) for fold in task.folds]


def score_folds(
    task: DecodingTask, fits: Sequence[Fit], fitter: Fitter, tables: ResultTables
) -> None:
    """Test and audit the ``fits`` of the task's folds, and add their rows to ``tables``."""
    signals, tested = task.signals, defaultdict(list)
    for whole, fit in zip(task.folds, fits, strict=True):
        parts = _by_subject(whole, signals)
        tables.add_fit(
            next(iter(parts)) if len(parts) == 1 else task.subject, whole.name, fit.report
        )
        rivals = dict(_rivals(task, fit, fitter)) if parts else {}
        for subject, fold in parts.items():
            learned_from = tuple(movement(signals, i) for i in fold.train_val)
            val = tuple(trial for trial in fit.val if trial.position in fold.train_val)
            decoded = DecodedFold(fold.name, learned_from, val, fit.decode(fold.test))
            tested[subject].append(_SubjectFold(fit, fold, decoded))
            tables.add_fold(subject, decoded, signals)
            for name, rival in rivals.items():
                found = scores(rival.decode(fold.test), signals)
                tables.add_control(subject, fold.name, found, name)

    for name, pattern in fits[-1].report.patterns.items():
        table = pd.DataFrame({"channel": fits[-1].windows.shape.channels, "value": pattern})
        target = f"{signals.problem}: {name}" if signals.classes else name
        tables.add("patterns", table, subject=task.subject, target=target)
    for subject, folds in tested.items():
        judge = _against_chance if signals.classes else _audit
        judge(task, subject, folds, fitter, tables)


def _by_subject(fold: Fold, signals: Signals) -> dict[str, Fold]:
    """Return each tested subject's part of the fold. One who was left out has all of it.

    A part always has training trials. Under ``split.val_subjects`` it has no validation trials.
    """
    subjects, parts = np.array([trial.recording.subject for trial in signals.trials], object), {}
    for subject in dict.fromkeys(subjects[fold.test]):
        train, val, test = (p[subjects[p] == subject] for p in (fold.train, fold.val, fold.test))
        if not len(train):  # the whole person was held out for validation
            train, val = val, train
        parts[subject] = Fold(fold.name, train, val, test) if len(train) else fold
    return parts


def _rivals(task: DecodingTask, fit: Fit, fitter: Fitter) -> Iterator[tuple[str, Fit]]:
    """What the fit is compared with, each with the ending of its metric's name."""

    def alone(parts: Pipeline) -> Fit:
        return replace(fit, decoder=decoder_of(replace(parts, limits=None, detection=None)))

    if fitter.settings.score_uncleaned:
        yield "uncleaned", fitter.fit(task, fit.windows.fold, _UNCLEANED)
    for name, model in fit.report.variants.items():
        yield name, alone(replace(fit.decoder.parts, model=model))
    if source := fitter.sources.get(task):
        control = without_source(fitter.settings)
        yield "without_source", replace(fitter, sources={}).fit(task, fit.windows.fold, control)
        yield "source_alone", alone(recalibrated(source, fit.windows))


def _audit(
    task: DecodingTask,
    subject: str,
    folds: list[_SubjectFold],
    fitter: Fitter,
    tables: ResultTables,
) -> None:
    signals, settings, last = task.signals, fitter.settings, folds[-1].fit
    tests = [f.tested(subject) for f in folds]
    if settings.audit:
        decoded, lookahead_s = [f.decoded for f in folds], last.decoder.lookahead_s
        fitted = [ControlFold(f.fold, f.cleanings(), t) for f, t in zip(folds, tests, strict=True)]
        tables.add_audit(subject, decoded, signals, tests, fitted, lookahead_s, settings.seed)
    if settings.report and not last.report.patterns and subject in drawn_subjects(signals):
        tables.add("importance", channel_importance(signals, tests, _MAP_S), subject=subject)


def _against_chance(
    task: DecodingTask,
    subject: str,
    folds: list[_SubjectFold],
    fitter: Fitter,
    tables: ResultTables,
) -> None:
    signals, settings = task.signals, fitter.settings
    tables.pool_balanced(subject, [f.decoded for f in folds], signals)
    row = chance_limits([trial for f in folds for trial in f.decoded.test])
    if settings.classify.course_s:
        each = [CourseFold(f.fold, f.cleanings(), c) for f in folds if (c := f.fit.report.course)]
        if each and len(signals.classes) == 2:
            table, peak = time_course(signals, folds[0].fit.windows.shape, each, settings)
            tables.add("course", table, subject=subject, target=signals.problem)
            row |= peak
        else:
            reason = "skipped: it needs model=csp_lda and two classes"
            tables.add_notes(subject, "", [Note("warning", "The accuracy over time", reason)])
    tables.add("chance", pd.DataFrame([row]), subject=subject, target=signals.problem)

    if not settings.classify.block_folds or subject != task.subject:
        return
    # One score over all the folds, since a fold of whole blocks may lack a class.
    if blocks := block_folds(signals.trials, settings.split, settings.classify.block_folds):
        decoded = [trial for fold in blocks for trial in fitter.fit(task, fold).decode(fold.test)]
        tables.add_control(subject, "blocks", scores(decoded, signals), "by_block")
    else:
        reason = "skipped: it needs every class in several blocks or runs"
        tables.add_notes(subject, "", [Note("warning", "The split by block", reason)])
