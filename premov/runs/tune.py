"""Searching settings on validation data. Each fold has its own study, blind to its test trials."""

import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd

from premov.config.instantiation import own_classes
from premov.config.presets import search_space
from premov.config.settings import Settings
from premov.config.typed import plain, require
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.folds.splits import Fold
from premov.folds.tasks import DecodingTask
from premov.limits import MAX_DRAWS, require_within
from premov.memory import memory_errors
from premov.nesting import check_values
from premov.runs.cores import thread_limit
from premov.runs.cross_validation import Fitter
from premov.runs.fitting import fit_fold
from premov.runs.lifecycle import is_finished, require_same, scratch_folder
from premov.runs.result_tables import scores
from premov.runs.skeleton import fill_run, run_config
from premov.runs.study import SharedStudy, Space
from premov.runs.time_limit import unwinding_at_time_limit
from premov.runs.train import checked_tasks, fit_and_write
from premov.storage.files import is_disk_full, require_writable, write_table
from premov.storage.run_folder import Manifest, RunFolder
from premov.training.tracking import Tracker

log = logging.getLogger("premov")
_COMPLETE = (optuna.trial.TrialState.COMPLETE,)
_STOPPED = "Its process was stopped, so a later trial has the same settings."


@memory_errors()
def tune(
    dataset: Dataset,
    settings: Settings,
    out: Path | str,
    search: Mapping[str, Any] | None = None,
    *,
    n_trials: int = 20,
    prune: bool = True,
) -> RunFolder:
    """Search for the best settings, and then train and test each fold's winner once.

    Args:
        dataset: The recordings.
        settings: The settings that are not searched, from `configure`.
        out: The run folder to write. It also gets ``tuning.csv``, with all that was tried.
        search: The values to try, nested as in ``conf/search``: ``{"window": {"lag_ms": [150,
            250]}}``. The default is the model's own space there.
        n_trials: How many combinations are tried for each subject and fold.
        prune: Whether to give up early on a network that does worse than the median so far.

    Calls with the same ``out`` share the work, whether they run at once or one resumes another.
    """
    require(n_trials > 0, "tune.n_trials", n_trials, "1 or more")
    require_within(n_trials, MAX_DRAWS, "tune.n_trials is", "trials", "Lower it.")
    check_values({"search": search})
    name = "custom" if own_classes(settings.model) else settings.model["name"]
    search = plain(search or search_space(name))
    run, space = RunFolder(Path(out)), Space(search)
    for key in ("lr", "weight_decay"):
        is_set = settings.optimizer.get(key) is not None or f"optimizer.{key}" in space.leaves
        if is_set and f"trainer.{key}" in space.leaves:
            raise PremovError(
                f"optimizer.{key} overrides trainer.{key}, so searching that would change nothing. "
                f"Leave optimizer.{key} unset, or set search.trainer.{key}=null."
            )
    config = run_config(dataset, settings) | {"search": search}
    more = {"search": search, "tune": {"n_trials": n_trials, "prune": prune}}
    studies: dict[str, tuple[SharedStudy, DecodingTask, Fold]] = {}
    if not is_finished(run, config | more, dataset):
        if settings.checkpoint_dir:
            require_writable(settings.checkpoint_dir, "Choose another checkpoint_dir, or null.")
        with unwinding_at_time_limit(), thread_limit(settings.threads):
            tasks, notes = checked_tasks(dataset, settings)
            checked = config
            try:
                for task, fold in [(p, fold) for p in tasks for fold in p.folds]:
                    name = _study_name(task, fold)
                    shared = SharedStudy(run.path / "study.log", name, space, settings.seed, prune)
                    stored = shared.study.user_attrs.get("config", config)
                    if stored != checked:  # the folds' studies nearly always hold the same one
                        require_same(stored, config, dataset, run.path)
                        checked = stored
                    shared.study.set_user_attr("config", config)
                    studies[name] = shared, task, fold
                for wait in (False, True):  # first do what is free, then wait for other workers
                    for shared, task, fold in studies.values():
                        objective = partial(_objective, task, fold, settings, space, run)
                        shared.work(objective, n_trials, wait)
            except OSError as error:
                if not is_disk_full(error) and str(run.path) not in str(error.filename):
                    raise  # such as a file that a user's network misses
                remedy = "Free some space; it resumes" if is_disk_full(error) else "Choose another"
                raise PremovError(
                    f"Cannot write the study in the folder {run.path}: {error}. {remedy}."
                ) from error
        tables = [_table(*entry) for entry in studies.values()]
        write_table(run.path / "tuning.csv", pd.concat(tables))

    def write(tracker: Tracker) -> Manifest:
        best = {fold: space.changes(s.study.best_params) for s, _, fold in studies.values()}
        return fit_and_write(tasks, notes, dataset, Fitter(settings, tracker, chosen=best))

    return fill_run(run, config | more, dataset, settings, write, wait=True)


def _study_name(task: DecodingTask, fold: Fold) -> str:
    return "/".join([task.subject, *task.signals.classes, fold.name])


def _objective(
    task: DecodingTask,
    fold: Fold,
    settings: Settings,
    space: Space,
    run: RunFolder,
    trial: optuna.Trial,
) -> float:
    """The validation r, averaged over the targets, or the validation balanced accuracy."""
    reported = set(trial.study.get_trials(deepcopy=False)[trial.number].intermediate_values)
    if reported and trial.should_prune():  # it repeats one that was stopped just before this check
        raise optuna.TrialPruned

    def on_epoch(epoch: int, train_loss: float, val_loss: float) -> None:
        if epoch in reported:  # before a stop, or by an earlier member of an ensemble
            return
        reported.add(epoch)
        trial.report(-val_loss, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned

    changes = space.changes(trial.params)
    candidate = settings.replace(changes | {"refit": False})  # only the validation score counts
    try:
        with memory_errors():
            val = fit_fold(
                task.signals, fold, candidate, scratch_folder(run), on_epoch=on_epoch
            ).val
    except PremovError as error:  # these settings do not work, but others may
        if isinstance(error.__cause__, OSError):
            raise
        trial.set_user_attr("error", str(error))
        raise optuna.TrialPruned from error
    metric = "balanced_accuracy" if task.signals.classes else "r"
    value = float(np.nan_to_num([s[metric] for s in scores(val, task.signals).values()]).mean())
    log.info(
        "%s, trial %d: validation %s %.3f", trial.study.study_name, trial.number, metric, value
    )
    return value


def _table(shared: SharedStudy, task: DecodingTask, fold: Fold) -> pd.DataFrame:
    study = shared.study
    if not study.get_trials(states=_COMPLETE):
        cause = study.trials[-1].user_attrs.get("error", "")
        raise PremovError(f"No trial of {study.study_name} finished. {cause}")
    return pd.DataFrame(
        {
            "subject": task.subject,
            "fold": fold.name,
            "study": study.study_name,
            "trial": trial.number,
            "state": "fail" if "error" in trial.user_attrs else trial.state.name.lower(),
            "value": trial.value if trial.state in _COMPLETE else None,
            "chosen": trial.number == study.best_trial.number,
            **shared.space.changes(trial.params),
            "error": trial.user_attrs.get("error", _STOPPED if trial.state.name == "FAIL" else ""),
        }
        for trial in study.trials
        if trial.state.name != "WAITING" and shared.space.is_filled_by(trial.params)
    )
