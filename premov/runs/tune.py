"""``premov tune``: search hyperparameters on validation data, with an Optuna study per fold."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from premov.config.presets import with_fast_trainer
from premov.config.search_space import Space
from premov.config.settings import Settings
from premov.config.tuning import Tuning
from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.several import as_dataset
from premov.interrupts import unwinding_at_time_limit
from premov.notes import Code
from premov.process import log_level, restoring_global_state, thread_limit
from premov.runs.fine_tuning import check_no_fine_tuning_keys
from premov.runs.fitting import load_tasks, will_classify
from premov.runs.lifecycle import is_finished, run_config
from premov.runs.resumed_search import (
    as_begun,
    is_extended,
    released_search,
    reopen,
    require_same_study,
)
from premov.runs.train import cross_validate
from premov.runs.trials import Objective, study_notes, trials_table
from premov.runs.writer import check_finished_run, open_run
from premov.search.searched_keys import checked, default_search, needs_training
from premov.search.study import SharedStudy
from premov.search.study_folds import OtherTargets, Preprocessed, study_folds
from premov.search.study_storage import REFUSED, open_storage
from premov.storage.files import require_writable, write_table
from premov.storage.run_folder import RunFolder

log = logging.getLogger("premov")
_BAND_KEYS = ("preprocess.band_hz", "preprocess.highpass_hz", "preprocess.lowpass_hz")


@restoring_global_state()
def tune(
    dataset: Dataset,
    settings: Settings,
    out: Path | str,
    search: Mapping[str, Any] | None = None,
    *,
    n_trials: int = 20,
    prune: bool = True,
    scope: Literal["subject", "all"] = "subject",
    metric: str | None = None,
    timeout_min: float | None = None,
    sampler: str | dict[str, Any] = "tpe",
    pruner: str | dict[str, Any] | None = None,
    storage: str | None = None,
) -> RunFolder:
    """Search for the best hyperparameters, then train and test each fold once with its best.

    Args:
        dataset: The recordings.
        settings: The settings that are not searched, from `configure`.
        out: The run folder to write. It also gets ``tuning.csv``, with a row for each trial.
        search: The search space, nested as in ``conf/search``: ``{"window": {"lag_ms": [150,
            250]}}``. The default is the model's preset there, less the keys that were replaced.
        n_trials: The number of trials in each study. Raise it to extend a finished search.
        prune: Whether to stop a poor trial early.
        scope: Whether each ``subject`` gets their own values, or ``all`` get the same.
        metric: The validation score that chooses. The default is r, or balanced accuracy.
        timeout_min: A time budget, which is split evenly among the studies.
        sampler: A preset (``tpe``, ``random`` or ``grid``), or Optuna's class as ``_target_`` with
            its arguments.
        pruner: The same, with the presets ``median``, ``wilcoxon`` and ``hyperband``.
        storage: The URL of a database, in place of the journal in ``out``.

    Calls with the same ``out`` share the work, whether they run at once or one resumes another.
    """
    budget = {"n_trials": n_trials, "timeout_min": timeout_min, "prune": prune, "pruner": pruner}
    tuning = Tuning.from_plain({"scope": scope, "metric": metric, "sampler": sampler, **budget})
    return run_search(as_dataset(dataset), settings, RunFolder(Path(out)), search, tuning, storage)


@log_level(logging.ERROR, "optuna")
def run_search(
    dataset: Dataset,
    settings: Settings,
    run: RunFolder,
    search: Mapping[str, Any] | None,
    tuning: Tuning,
    url: str | None,
) -> RunFolder:
    """Do the work of `tune`, for the keys of a call or of a stored run."""
    check_no_fine_tuning_keys(settings)
    require(isinstance(url, str | None), "tune.storage", "not text", "a database's URL")
    if (released := released_search(run)) and released["trainer"]["name"] == "fast":
        settings = with_fast_trainer(settings)
    classifier = will_classify(dataset, settings)
    if not (tuning.legacy and search):
        search = checked(search or default_search(settings, classifier), settings, classifier)
    search, tuning = as_begun(released, search, tuning, settings, classifier)
    config = run_config(dataset, settings) | {"search": search, "tune": tuning.stored()}
    space, tuning = Space(search), tuning.for_model(classifier)
    tuning.make_sampler(space, settings.seed, 0)  # refuses wrong keys before any data is read
    tuning.make_pruner(1)

    if not is_extended(run, config, dataset) and is_finished(run, config, dataset):
        check_finished_run(run, settings)
        return run
    if settings.checkpoint_dir:
        require_writable(settings.checkpoint_dir, "Choose another checkpoint_dir, or null.")

    # Search. The run folder is not locked yet, so that several workers can share the trials.
    with unwinding_at_time_limit(), thread_limit(settings.threads):
        tasks, notes = load_tasks(dataset, settings)
        data, groups = Preprocessed(dataset, settings), study_folds(tasks, tuning.scope)
        is_one_fit = all(len(folds.members) == 1 for folds in groups)
        if tuning.pruner and is_one_fit and not needs_training(settings):
            log.warning(
                "tune.pruner can stop no trial: %s is solved in one step, and each study has one "
                "fit. It needs a network, or several subjects with tune.scope=all.",
                settings.model["name"],
            )
        if tuning.timeout_min:
            tuning = replace(tuning, timeout_min=tuning.timeout_min / len(groups))
        with open_storage(run.path, url) as storage:
            study_config = require_same_study(storage, config, dataset, run)
            reopen(run, config, dataset)
            studies = {
                folds: SharedStudy(
                    storage, folds.name, space, tuning, study_config, len(folds.members)
                )
                for folds in groups
            }
            try:
                for wait in (False, True):  # first the trials that no other worker has taken
                    for folds, study in studies.items():
                        study.work(Objective(folds, study, data, run, config), wait)
            except OtherTargets:
                study.study.set_user_attr(REFUSED, True)
                raise
            table = pd.concat([trials_table(folds, study) for folds, study in studies.items()])
            remarks = [(f.subject, n) for f, study in studies.items() for n in study_notes(study)]
            tuned = {
                fold: space.settings(settings, study.best_trial().params)
                for folds, study in studies.items()
                for _, fold in folds.members
            }
    write_table(run.path / "tuning.csv", table)

    # Train and test each fold with its best trial. One worker does this, and the others wait.
    with open_run(run, config, dataset, settings, wait=True) as writer:
        if writer is None:  # another worker has finished the run
            return run
        if space.leaves.keys() & _BAND_KEYS:  # the validation score has chosen the band
            writer.tables.muted.add(Code.BAND_FILTERED_OUT)
        final_tasks = []
        for task in tasks:
            final_task, notes = data.final(task, tuned[task.folds[-1]].preprocess, notes)
            final_tasks.append(final_task)
        writer.record_tasks(final_tasks, notes + remarks)
        for task, final_task in zip(tasks, final_tasks, strict=True):
            winners = {f: (data.signals(task, tuned[f].preprocess), tuned[f]) for f in task.folds}
            cross_validate(final_task, tuned[task.folds[-1]], writer, tuned=winners)
    return run
