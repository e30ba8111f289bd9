"""The long tables of a run folder, gathered fold by fold."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from premov.evaluation.audit.cautions import find_cautions
from premov.evaluation.audit.controls import ControlFold, controls
from premov.evaluation.audit.verdicts import audit
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.metrics import classification_scores, is_constant, regression_scores
from premov.evaluation.probe import Tested
from premov.evaluation.rest_scores import detection_events, rest_in, rest_scores
from premov.models.base import FitReport
from premov.notes import Note
from premov.preprocessing.signals import Signals
from premov.preprocessing.timeline import used_timeline
from premov.storage.files import write_table
from premov.storage.run_folder import MOST_DRAWN

KEYS = ("subject", "recording", "trial", "fold", "time_s")
"""The columns of predictions.csv that come before the targets."""
FLAGS = ("in_trial", "at_rest", "valid", "moving")
"""Those that follow them, with ``include_rest`` or a device's decoder."""
_MAIN = ("r", "accuracy", "balanced_accuracy")
Scores = dict[str, dict[str, float]]


def scores(trials: Sequence[Decoded], signals: Signals) -> Scores:
    """Each metric by target. A classifier's one target is its problem."""
    if signals.classes:
        return {signals.problem: classification_scores(trials)}
    found = {name: regression_scores(trials, i) for i, name in enumerate(signals.layout.targets)}
    if signals.include_rest:
        rest = rest_in(trials, signals.layout.units)
        for i, own in enumerate(found.values()):
            own |= rest_scores(trials, rest, i)
    return found


def drawn_subjects(signals: Signals) -> list[str]:
    return list(dict.fromkeys(trial.recording.subject for trial in signals.trials))[:MOST_DRAWN]


class ResultTables:
    def __init__(self, dataset: str, model: str, simulated: bool) -> None:
        marked = simulated and dataset != "simulated"
        self.dataset, self.model = f"simulated_{dataset}" if marked else dataset, model
        self.parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self.timelines: dict[str, pd.DataFrame] = {}
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)

    def add(self, name: str, table: pd.DataFrame, **first: str) -> None:
        """More rows for ``<name>.csv``, after constant ``first`` columns."""
        if len(table):
            self.parts[name].append(table.assign(**first)[[*first, *table.columns]])

    def add_notes(self, subject: str, fold: str, notes: Iterable[Note]) -> None:
        self.rows["notes"] += [{"subject": subject, "fold": fold, **vars(note)} for note in notes]

    def add_fit(self, subject: str, fold: str, fit: FitReport) -> None:
        self.add_notes(subject, fold, fit.notes)
        first = {"subject": subject, "fold": fold}
        self.rows["curves"] += [
            first | {"epoch": epoch, "train_loss": train_loss, "val_loss": val_loss}
            for epoch, (train_loss, val_loss) in enumerate(fit.curve)
        ]
        self.rows["selected"] += [
            first | {"target": target, "feature": feature}
            for target, features in fit.selected.items()
            for feature in features
        ]

    def add_scores(self, subject: str, fold: str, split: str, found: Scores) -> None:
        first = {"dataset": self.dataset, "subject": subject, "model": self.model, "fold": fold}
        self.rows["results"] += [
            first | {"split": split, "target": target, "metric": metric, "value": value}
            for target, metrics in found.items()
            for metric, value in metrics.items()
        ]

    def add_control(self, subject: str, fold: str, found: Scores, suffix: str) -> None:
        """The main test scores of a fit made another way, as metrics like ``r_uncleaned``."""
        renamed = {
            target: {f"{name}_{suffix}": value for name, value in metrics.items() if name in _MAIN}
            for target, metrics in found.items()
        }
        self.add_scores(subject, fold, "test", renamed)

    def add_fold(self, subject: str, fold: DecodedFold, signals: Signals) -> None:
        for split, trials in (("val", fold.val), ("test", fold.test)):
            if trials:
                self.add_scores(subject, fold.name, split, scores(trials, signals))
        self.add("predictions", _predictions(fold, signals), subject=subject)
        if fold.test[0].moving is not None:
            events = detection_events(fold.test, rest_in(fold.test, signals.layout.units))
            self.add("events", events, subject=subject, fold=fold.name)
        if not signals.classes:
            self.add_notes(subject, fold.name, _why_undefined(fold, signals.layout.targets))

    def add_audit(
        self,
        subject: str,
        folds: Sequence[DecodedFold],
        signals: Signals,
        tests: Sequence[Tested],
        control_folds: Sequence[ControlFold],
        lookahead_s: float,
        seed: int,
    ) -> None:
        layout, folds = signals.layout, [fold.without_rest() for fold in folds]
        verdicts, nulls = audit(
            folds, layout.targets, layout.units, has_trials=signals.has_trials, seed=seed
        )
        before_r = verdicts.columns.get_loc("r")
        verdicts.insert(before_r, "lookahead_ms", round(1000 * lookahead_s, 3))
        verdicts = verdicts.join(controls(signals, tests, control_folds))
        verdicts["cautions"] = find_cautions(verdicts)
        self.add("audit", verdicts, subject=subject)
        self.add("nulls", nulls, subject=subject)

    def add_timelines(self, signals: Signals, sfreq: float) -> None:
        """For the report. Of a subject's several classifiers, the last one's epochs are shown."""
        for subject in drawn_subjects(signals):
            self.timelines[subject] = used_timeline(signals, subject, sfreq)

    def pool_balanced(self, subject: str, folds: Sequence[DecodedFold], signals: Signals) -> None:
        """A fold that lacks a class has no balanced accuracy, so all the folds are pooled."""
        counts = np.array([np.sum([trial.true[0] for trial in fold.test], 0) for fold in folds])
        if counts.all():
            return
        target, metric = signals.problem, "balanced_accuracy"
        replaced = {"subject": subject, "split": "test", "target": target, "metric": metric}.items()
        self.rows["results"] = [row for row in self.rows["results"] if not replaced <= row.items()]
        value = classification_scores([trial for fold in folds for trial in fold.test])[metric]
        if untested := [
            name for name, n in zip(signals.classes, counts.sum(0), strict=True) if not n
        ]:
            reason = "no test trial has this class; use split=kfold or split.shuffle=true"
            self.add_notes(subject, "", [Note("warning", name, reason) for name in untested])
        self.add_scores(
            subject, "pooled", "test", {target: {metric: np.nan if untested else value}}
        )

    def write(self, folder: Path) -> None:
        for subject, timeline in self.timelines.items():
            self.add("timeline", timeline.astype({"low": "f4", "high": "f4"}), subject=subject)
        for name, rows in self.rows.items():
            self.add(name, pd.DataFrame(rows))
        for name, parts in self.parts.items():
            write_table(folder / f"{name}.csv", pd.concat(parts, ignore_index=True))


