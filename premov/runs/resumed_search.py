"""Go on with the search in a run folder: resume it as it was begun, or extend it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

from premov import compat
from premov.config.search_space import leaves
from premov.config.settings import Settings
from premov.config.tuning import Tuning
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.runs.lifecycle import move_to_earlier, require_same
from premov.search.searched_keys import applicable, checked
from premov.search.study_storage import JOURNAL, StudyStorage, open_storage
from premov.storage.locks import locked
from premov.storage.run_folder import RunFolder, record_start

_BUDGET = ("n_trials", "timeout_min")


def released_search(run: RunFolder) -> Mapping[str, Any]:
    """Return the config of the search in this folder, if an earlier release began it."""
    stored: Mapping[str, Any] = {}
    if (run.path / "run.json").exists() and run.has_scores:
        stored = run.config
    elif (run.path / JOURNAL).is_file():
        with open_storage(run.path, None) as storage:
            stored = compat.run_config(storage.stored_config())
    return stored if "search" in stored and stored["tune"]["legacy"] else {}


def as_begun(
    released: Mapping[str, Any],
    search: Mapping[str, Any],
    tuning: Tuning,
    settings: Settings,
    classifier: bool,
) -> tuple[dict[str, Any], Tuning]:
    """Return the space and the keys to store. A `released_search` keeps its own.

    That release also searched the keys that the command had fixed.
    """
    if released:
        tuning = replace(tuning, legacy=True)
        with suppress(PremovError):
            today = checked(
                applicable(released["search"], settings, classifier), settings, classifier
            )
            search = released["search"] if leaves(today) == leaves(search) else search
    return dict(search), tuning if tuning.legacy else tuning.for_model(classifier)


def require_same_study(
    storage: StudyStorage, config: Mapping[str, Any], dataset: Dataset, run: RunFolder
) -> dict[str, Any]:
    """Refuse studies that were begun with another config, and return the one that they store.

    It lacks the keys that may change while a search goes on.
    """
    keys = {key: value for key, value in config["tune"].items() if key not in (*_BUDGET, "prune")}
    study_config = {**config, "tune": keys}
    if stored := storage.stored_config():
        try:
            require_same(stored, study_config, dataset, run.path)
        except PremovError:
            if not storage.discard_if_refused():
                raise
    return study_config


def is_extended(run: RunFolder, config: Mapping[str, Any], dataset: Dataset) -> bool:
    """Return whether the folder holds the results of the same search with a smaller budget."""
    if not ((run.path / "run.json").exists() and run.has_scores and "search" in run.config):
        return False
    stored = run.config
    before, now = ([c["tune"][key] or inf for key in _BUDGET] for c in (stored, config))
    if now <= before:  # more trials, with any time budget, or as many with more time
        return False
    stored["tune"] |= {key: config["tune"][key] for key in _BUDGET}
    require_same(stored, config, dataset, run.path)
    return True


def reopen(run: RunFolder, config: Mapping[str, Any], dataset: Dataset) -> None:
    """If the search is being extended, move its results to ``.earlier``, and mark it as running."""
    if not is_extended(run, config, dataset):
        return
    with locked(run.path / ".lock"):
        if is_extended(run, config, dataset):  # unless another worker came first
            figures = [folder for folder in [run.path / "figures"] if folder.exists()]
            move_to_earlier(run, [*run.outputs, *figures])
            record_start(run, config)
