"""A whole run: load, check, fit every fold, and write the run folder."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from premov.datasets.base import Dataset
from premov.deploy.checkpoint import save_checkpoint
from premov.errors import PremovError
from premov.models.base import model_class
from premov.notes import Note, listing
from premov.preprocessing.cache import fingerprint
from premov.preprocessing.prepare import pool
from premov.preprocessing.signals import Signals
from premov.run_folder import Manifest, RunFolder
from premov.runs.cross_validation import DecodingTask, cross_validate
from premov.runs.data_hashes import subject_hash
from premov.runs.fitting import Fit, fit_fold, new_model
from premov.runs.lifecycle import claim, scratch_folder, versions
from premov.runs.loading import data_config, load_subject
from premov.runs.result_tables import KEYS, ResultTables, problem_name
from premov.runs.tracking import Log, tracking
from premov.settings import Settings
from premov.storage import file_name, write_bytes
from premov.training.splits import Fold, make_folds
from premov.typed import plain

log = logging.getLogger("premov")

Choose = Callable[[DecodingTask, Fold], Settings]
"""The settings that one fold is fitted with."""


def train(dataset: Dataset, settings: Settings, out: Path | str) -> RunFolder:
    """Train, test and audit a decoder for each subject, into the folder ``out``.

    If the same run has finished there, it is returned. If it was interrupted, it resumes.
    """
    return run_with(dataset, settings, Path(out), lambda task, fold: settings, {})


def run_config(dataset: Dataset, settings: Settings) -> dict[str, Any]:
    """``data_files`` holds a hash of each subject's data, so that a change in it is noticed."""
    keys, subjects = data_config(dataset), dataset.chosen_subjects()
    hashes = {str(s): subject_hash(dataset, s, remember=settings.cache) for s in subjects}
    return {"data": keys, "data_files": hashes, **plain(settings)}


def run_with(
    dataset: Dataset, settings: Settings, out: Path, choose: Choose, more: Mapping[str, Any]
) -> RunFolder:
    """``more`` is the config of a search, whose workers wait for the one that writes the run."""
    run, config = RunFolder(out), run_config(dataset, settings) | dict(more)
    with claim(run, config, dataset, wait=bool(more)) as unfinished:
        if not unfinished:
            log.info("%s has already finished.", out)
            return run
        with tracking(settings.logger, run, config) as track, thread_limit(settings.threads):
            manifest = _fit_and_write(dataset, settings, run, choose, track)
        run.write_manifest(replace(manifest, status="finished"))
    return run


def make_tasks(dataset: Dataset, settings: Settings) -> tuple[list[DecodingTask], ResultTables]:
    """Everything is loaded and checked before anything is trained."""
    model = model_class(settings.model)
    loaded = []
    for subject in dataset.chosen_subjects():
        log.info("Loading %s", subject)
        loaded += [(subject, signals) for signals in load_subject(dataset, subject, settings)]
    if not loaded:
        raise PremovError("There is no subject to train on. Check data.root and data.subjects.")
    simulated = any(signals.simulated for _, signals in loaded) and dataset.name != "simulated"
    tables = ResultTables("simulated_" * simulated + dataset.name, str(settings.model["name"]))
    for subject, notes in dict.fromkeys((subject, signals.notes) for subject, signals in loaded):
        tables.add_notes(subject, "", notes)
    if settings.split.name == "leave_one_subject_out":
        _require_alike(loaded)
        problems = dict.fromkeys(signals.classes for _, signals in loaded)
        loaded = [("all", pool([s for _, s in loaded if s.classes == p])) for p in problems]
        tables.add_notes("all", "", [*loaded[0][1].notes, *_pool_notes(dataset)])
    tasks = []
    for subject, signals in loaded:
        layout, first = signals.layout, loaded[0][1].layout
        if not signals.classes:
            columns = [*KEYS, *layout.targets, *(f"{name}_pred" for name in layout.targets)]
            if len(set(columns)) < len(columns):
                raise PremovError(f"Rename the targets {layout.targets}: two columns would clash.")
            if (layout.targets, layout.units) != (first.targets, first.units):
                raise PremovError(
                    f"Subject {subject} has other targets or units than the first: "
                    f"{layout.targets} in {layout.units}. Train them in separate runs."
                )
        new_model(signals, settings.preprocess.channels or layout.eeg, settings)
        folds = make_folds(signals.trials, settings.split, stratify=model.classifier)
        tasks.append(DecodingTask(subject, signals, folds))
    return tasks, tables


