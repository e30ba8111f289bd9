"""``premov rerun``: repeat a stored run from its ``config.yaml``, in a new folder."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import premov
from premov.compat import Legacy, applied_augment
from premov.config.classes import named_classes, require_allowed, with_classes
from premov.config.presets import configure, preset_names
from premov.config.settings import PRESET_GROUPS, Settings
from premov.config.source_keys import FIXED, refuse_fixed
from premov.config.typed import dotted_keys, plain, with_changes
from premov.datasets.base import Dataset
from premov.datasets.opening import build_dataset
from premov.datasets.several import Several, as_dataset
from premov.deploy.checkpoint import Allowed, source_path
from premov.errors import PremovError
from premov.notes import listing
from premov.process import restoring_global_state
from premov.runs.lifecycle import changed_data, edited_classes, run_config
from premov.runs.stored_decoders import open_source, source_identity
from premov.storage.run_folder import RunFolder, find_runs, versions

log = logging.getLogger("premov")
_SOURCE_KEYS = ("source", "adapted_from")
# The config groups whose preset a rerun may change, and those whose preset it may not.
_CHANGEABLE_GROUPS = (
    *("preprocess", "split", "trainer", "optimizer"),
    *("scheduler", "loss", "augment", "logger"),
)
_FIXED_GROUPS = ("data", "model", "experiment", "debug", "search")


@restoring_global_state()
def rerun(
    run: Path | str | RunFolder,
    out: Path | str,
    changes: Mapping[str, Any] | None = None,
    allow: Allowed = (),
    dataset: Dataset | Sequence[Dataset] | None = None,
) -> RunFolder:
    """Repeat a run of `train`, `tune`, `evaluate`, `adapt` or `explain` from its stored settings.

    Args:
        run: The run folder to repeat.
        out: The new run folder.
        changes: Overrides by their command-line keys, such as ``{"seed": 1}``, ``{"data.root":
            "moved"}`` or ``{"source": "moved"}``.
        allow: Your own classes that the stored config may import, as for `load_decoder`.
        dataset: The recordings again, if they were made in Python.

    A warning names each change of data, code, source or library since the run.
    """
    old = _open_single_run(run.path if isinstance(run, RunFolder) else Path(run))
    if Path(out).resolve() == old.path.resolve():
        raise PremovError(f"{out} is the run itself. Choose a new folder (hydra.run.dir).")

    # Apply the changes to the stored config, and import only the classes that are allowed.
    command, changes = _command_of(old.config), dict(changes or {})
    if command in FIXED:  # evaluate, adapt and explain take some settings from their source
        refuse_fixed(command, changes, f"the source of {old.path}")
        source = changes.pop("source", None) or _find_source(old)
    if command == "tune":
        changes = _as_searched_presets(changes, old.config["search"])
    config = with_changes(_portable_config(old), _expand_presets(changes))
    if dataset is not None:
        del config["data"]
    allow = [*allow, *named_classes(changes)]
    require_allowed(config, allow, str(old.path / "config.yaml"))
    config = with_classes(config, allow)

    if dataset is None:
        dataset = _rebuild_dataset(
            old, config["data"], subjects_overridden="data.subjects" in changes
        )
    dataset = as_dataset(dataset)
    tuning = {key: config.pop(key) for key in ("search", "tune") if command == "tune"}
    config["overridden"] = [*config.get("overridden", ()), *dotted_keys(changes)]
    settings = Settings.from_plain(config)
    identity = source_identity(source, open_source(source, allow)) if command in FIXED else None
    for change in _changes_since(old, dataset, settings, identity):
        log.warning("This may not repeat the run exactly: %s.", change)

    new: RunFolder
    if command == "train":
        new = premov.train(dataset, settings, out)
    elif command == "tune":
        new = _tune_again(dataset, settings, out, **tuning, changed=list(dotted_keys(changes)))
    else:
        new = getattr(premov, command)(source, dataset, out, settings, allow)
    _compare_results(old, new)
    return new


def _as_searched_presets(changes: Mapping[str, Any], search: Mapping[str, Any]) -> dict[str, Any]:
    """Read ``loss.name=mse`` as ``loss=mse`` where the search does so too."""
    from premov.config.search_space import leaves  # imports Optuna

    groups = {key.removesuffix(".name") for key in leaves(search)} & {*PRESET_GROUPS}
    renamed = {f"{group}.name": group for group in groups}
    return {renamed.get(key, key): value for key, value in changes.items()}


def _tune_again(
    dataset: Dataset,
    settings: Settings,
    out: Path | str,
    search: dict[str, Any],
    tune: dict[str, Any],
    changed: Sequence[str],
) -> RunFolder:
    """Repeat a search, without the keys of its space that the changes fix."""
    from premov.config.search_space import leaves, nested  # these import Optuna
    from premov.config.tuning import Tuning
    from premov.runs.tune import run_search

    space = leaves(search)
    if fixed := {key for key in space if {key, key.removesuffix(".name")} & {*changed}}:
        search = nested({key: leaf for key, leaf in space.items() if key not in fixed})
        if not search:
            raise PremovError("These changes fix every searched key. Use premov train instead.")
    if any(key.startswith("search.") for key in changed):
        tune["legacy"] = False
    url = tune.pop("storage", None)
    return run_search(dataset, settings, RunFolder(Path(out)), search, Tuning.from_plain(tune), url)


def _open_single_run(path: Path) -> RunFolder:
    run = find_runs(path)[0]
    if run.path != path:
        raise PremovError(f"{path} is not one run. Give one of those in it, such as {run.path}.")
    if not {"data", "data_files", "model"} <= run.config.keys():
        raise PremovError(
            f"{path / 'config.yaml'} is incomplete, as it is if a job fails before it has found "
            "its data. Run the first command again."
        )
    return run


def _command_of(config: Mapping[str, Any]) -> str:
    if "source" in config:
        return "explain" if config.get("command") == "explain" else "evaluate"
    if "adapted_from" in config:
        return "adapt"
    return "tune" if "search" in config else "train"


def _portable_config(run: RunFolder) -> dict[str, Any]:
    """Return the stored config, adjusted to do the same on this machine and in this version."""
    config = {
        key: value for key, value in run.config.items() if key not in (*_SOURCE_KEYS, "command")
    }
    if Legacy.NO_RECIPE in run.manifest.legacy:
        config["trainer"]["use_model_recipe"] = False
    if run.manifest.format == 1:
        config["augment"] = applied_augment(config["augment"])
    # Someone else's run must not send results to their account, or create their folders here.
    config["logger"] = plain(configure().logger)
    checkpoint_dir = Path(str(config.get("checkpoint_dir")))
    if len(checkpoint_dir.parts) > 1 and not checkpoint_dir.is_dir():
        config["checkpoint_dir"] = None
    for data in _dataset_configs(config["data"]):
        if isinstance(data.get("root"), str):
            data["root"] = _resolve_path(data["root"], run)
    return config


def _expand_presets(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Expand each preset, as in ``split=kfold``, and put it before the single keys."""
    groups = {}
    for key, name in changes.items():
        if key in _CHANGEABLE_GROUPS and isinstance(name, str):
            groups[key] = plain(getattr(configure(**{key: name}), key))
        elif key in ("tune/sampler", "tune/pruner"):
            groups[key.replace("/", ".")] = name
        elif key in _FIXED_GROUPS and not isinstance(name, Mapping):
            raise PremovError(
                f"{key}={name} would not repeat this run. Change single keys, such as seed=1 or "
                "data.root=DIR, or start a new run with premov train."
            )
    return groups | {key: v for key, v in changes.items() if key.replace("/", ".") not in groups}