def _predictions(fold: DecodedFold, signals: Signals) -> pd.DataFrame:
    lengths = [len(trial.time_s) for trial in fold.test]
    true = np.concatenate([trial.true for trial in fold.test])
    predicted = np.concatenate([trial.predicted for trial in fold.test]).astype(np.float32)
    columns: dict[str, object] = {
        "recording": np.repeat([trial.recording for trial in fold.test], lengths),
        "trial": np.repeat([trial.trial for trial in fold.test], lengths),
        "fold": fold.name,
        "time_s": np.concatenate([trial.time_s for trial in fold.test]).round(6),
    }
    if classes := signals.classes:
        columns["problem"] = signals.problem
        columns["label"] = np.take(classes, true.argmax(1))
        columns["label_pred"] = np.take(classes, predicted.argmax(1))
        columns |= {f"p_{name}": predicted[:, i] for i, name in enumerate(classes)}
    else:
        for i, name in enumerate(signals.layout.targets):
            columns |= {name: true[:, i].astype(np.float32), f"{name}_pred": predicted[:, i]}
    if spreads := [trial.spread for trial in fold.test if trial.spread is not None]:
        names = [f"p_{name}" for name in classes] or signals.layout.targets
        spread = np.concatenate(spreads).astype(np.float32)
        columns |= {f"{name}_spread": spread[:, i] for i, name in enumerate(names)}
    if signals.include_rest:
        rows = [np.arange(len(trial.time_s)) for trial in fold.test]
        inside = [np.isin(own, own[t.in_trial]) for own, t in zip(rows, fold.test, strict=True)]
        columns["in_trial"] = np.concatenate(inside)
        columns["at_rest"] = np.concatenate(rest_in(fold.test, signals.layout.units).resting)
    for flag in ("valid", "moving") if fold.test[0].moving is not None else ():
        columns[flag] = np.concatenate([getattr(trial, flag) for trial in fold.test])
    return pd.DataFrame(columns)[np.isfinite(true[:, 0])]


def _why_undefined(fold: DecodedFold, targets: Sequence[str]) -> Iterable[Note]:
    true = np.concatenate([trial.true for trial in fold.test])
    predicted = np.concatenate([trial.predicted for trial in fold.test])
    known = np.isfinite(true[:, 0])
    for i, name in enumerate(targets):
        if is_constant(true[known, i]):
            yield Note("warning", name, "the target is constant in the test trials, so r is NaN")
        elif is_constant(predicted[known, i]):
            yield Note("warning", name, "the decoder's output is constant, so r is NaN")
