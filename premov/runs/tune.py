"""``premov tune``: search hyperparameters on validation data, with an Optuna study per fold."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.trial import TrialState

from premov.config.classes import import_class, user_classes
from premov.config.presets import search_space
from premov.config.search_space import Space
from premov.config.settings import Settings
from premov.config.typed import plain, require
from premov.datasets.base import Dataset
from premov.datasets.several import as_dataset
from premov.errors import PremovError
from premov.folds.splits import Fold
from premov.folds.tasks import DecodingTask
from premov.interrupts import unwinding_at_time_limit
from premov.limits import MAX_DRAWS, memory_errors, require_within
from premov.nesting import check_values
from premov.process import log_level, restoring_global_state, thread_limit
from premov.runs.fine_tuning import check_no_fine_tuning_keys
from premov.runs.fitting import load_tasks
from premov.runs.lifecycle import is_finished, require_same, run_config, scratch_folder
from premov.runs.scoring import scorer_for
from premov.runs.study import SharedStudy
from premov.runs.train import cross_validate, fit_fold
from premov.runs.writer import check_finished_run, open_run
from premov.storage.files import is_disk_full, require_writable, write_table
from premov.storage.run_folder import RunFolder
from premov.training.fit_options import FitOptions

log = logging.getLogger("premov")
_STOPPED_TRIAL_ERROR = "Its process was stopped, so a later trial has the same settings."


@dataclass(frozen=True, eq=False)
class _FoldStudy:
    """The study that tunes one fold of one task. It never sees that fold's test trials."""

    task: DecodingTask
    fold: Fold
    shared: SharedStudy


@restoring_global_state()
@log_level(logging.ERROR, "optuna")
def tune(
    dataset: Dataset,
    settings: Settings,
    out: Path | str,
    search: Mapping[str, Any] | None = None,
    *,
    n_trials: int = 20,
    prune: bool = True,
) -> RunFolder:
    """Search for the best hyperparameters, then train and test each fold once with its best.

    Args:
        dataset: The recordings.
        settings: The settings that are not searched, from `configure`.
        out: The run folder to write. It also gets ``tuning.csv``, with a row for each trial.
        search: The search space, nested as in ``conf/search``: ``{"window": {"lag_ms": [150,
            250]}}``. The default is the model's preset there.
        n_trials: The number of Optuna trials for each subject and fold.
        prune: Whether to stop a network early if it does worse than the median trial so far.

    Calls with the same ``out`` share the work, whether they run at once or one resumes another.
    """
    require(n_trials > 0, "tune.n_trials", n_trials, "1 or more")
    require_within(n_trials, MAX_DRAWS, "tune.n_trials is", "trials", "Lower it.")
    check_no_fine_tuning_keys(settings)
    search = _resolve_search(search, settings)
    dataset, run, space = as_dataset(dataset), RunFolder(Path(out)), Space(search)
    _refuse_overridden_keys(space, settings)

    # A study's config lacks the tune keys, so that it can resume with more trials.
    study_config = run_config(dataset, settings) | {"search": search}
    config = study_config | {"tune": {"n_trials": n_trials, "prune": prune}}
    if is_finished(run, config, dataset):
        check_finished_run(run, settings)
        return run
    if settings.checkpoint_dir:
        require_writable(settings.checkpoint_dir, "Choose another checkpoint_dir, or null.")

    # Search. The run folder is not locked yet, so that several workers can share the trials.
    with unwinding_at_time_limit(), thread_limit(settings.threads):
        tasks, notes = load_tasks(dataset, settings)
        with _explaining_write_errors(run):
            studies = _open_studies(run, tasks, space, settings.seed, prune, study_config, dataset)
            _run_trials(studies, settings, run, n_trials)
    write_table(run.path / "tuning.csv", pd.concat([_trials_table(study) for study in studies]))

    # Train and test each fold with its best trial. One worker does this, and the others wait.
    with open_run(run, config, dataset, settings, wait=True) as writer:
        if writer is None:  # another worker has finished the run
            return run
        tuned = {study.fold: settings.replace(study.shared.best_changes()) for study in studies}
        writer.record_tasks(tasks, notes)
        for task in tasks:
            cross_validate(task, settings, writer, tuned=tuned)
    return run


def _resolve_search(search: Mapping[str, Any] | None, settings: Settings) -> dict[str, Any]:
    """Return the search space as plain values. The default is the model's preset."""
    check_values({"search": search})
    preset = "custom" if user_classes(settings.model) else settings.model["name"]
    search = dict(plain(search or search_space(preset)))
    if preset == "custom" and _has_own_optimizer(settings):  # which the preset's keys do not reach
        for key in ("lr", "weight_decay"):
            if (search.get("trainer") or {}).get(key) == search_space(preset)["trainer"][key]:
                del search["trainer"][key]
    return search


def _has_own_optimizer(settings: Settings) -> bool:
    cls = import_class(settings.model.get("_target_") or settings.model["module"], "model")
    hook = getattr(cls, "configure_optimizers", None)
    return hook is not None and not hook.__module__.startswith(("premov.", "pytorch_lightning."))