def _dataset_configs(data: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the ``data`` keys or, for ``data=several``, the keys of each of its sources."""
    if data.get("name") == Several.name and "_target_" not in data:
        for source in data.get("sources", ()):
            yield from _dataset_configs(source)
    else:
        yield data


def _resolve_path(path: str, run: RunFolder) -> str:
    """Find a path from the run's config, which may be relative to where that run was started."""
    working_dir, cwd = run.manifest.working_dir, Path.cwd()
    if working_dir:
        folders = [run.path / working_dir, cwd]
    else:  # an older run does not record it, but usually lies a few levels below it
        folders = [cwd, *run.path.resolve().parents[:3]]
    for folder in folders:
        resolved = (folder / path).resolve()
        if resolved.exists():
            return path if resolved == (cwd / path).resolve() else str(resolved)
    return path


def _find_source(run: RunFolder) -> str:
    name = next(str(run.config[key]["name"]) for key in _SOURCE_KEYS if key in run.config)
    path = _resolve_path(name, run)
    if not source_path(path).exists():
        raise PremovError(
            f"Cannot find the decoder that {run.path} started from ({name}). Add source=PATH, for "
            "its run or its checkpoint."
        )
    return path


def _rebuild_dataset(run: RunFolder, data: dict[str, Any], subjects_overridden: bool) -> Dataset:
    """Open the run's dataset without the subjects added since, unless the user chose them."""
    for keys in _dataset_configs(data):
        if "_target_" not in keys and (name := keys.get("name")) not in preset_names("data"):
            alternative = "" if name == "memory" else ", or add data._target_=file.Class"
            raise PremovError(
                f"{run.path} ran on a dataset that was made in Python ({name}), which it does not "
                f"store. Give it again with premov.rerun(run, out, dataset=...){alternative}."
            )
    dataset, stored_hashes = build_dataset(data), run.config["data_files"]
    if subjects_overridden or not isinstance(stored_hashes, dict):
        return dataset
    if set(stored_hashes) < set(dataset.chosen_subjects()):
        added = [subject for subject in dataset.chosen_subjects() if subject not in stored_hashes]
        log.warning("Left out, as the run did not have them: %s.", listing(added, 6))
        return build_dataset(data | {"subjects": list(stored_hashes)})
    return dataset


def _changes_since(
    run: RunFolder, dataset: Dataset, settings: Settings, source: Mapping[str, str] | None
) -> Iterator[str]:
    """Yield a phrase for each change of data, code, source or library version since ``run``.

    ``source`` is the present `source_identity`, for a command that has a source.
    """
    stored, config = run.config, run_config(dataset, settings)
    hashes = stored["data_files"]
    if isinstance(hashes, dict) and dataset.subjects is not None:  # compare only the chosen ones
        stored["data_files"] = {
            subject: hashes[subject] for subject in config["data_files"] if subject in hashes
        }
    if data := changed_data(stored, config, dataset, run.path):
        yield f"it ran on {data}"
    for name in edited_classes(stored, config):
        yield f"{name} has been edited since"
    if source and source["content"] != (stored.get("source") or stored["adapted_from"])["content"]:
        yield f"{source['name']} is not the decoder that it started from"
    if Legacy.NO_RECIPE in run.manifest.legacy:
        yield "an older premov trained its network; trainer.use_model_recipe=false comes closest"
    before, now = run.manifest.versions, versions()
    changed = [
        f"{package} {version} (now {now[package]})"
        for package, version in before.items()
        if now.get(package, version) != version
    ]
    if changed:
        yield f"it ran with {', '.join(changed)}"


def _compare_results(old: RunFolder, new: RunFolder) -> None:
    """Log whether the results are the same. No hash covers the processor or premov's own code."""
    for name, label in (("importance", "importances"), ("predictions", "predictions")):
        old_table = old.table(name).select_dtypes("number")
        new_table = new.table(name).select_dtypes("number")
        if old_table.empty or new_table.empty:
            continue
        columns = old_table.columns.intersection(new_table.columns)
        before = np.nan_to_num(old_table[columns].to_numpy(float))
        after = np.nan_to_num(new_table[columns].to_numpy(float))
        if before.shape != after.shape:
            log.warning("The %s differ from those in %s.", label, old.path)
        elif fraction := _max_relative_difference(before, after):
            percent = 100 * float(f"{fraction:.2g}")  # two significant digits
            size = f"{percent:g}% of their range"
            log.warning("The %s differ from those in %s, by up to %s.", label, old.path, size)
        else:
            log.info("The %s are the same as in %s.", label, old.path)
        return


def _max_relative_difference(before: np.ndarray, after: np.ndarray) -> float:
    """Return the largest difference in [rows, columns], as a fraction of its column's range."""
    ranges = np.ptp([before, after], axis=(0, 1)).clip(1e-30)
    return float((abs(before - after).max(0) / ranges).max())
