"""Run one trial of a search, and tabulate a study's trials."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.trial import TrialState

from premov.config.settings import Settings
from premov.errors import PremovError
from premov.evaluation.decoded import Decoded
from premov.folds.splits import Fold
from premov.folds.tasks import DecodingTask
from premov.limits import memory_errors
from premov.notes import Code, Note, listing
from premov.runs.lifecycle import scratch_folder
from premov.runs.scoring import scorer_for
from premov.runs.train import fit_fold
from premov.search.study import RunningTrial, SharedStudy
from premov.search.study_folds import OtherTargets, Preprocessed, StudyFolds
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import RunFolder
from premov.training.fit_options import FitOptions
from premov.training.tracking import Tracker, trial_tracking

log = logging.getLogger("premov")
_STOPPED_TRIAL_ERROR = "Its process was stopped, so a later trial has the same settings."


@dataclass(frozen=True, eq=False)
class Objective:
    """Scores a trial on the validation trials of a study's folds. No test trial is read."""

    folds: StudyFolds
    study: SharedStudy
    data: Preprocessed
    run: RunFolder
    config: Mapping[str, Any]

    def __call__(self, trial: RunningTrial) -> float:
        name, metric = self.folds.name, self.study.tuning.metric
        logger, values = self.data.settings.logger, self.study.space.changes(trial.params)
        with trial_tracking(logger, self.run, self.config, name, trial.number, values) as tracker:
            try:
                with memory_errors():
                    value = self._mean_score(trial, tracker)
            except optuna.TrialPruned:
                log.info("%s, trial %d: pruned", name, trial.number)
                raise
            except PremovError as error:  # these values do not work, but others may
                if isinstance(error, OtherTargets) or isinstance(error.__cause__, OSError):
                    raise
                trial.set_user_attr("error", str(error))
                log.warning("%s, trial %d failed: %s", name, trial.number, error)
                raise optuna.TrialPruned from error
            tracker.log_scores({f"val/{metric}": value})
        log.info("%s, trial %d: validation %s %.3f", name, trial.number, metric, value)
        return value

    def _mean_score(self, trial: RunningTrial, tracker: Tracker) -> float:
        """Fit subject after subject. The pruner judges each subject, or else each epoch."""
        members, space = self.folds.members, self.study.space
        settings = space.settings(self.data.settings, trial.params).replace({"refit": False})
        is_paired = isinstance(self.study.pruner, optuna.pruners.WilcoxonPruner)
        order = np.arange(len(members))
        if is_paired:  # or every trial would be judged on the same few subjects
            np.random.default_rng([settings.seed, trial.position]).shuffle(order)

        scores, digests = {}, {}
        for i in order.tolist():
            task, fold = members[i]
            options = FitOptions(
                scratch_folder(self.run),
                make_logger=partial(tracker.fold_logger, task.subject, fold.name),
                on_epoch=partial(tracker.log_epoch, task.subject, fold.name),
                on_scores=partial(self._report_epoch, trial) if len(members) == 1 else None,
                scoring_only=True,
            )
            scores[i], val = self._fit(task, fold, settings, options)
            digests[i] = fingerprint(*(decoded.predicted for decoded in val))
            if len(members) > 1:  # a complete trial is compared by its mean, and is never pruned
                value = scores[i] if is_paired else float(np.mean(list(scores.values())))
                trial.report(value, i, may_prune=len(scores) < len(members))
        trial.set_user_attr("predictions", fingerprint(sorted(digests.items())))
        return float(np.mean([scores[i] for i in sorted(scores)]))

    def _fit(
        self, task: DecodingTask, fold: Fold, settings: Settings, options: FitOptions
    ) -> tuple[float, tuple[Decoded, ...]]:
        """Return the validation score, as the mean over the targets, and the decoded trials."""
        signals, metric = self.data.signals(task, settings.preprocess), self.study.tuning.metric
        val = fit_fold(signals, fold, settings, options).val
        by_target = scorer_for(signals, settings).scores(val).values()
        if metric in ("r2", "rmse") and not np.isfinite([s["rmse"] for s in by_target]).all():
            raise PremovError("Its validation error is not finite.")
        return float(np.nan_to_num([scores[str(metric)] for scores in by_target]).mean()), val

    def _report_epoch(self, trial: RunningTrial, epoch: int, scores: Mapping[str, float]) -> None:
        if (name := self.study.tuning.epoch_metric) == "val/loss":
            trial.report(-scores.get(name, np.nan), epoch)
        elif name and name in scores:
            trial.report(float(np.nan_to_num(scores[name])), epoch)


def trials_table(folds: StudyFolds, shared: SharedStudy) -> pd.DataFrame:
    """Return one study's rows of ``tuning.csv``."""
    study, space = shared.study, shared.space
    if not study.get_trials(states=[TrialState.COMPLETE]):
        cause = study.trials[-1].user_attrs.get("error", "")
        raise PremovError(f"No trial of {folds.name} finished. {cause}")
    best_number, rows = shared.best_trial().number, []
    for trial in study.trials:
        if trial.state == TrialState.WAITING or not space.is_filled_by(trial.params):
            continue
        default_error = _STOPPED_TRIAL_ERROR if trial.state == TrialState.FAIL else ""
        rows.append(
            {
                "subject": folds.subject,
                "fold": folds.fold,
                "study": folds.name,
                "trial": trial.number,
                "state": "fail" if "error" in trial.user_attrs else trial.state.name.lower(),
                "value": trial.value if trial.state == TrialState.COMPLETE else None,
                "chosen": trial.number == best_number,
                **space.changes(trial.params),
                "error": trial.user_attrs.get("error", default_error),
            }
        )
    return pd.DataFrame(rows)


def study_notes(shared: SharedStudy) -> list[Note]:
    return [*_failure_notes(shared), *_tie_notes(shared)]


def _failure_notes(shared: SharedStudy) -> list[Note]:
    ended = shared.study.get_trials(states=[TrialState.COMPLETE, TrialState.PRUNED])
    if not (failed := [trial for trial in ended if "error" in trial.user_attrs]):
        return []
    values = listing([f"{key}={value}" for key, value in failed[0].params.items()], 20)
    error = failed[0].user_attrs["error"].removesuffix(".")
    return [
        Code.SEARCH_TRIALS_FAILED.note(
            study=shared.name, count=len(failed), total=len(ended), values=values, error=error
        )
    ]


def _tie_notes(shared: SharedStudy) -> list[Note]:
    """Name the keys in which the best trial differs from others with the very same predictions."""
    best = shared.best_trial()
    digest = best.user_attrs.get("predictions")
    twins = [t for t in shared.study.trials if digest and t.user_attrs.get("predictions") == digest]
    keys = [key for key, value in best.params.items() if any(t.params[key] != value for t in twins)]
    return [Code.SEARCH_TIED.note(study=shared.name, keys=listing(keys, 20))] if keys else []
