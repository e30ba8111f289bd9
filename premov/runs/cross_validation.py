"""All the folds of one subject, or of a pool of subjects: fit, decode, score and audit."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from premov.deploy.decoder import Decoder
from premov.evaluation.alignment import mean_trial
from premov.evaluation.audit import audit
from premov.evaluation.cautions import find_cautions
from premov.evaluation.chance import chance_limits
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.linear_controls import COLUMNS, control_scores
from premov.evaluation.time_course import CourseFold, time_course
from premov.models.csp_lda import CspLda
from premov.notes import Note
from premov.preprocessing.cleaning import Cleanings, clean_test
from premov.preprocessing.signals import Signals
from premov.runs.fitting import Fit, decode_all, movement
from premov.runs.result_tables import ResultTables, problem_name, scores
from premov.settings import Settings
from premov.training.splits import Fold, block_folds

_UNCLEANED = {"preprocess.ica": "none", "preprocess.eog_regression": False}


@dataclass(frozen=True, eq=False)
class DecodingTask:
    """What one deployable decoder comes from. ``subject`` is "all" for a pool of subjects."""

    subject: str
    signals: Signals
    folds: Sequence[Fold]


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
        cleanings = _cleanings(fitted, task, fold, settings.cache)
        test = decode_all(decoder, signals, fold.test, cleanings)
        decoded[subject].append(DecodedFold(fold.name, learned_from, fitted.val, test))
        tables.add_fold(subject, decoded[subject][-1], signals)
        if settings.score_uncleaned:
            uncleaned = scores(
                _test(fit(task, fold, _UNCLEANED), task, fold, settings.cache), signals
            )
            tables.add_control(subject, fold.name, uncleaned, "uncleaned")
        if settings.audit and not signals.classes:
            n_times = parts.model.shape.n_times
            controls[subject].append(control_scores(signals, fold, cleanings, n_times))
        if isinstance(parts.model, CspLda) and len(signals.classes) == 2:
            course[subject].append(CourseFold(fold, cleanings, parts.model))

    for name, pattern in fitted.solution.patterns.items():
        table = pd.DataFrame({"channel": parts.spatial.channels, "value": pattern})
        target = f"{problem_name(signals.classes)}: {name}" if signals.classes else name
        tables.add("patterns", table, subject=task.subject, target=target)
    for subject, folds in controls.items():
        verdicts, nulls = audit(
            decoded[subject],
            signals.layout.targets,
            signals.layout.units,
            has_trials=signals.has_trials,
            seed=settings.seed,
        )
        verdicts.insert(6, "lookahead_ms", round(1000 * decoder.lookahead_s, 3))
        verdicts[list(COLUMNS)] = mean_trial(np.array(folds)).T
        verdicts["cautions"] = find_cautions(verdicts)
        tables.add("audit", verdicts, subject=subject)
        tables.add("nulls", nulls, subject=subject)
    if signals.classes:
        for subject, tested in decoded.items():
            tables.pool_balanced(subject, tested, signals)
            _against_chance(subject, signals, tested, course[subject], settings, tables)
        if settings.classify.block_folds and task.subject in decoded:
            _by_block(task, settings, fit, tables)
    return decoder


def _cleanings(fitted: Fit, task: DecodingTask, fold: Fold, cache: bool) -> Cleanings:
    """Those of all the fold's trials, the test trials included."""
    test = [task.signals.trials[i] for i in fold.test]
    return fitted.cleanings | clean_test(task.signals, test, fitted.cleanings, fitted.recipe, cache)


def _test(fitted: Fit, task: DecodingTask, fold: Fold, cache: bool) -> tuple[Decoded, ...]:
    cleanings = _cleanings(fitted, task, fold, cache)
    return decode_all(fitted.decoder, task.signals, fold.test, cleanings)


def _against_chance(
    subject: str,
    signals: Signals,
    tested: Sequence[DecodedFold],
    course: Sequence[CourseFold],
    settings: Settings,
    tables: ResultTables,
) -> None:
    row, target = chance_limits([t for f in tested for t in f.test]), problem_name(signals.classes)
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
        tested = [
            trial
            for fold in folds
            for trial in _test(fit(task, fold, {}), task, fold, settings.cache)
        ]
        tables.add_control(task.subject, "blocks", scores(tested, task.signals), "by_block")
    else:
        reason = "skipped: it needs every class in several blocks or runs"
        tables.add_notes(task.subject, "", [Note("warning", "The split by block", reason)])