def _refuse_overridden_keys(space: Space, settings: Settings) -> None:
    for key in ("lr", "weight_decay"):
        is_set = settings.optimizer.get(key) is not None or f"optimizer.{key}" in space.leaves
        if is_set and f"trainer.{key}" in space.leaves:
            raise PremovError(
                f"optimizer.{key} overrides trainer.{key}, so searching that would change nothing. "
                f"Leave optimizer.{key} unset, or set search.trainer.{key}=null."
            )


@contextmanager
def _explaining_write_errors(run: RunFolder) -> Iterator[None]:
    """Turn a full disk or an unwritable run folder into an error that names the remedy."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error) and str(run.path) not in str(error.filename):
            raise  # such as a file that a user's network cannot find
        remedy = "Free some space; it resumes" if is_disk_full(error) else "Choose another"
        raise PremovError(
            f"Cannot write the study in the folder {run.path}: {error}. {remedy}."
        ) from error


def _open_studies(
    run: RunFolder,
    tasks: Sequence[DecodingTask],
    space: Space,
    seed: int,
    prune: bool,
    config: Mapping[str, Any],
    dataset: Dataset,
) -> list[_FoldStudy]:
    """Create or load each fold's study, and refuse one that was started with another config."""
    studies, last_checked = [], config
    for task in tasks:
        for fold in task.folds:
            name = "/".join([task.subject, *task.signals.classes, fold.name])
            shared = SharedStudy(run.path / "study.log", name, space, seed, prune)
            stored = shared.study.user_attrs.get("config", config)
            if stored != last_checked:  # the folds' studies nearly always hold the same config
                require_same(stored, config, dataset, run.path)
                last_checked = stored
            shared.study.set_user_attr("config", config)
            studies.append(_FoldStudy(task, fold, shared))
    return studies


def _run_trials(
    studies: Sequence[_FoldStudy], settings: Settings, run: RunFolder, n_trials: int
) -> None:
    """Run the trials that no other worker has taken, and then wait for those that they have."""
    for wait in (False, True):
        for study in studies:
            study.shared.work(partial(_objective, study, settings, run), n_trials, wait)


def _objective(study: _FoldStudy, settings: Settings, run: RunFolder, trial: optuna.Trial) -> float:
    """Fit one trial, and return its validation r (mean over targets) or balanced accuracy."""
    # A trial that repeats an interrupted one inherits its epochs, and may be due for pruning.
    stored_trial = trial.study.get_trials(deepcopy=False)[trial.number]
    reported_epochs = set(stored_trial.intermediate_values)
    if reported_epochs and trial.should_prune():
        raise optuna.TrialPruned

    def on_epoch(epoch: int, train_loss: float, val_loss: float) -> None:
        if epoch in reported_epochs:  # before an interruption, or by an earlier ensemble member
            return
        if np.isnan(val_loss) and np.isfinite(train_loss):  # an epoch with no validation
            return
        reported_epochs.add(epoch)
        trial.report(-val_loss, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned

    changes = study.shared.space.changes(trial.params)
    candidate = settings.replace(changes | {"refit": False})  # only the validation score counts
    options = FitOptions(scratch_folder(run), on_epoch=on_epoch)
    try:
        with memory_errors():
            fit = fit_fold(study.task.signals, study.fold, candidate, options)
    except PremovError as error:  # these hyperparameters do not work, but others may
        if isinstance(error.__cause__, OSError):
            raise
        trial.set_user_attr("error", str(error))
        raise optuna.TrialPruned from error

    scorer = scorer_for(study.task.signals, settings)
    metric = scorer.objective
    by_target = [scores[metric] for scores in scorer.scores(fit.val).values()]
    value = float(np.nan_to_num(by_target).mean())
    log.info(
        "%s, trial %d: validation %s %.3f", trial.study.study_name, trial.number, metric, value
    )
    return value


def _trials_table(fold_study: _FoldStudy) -> pd.DataFrame:
    """Return one study's rows of ``tuning.csv``."""
    study, space = fold_study.shared.study, fold_study.shared.space
    if not study.get_trials(states=[TrialState.COMPLETE]):
        cause = study.trials[-1].user_attrs.get("error", "")
        raise PremovError(f"No trial of {study.study_name} finished. {cause}")
    best_number, rows = study.best_trial.number, []
    for trial in study.trials:
        if trial.state == TrialState.WAITING or not space.is_filled_by(trial.params):
            continue
        default_error = _STOPPED_TRIAL_ERROR if trial.state == TrialState.FAIL else ""
        rows.append(
            {
                "subject": fold_study.task.subject,
                "fold": fold_study.fold.name,
                "study": study.study_name,
                "trial": trial.number,
                "state": "fail" if "error" in trial.user_attrs else trial.state.name.lower(),
                "value": trial.value if trial.state == TrialState.COMPLETE else None,
                "chosen": trial.number == best_number,
                **space.changes(trial.params),
                "error": trial.user_attrs.get("error", default_error),
            }
        )
    return pd.DataFrame(rows)
