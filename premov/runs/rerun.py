"""A stored run again, from its ``config.yaml``, in a new folder."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import premov
from premov.config.presets import configure, preset_names
from premov.config.settings import Settings
from premov.config.source_keys import FIXED, refuse_fixed
from premov.config.stored_code import named_classes, require_allowed, with_classes
from premov.config.typed import keywords, plain, with_changes
from premov.datasets.base import Dataset
from premov.datasets.opening import build_dataset
from premov.datasets.several import Several
from premov.deploy.own_classes import Allowed
from premov.deploy.pretrained import source_path
from premov.errors import PremovError
from premov.notes import listing
from premov.runs.exactness import compare_outcomes, what_has_changed
from premov.runs.stored_decoders import open_source, source_identity
from premov.storage.run_folder import RunFolder, find_runs

log = logging.getLogger("premov")
_SOURCE_KEYS = ("source", "adapted_from")
_WHOLE_GROUPS = (
    *("preprocess", "split", "trainer", "optimizer"),
    *("scheduler", "loss", "augment", "logger"),
)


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
        changes: Other values by their command-line keys, such as ``{"seed": 1}``, ``{"data.root":
            "moved"}`` or ``{"source": "moved"}``.
        allow: Your own classes that the stored config may import, as for `load_decoder`.
        dataset: The recordings again, if they were made in Python.

    A warning names each change of data, code, source or library since the run.
    """
    old = _one_run(run.path if isinstance(run, RunFolder) else Path(run))
    if Path(out).resolve() == old.path.resolve():
        raise PremovError(f"{out} is the run itself. Choose a new folder (hydra.run.dir).")
    stored, changes = old.config, dict(changes or {})
    command = _command(stored)
    if command in FIXED:
        refuse_fixed(command, changes, f"the source of {old.path}")
        source = changes.pop("source", None) or _source(old)
    config = with_changes(_repeatable(old), _with_presets(changes))
    if dataset is not None:
        del config["data"]
    allow = [*allow, *named_classes(changes)]
    require_allowed(config, allow, str(old.path / "config.yaml"))
    config = with_classes(config, allow)

    if dataset is None:
        dataset = _dataset(old, config["data"], is_chosen="data.subjects" in changes)
    dataset = Several(sources=tuple(dataset)) if isinstance(dataset, Sequence) else dataset
    tuning = {key: config.pop(key) for key in ("search", "tune") if command == "tune"}
    settings = Settings.from_plain(config)
    identity = source_identity(source, open_source(source, allow)) if command in FIXED else None
    for change in what_has_changed(old, dataset, settings, identity):
        log.warning("This may not repeat the run exactly: %s.", change)

    new: RunFolder
    if command == "train":
        new = premov.train(dataset, settings, out)
    elif command == "tune":
        options = keywords(premov.tune, tuning["tune"], "tune.")
        new = premov.tune(dataset, settings, out, tuning["search"], **options)
    else:
        new = getattr(premov, command)(source, dataset, out, settings, allow)
    compare_outcomes(old, new)
    return new


def _one_run(path: Path) -> RunFolder:
    run = find_runs(path)[0]
    if run.path != path:
        raise PremovError(f"{path} is not one run. Give one of those in it, such as {run.path}.")
    if not {"data", "data_files", "model"} <= run.config.keys():
        raise PremovError(
            f"{path / 'config.yaml'} is incomplete, as it is if a job fails before it has found "
            "its data. Run the first command again."
        )
    return run


def _command(config: Mapping[str, Any]) -> str:
    if "source" in config:
        return "explain" if config.get("command") == "explain" else "evaluate"
    return "adapt" if "adapted_from" in config else "tune" if "search" in config else "train"


def _repeatable(run: RunFolder) -> dict[str, Any]:
    """The stored settings, as they must be to do the same here and today."""
    config = {k: v for k, v in run.config.items() if k not in (*_SOURCE_KEYS, "command")}
    if "refit" not in config and not run.table("curves").empty:
        # Every network was then trained as published: no refit, augmentation or scaled last layer.
        config["trainer"]["name"] = "paper"
    # Someone else's run must not send results to their account, or make their folders here.
    config["logger"] = plain(configure().logger)
    copies = Path(str(config.get("checkpoint_dir")))
    if len(copies.parts) > 1 and not copies.is_dir():
        config["checkpoint_dir"] = None
    for keys in _sources(config["data"]):
        if isinstance(keys.get("root"), str):
            keys["root"] = _located(keys["root"], run)
    return config


def _with_presets(changes: Mapping[str, Any]) -> dict[str, Any]:
    """A preset, as in ``split=kfold``, replaces its group before any single key is changed."""
    groups = {}
    for key, name in changes.items():
        if key in _WHOLE_GROUPS and isinstance(name, str):
            groups[key] = plain(getattr(configure(**{key: name}), key))
        elif key in ("data", "model", "experiment", "debug", "search") and not isinstance(
            name, Mapping
        ):
            raise PremovError(
                f"{key}={name} would not repeat this run. Change single keys, such as seed=1 or "
                "data.root=DIR, or start a new run with premov train."
            )
    return groups | {key: value for key, value in changes.items() if key not in groups}


def _sources(data: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The keys of the dataset, or those of each of its sources."""
    if data.get("name") == Several.name and "_target_" not in data:
        for source in data.get("sources", ()):
            yield from _sources(source)
    else:
        yield data


def _located(path: str, run: RunFolder) -> str:
    """A stored path, as seen from here."""
    started_in, here = run.manifest.working_dir, Path.cwd()
    # An older run does not say where it was started, but usually lies a little below that folder.
    folders = (
        [run.path / started_in, here] if started_in else [here, *run.path.resolve().parents[:3]]
    )
    for folder in folders:
        if (found := (folder / path).resolve()).exists():
            return path if found == (here / path).resolve() else str(found)
    return path


def _source(run: RunFolder) -> str:
    name = next(str(run.config[key]["name"]) for key in _SOURCE_KEYS if key in run.config)
    if not source_path(found := _located(name, run)).exists():
        raise PremovError(
            f"Cannot find the decoder that {run.path} began with ({name}). Add source=PATH, for "
            "its run or its checkpoint."
        )
    return found


def _dataset(run: RunFolder, data: dict[str, Any], is_chosen: bool) -> Dataset:
    """Unless the user has chosen the subjects anew, people who have joined since are left out."""
    for keys in _sources(data):
        if "_target_" not in keys and (name := keys.get("name")) not in preset_names("data"):
            named = "" if name == "memory" else ", or add data._target_=file.Class"
            raise PremovError(
                f"{run.path} ran on a dataset that was made in Python ({name}), which it does not "
                f"store. Give it again with premov.rerun(run, out, dataset=...){named}."
            )
    dataset, before = build_dataset(data), run.config["data_files"]
    if not is_chosen and isinstance(before, dict) and set(before) < set(dataset.chosen_subjects()):
        joined = [subject for subject in dataset.chosen_subjects() if subject not in before]
        log.warning("Left out, as the run did not have them: %s.", listing(joined, 6))
        return build_dataset(data | {"subjects": list(before)})
    return dataset
