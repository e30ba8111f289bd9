"""All the folds of one subject, or of a pool of subjects: fit, decode, score and audit."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from premov.deploy.decoder import Decoder
from premov.evaluation.chance import chance_limits
from premov.evaluation.decoding import decode_trials, movement
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.linear_controls import control_scores
from premov.evaluation.time_course import CourseFold, time_course
from premov.models.csp_lda import CspLda
from premov.notes import Note
from premov.preprocessing.signals import Signals
from premov.runs.fitting import Fit
from premov.runs.result_tables import ResultTables, scores
from premov.settings import Settings
from premov.training.splits import Fold, block_folds
from premov.training.tasks import DecodingTask

_UNCLEANED = {"preprocess.ica": "none", "preprocess.eog_regression": False}


Fitter = Callable[[DecodingTask, Fold, Mapping[str, Any]], Fit]
"""Fits a fold, with these changes to its settings."""


def cross_validate(
    task: DecodingTask, settings: Settings, fit: Fitter, tables: ResultTables
) -> Decoder:
    """Add the task's rows to ``tables``, and return the decoder of its last fold."""
    signals, trials = task.signals, task.signals.trials
    decoded, controls, course = defaultdict(list), defaultdict(list), defaultdict(list)
    for fold in task.folds:
        fitted = fit(task, fold, {})
        decoder, parts = fitted.decoder, fitted.decoder.parts
        subject = trials[fold.test[0]].recording.subject if len(fold.test) else task.subject
        tables.add_fit(subject, fold.name, fitted)
        if not len(fold.test):
            continue
        learned_from = tuple(movement(signals, i) for i in fold.train_val)
        cleanings, test = fitted.windows.all_cleanings(), _test(fitted)
        decoded[subject].append(DecodedFold(fold.name, learned_from, fitted.val, test))
        tables.add_fold(subject, decoded[subject][-1], signals)
        if settings.score_uncleaned:
            uncleaned = scores(_test(fit(task, fold, _UNCLEANED)), signals)
            tables.add_control(subject, fold.name, uncleaned, "uncleaned")
        if settings.audit and not signals.classes:
            n_times = parts.model.shape.n_times
            controls[subject].append(control_scores(signals, fold, cleanings, n_times, parts.gap))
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


def _test(fitted: Fit) -> tuple[Decoded, ...]:
    windows = fitted.windows
    return decode_trials(
        fitted.decoder, windows.signals, windows.fold.test, windows.all_cleanings()
    )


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
        tested = [trial for fold in folds for trial in _test(fit(task, fold, {}))]
        tables.add_control(task.subject, "blocks", scores(tested, task.signals), "by_block")
    else:
        reason = "skipped: it needs every class in several blocks or runs"
        tables.add_notes(task.subject, "", [Note("warning", "The split by block", reason)])
