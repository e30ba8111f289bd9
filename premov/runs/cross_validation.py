"""All the folds of one subject, or of a pool of subjects: fit, decode, score and audit."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from premov.deploy.decoder import Decoder, Pipeline
from premov.evaluation.chance import chance_limits
from premov.evaluation.decoding import decode_trials, movement
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.linear_controls import control_scores
from premov.evaluation.time_course import CourseFold, time_course
from premov.models.base import Model
from premov.models.csp_lda import CspLda
from premov.notes import Note
from premov.preprocessing.signals import Signals
from premov.runs.fitting import Fit
from premov.runs.result_tables import ResultTables, scores
from premov.settings import Settings
from premov.training.splits import Fold, block_folds
from premov.training.tasks import DecodingTask

_UNCLEANED = {"preprocess.ica": "none", "preprocess.eog_regression": False}


Fitter = Callable[[DecodingTask, Fold, Mapping[str, Any], bool], Fit]
"""Fits a fold, with these changes to its settings, and with or without its validation scores."""


def cross_validate(
    task: DecodingTask, settings: Settings, fit: Fitter, tables: ResultTables
) -> Decoder:
    """Add the task's rows to ``tables``, and return the decoder of its last fold."""
    signals = task.signals
    decoded, controls, course = defaultdict(list), defaultdict(list), defaultdict(list)
    for whole in task.folds:
        each = _by_subject(whole, signals)
        fitted = fit(task, whole, {}, bool(each))
        decoder, parts = fitted.decoder, fitted.decoder.parts
        tables.add_fit(next(iter(each)) if len(each) == 1 else task.subject, whole.name, fitted)
        others = dict(_other_fits(task, fitted, settings, fit)) if each else {}
        for subject, fold in each.items():
            learned_from = tuple(movement(signals, i) for i in fold.train_val)
            val = tuple(trial for trial in fitted.val if trial.position in fold.val)
            decoded[subject].append(DecodedFold(fold.name, learned_from, val, _test(fitted, fold)))
            tables.add_fold(subject, decoded[subject][-1], signals)
            for name, other in others.items():
                tables.add_control(subject, fold.name, scores(_test(other, fold), signals), name)
            used = {signals.trials[i] for i in (*fold.train_val, *fold.test)}
            cleanings = {t: c for t, c in fitted.windows.all_cleanings().items() if t in used}
            if settings.audit and not signals.classes:
                n_times, gap = parts.model.shape.n_times, parts.gap
                controls[subject].append(control_scores(signals, fold, cleanings, n_times, gap))
            if isinstance(parts.model, CspLda) and len(signals.classes) == 2:
                course[subject].append(CourseFold(fold, cleanings, parts.model))

    for name, pattern in fitted.solution.patterns.items():
        table = pd.DataFrame({"channel": parts.spatial.channels, "value": pattern})
        target = f"{signals.problem}: {name}" if signals.classes else name
        tables.add("patterns", table, subject=task.subject, target=target)
    for subject, own in controls.items():
        tables.add_audit(
            subject, decoded[subject], own, signals, decoder.lookahead_s, settings.seed
        )
    if signals.classes:
        for subject, tested in decoded.items():
            tables.pool_balanced(subject, tested, signals)
            _against_chance(subject, signals, tested, course[subject], settings, tables)
        if settings.classify.block_folds and task.subject in decoded:
            _by_block(task, settings, fit, tables)
    return decoder


def _by_subject(fold: Fold, signals: Signals) -> dict[str, Fold]:
    """Each tested subject's part of the fold. One who was left out has all of it."""
    subjects, parts = np.array([trial.recording.subject for trial in signals.trials], object), {}
    for subject in dict.fromkeys(subjects[fold.test]):
        own = [part[subjects[part] == subject] for part in (fold.train, fold.val, fold.test)]
        parts[subject] = Fold(fold.name, *own) if len(own[0]) else fold
    return parts


def _other_fits(
    task: DecodingTask, fitted: Fit, settings: Settings, fit: Fitter
) -> Iterator[tuple[str, Fit]]:
    """What the fit is compared with, each with the ending of its metric's name."""
    fold, parts = fitted.windows.fold, fitted.decoder.parts

    def alone(model: Model, scaled_as: Pipeline = parts) -> Fit:
        own = replace(parts, model=model, gain=scaled_as.gain, origin=scaled_as.origin)
        return replace(fitted, decoder=Decoder(replace(own, limits=None, detection=None)))

    if settings.score_uncleaned:
        yield "uncleaned", fit(task, fold, _UNCLEANED, False)
    for name, branch in parts.model.branches().items():
        yield name, alone(branch)
    if task.source is not None:
        yield "without_source", fit(replace(task, source=None), fold, {}, False)
        model = task.source.model
        yield "source_alone", alone(model.calibrated(fitted.windows.train_val(model)), task.source)


def _test(fitted: Fit, fold: Fold) -> tuple[Decoded, ...]:
    windows = fitted.windows
    return decode_trials(fitted.decoder, windows.signals, fold.test, windows.test_cleanings())


def _against_chance(
    subject: str,
    signals: Signals,
    tested: Sequence[DecodedFold],
    course: Sequence[CourseFold],
    settings: Settings,
    tables: ResultTables,
) -> None:
    row, target = chance_limits([t for f in tested for t in f.test]), signals.problem
    if settings.classify.course_s and course:
        repeats = settings.split.repeats if settings.split.name == "kfold" else 1
        table, peak = time_course(signals, course, repeats, settings.classify, settings.seed)
        tables.add("course", table, subject=subject, target=target)
        row |= peak
    elif settings.classify.course_s:
        reason = "skipped: it needs model=csp_lda and two classes"
        tables.add_notes(subject, "", [Note("warning", "The accuracy over time", reason)])
    tables.add("chance", pd.DataFrame([row]), subject=subject, target=target)


def _by_block(task: DecodingTask, settings: Settings, fit: Fitter, tables: ResultTables) -> None:
    """One score over all the folds, since a fold of whole blocks may lack a class."""
    assert settings.classify.block_folds is not None
    if folds := block_folds(task.signals.trials, settings.split, settings.classify.block_folds):
        tested = [trial for fold in folds for trial in _test(fit(task, fold, {}, False), fold)]
        tables.add_control(task.subject, "blocks", scores(tested, task.signals), "by_block")
    else:
        reason = "skipped: it needs every class in several blocks or runs"
        tables.add_notes(task.subject, "", [Note("warning", "The split by block", reason)])