def _pool_notes(dataset: Dataset) -> list[Note]:
    reasons = [
        "Each person was cleaned and scaled by their own EEG. The stored decoder has the mean of "
        "those cleanings, so it may do worse on a new person than these scores say."
    ]
    if len(dataset.chosen_subjects()) == 2:
        reasons.append(
            "With two people, a fit is validated on the person whom it was trained on. Add a third."
        )
    return [Note("warning", "", reason) for reason in reasons]


def _require_alike(loaded: list[tuple[str, Signals]]) -> None:
    """Subjects who share a classifier need the same classes, and epochs of one length."""
    found: dict[str, list[str]] = {}
    for subject, signals in loaded:
        if signals.classes:
            problem = f"{problem_name(signals.classes)} in {signals.trials[0].stop} samples"
            found.setdefault(subject, []).append(problem)
    for (first, theirs), (subject, own) in pairwise(found.items()):
        if own != theirs:
            raise PremovError(
                f"Subject {subject} has {listing(own, 3)}, but subject {first} has "
                f"{listing(theirs, 3)}. Make them alike with classify.epoch_s and data.classes, "
                "or set data.subjects."
            )


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads or before)
            yield
    finally:
        torch.set_num_threads(before)


def _fit_and_write(
    dataset: Dataset, settings: Settings, run: RunFolder, choose: Choose, track: Log
) -> Manifest:
    tasks, tables = make_tasks(dataset, settings)

    def fit(task: DecodingTask, fold: Fold, changes: Mapping[str, Any]) -> Fit:
        def on_epoch(epoch: int, train_loss: float, val_loss: float) -> None:
            prefix = f"{task.subject}/fold {fold.name}"
            track({f"{prefix}/train_loss": train_loss, f"{prefix}/val_loss": val_loss})

        chosen = choose(task, fold).replace(changes) if changes else choose(task, fold)
        return fit_fold(task.signals, fold, chosen, scratch_folder(run), on_epoch)

    how = "" if model_class(settings.model).closed_form else f", trainer={settings.trainer.name}"
    for task in tasks:
        whose = " ".join([task.subject, problem_name(task.signals.classes)]).strip()
        size = f"{len(task.signals.trials)} {'trials' if task.signals.has_trials else 'blocks'}"
        log.info(f"Fitting {tables.model} to {whose} ({size}{how})")
        decoder = cross_validate(task, settings, fit, tables)
        several = sum(other.subject == task.subject for other in tasks) > 1
        name = "_".join(map(file_name, (task.subject, *task.signals.classes * several)))
        save_checkpoint(decoder, run.path / "checkpoints" / f"{name}.ckpt")
    tables.write(run.path)
    classes = list(dict.fromkeys(name for task in tasks for name in task.signals.classes))
    manifest = Manifest(
        "running",
        simulated=any(task.signals.simulated for task in tasks),
        targets=[] if classes else decoder.targets,
        units=[] if classes else decoder.units,
        classes=classes,
        channels=list(decoder.parts.spatial.channels),
        sfreq=decoder.output_sfreq,
        lookahead_ms=round(1000 * decoder.lookahead_s, 3),
        versions=versions(),
    )
    run.write_manifest(manifest)
    if settings.report:
        from premov.reporting.report import write_run_report

        write_run_report(run)
    if settings.checkpoint_dir:
        for file in run.checkpoints:  # named by content, so that none is ever overwritten
            parts = (tables.dataset, file_name(tables.model), file.stem, fingerprint(file)[:8])
            write_bytes(settings.checkpoint_dir / f"{'_'.join(parts)}.ckpt", file.read_bytes())
    return manifest
