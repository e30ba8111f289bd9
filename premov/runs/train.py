"""A whole run: load, check, fit every fold, and write the run folder."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from premov.datasets.base import Dataset
from premov.deploy.checkpoint import save_checkpoint
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.models.base import create_model, model_class
from premov.notes import Note
from premov.preprocessing.cache import fingerprint
from premov.run_folder import Manifest, RunFolder
from premov.runs.cross_validation import cross_validate
from premov.runs.fitting import Fit, fit_fold
from premov.runs.lifecycle import scratch_folder
from premov.runs.result_tables import FLAGS, KEYS, ResultTables
from premov.runs.skeleton import describe_run, fill_run, run_config
from premov.settings import Settings
from premov.storage import file_name, write_bytes
from premov.training.fold_windows import model_shape
from premov.training.splits import Fold
from premov.training.tasks import DecodingTask, make_tasks
from premov.training.tracking import Tracker

log = logging.getLogger("premov")

Choose = Callable[[DecodingTask, Fold], Settings]
"""The settings that one fold is fitted with."""


def train(dataset: Dataset, settings: Settings, out: Path | str) -> RunFolder:
    """Train, test and audit a decoder for each subject, into the folder ``out``.

    If the same run has finished there, it is returned. If it was interrupted, it resumes.
    """
    return run_with(dataset, settings, Path(out), lambda task, fold: settings, {})


def run_with(
    dataset: Dataset, settings: Settings, out: Path, choose: Choose, more: Mapping[str, Any]
) -> RunFolder:
    """``more`` is the config of a search, whose workers wait for the one that writes the run."""
    run = RunFolder(out)

    def write(tracker: Tracker) -> Manifest:
        tasks, notes = checked_tasks(dataset, settings)
        return fit_and_write(tasks, notes, dataset, settings, run, choose, tracker)

    return fill_run(
        run, run_config(dataset, settings) | dict(more), dataset, settings, write, bool(more)
    )


def checked_tasks(
    dataset: Dataset, settings: Settings
) -> tuple[list[DecodingTask], list[tuple[str, Note]]]:
    """Everything is loaded and checked before anything is trained."""
    classifier = model_class(settings.model).classifier
    tasks, notes = make_tasks(dataset, dataset.chosen_subjects(), settings, classifier)
    for task in tasks:
        layout, first = task.signals.layout, tasks[0].signals.layout
        if not classifier:
            columns = [*KEYS, *layout.targets, *(f"{name}_pred" for name in layout.targets)]
            columns += FLAGS if settings.include_rest or settings.device.enabled else ()
            if len(set(columns)) < len(columns):
                raise PremovError(f"Rename the targets {layout.targets}: two columns would clash.")
            if (layout.targets, layout.units) != (first.targets, first.units):
                raise PremovError(
                    f"Subject {task.subject} has other targets or units than the first: "
                    f"{layout.targets} in {layout.units}. Train them in separate runs."
                )
        channels = settings.preprocess.channels or layout.eeg
        shape = model_shape(task.signals, channels, settings.preprocess, settings.window)
        create_model(settings.model, shape)
    return tasks, notes


def fit_and_write(
    tasks: Sequence[DecodingTask],
    notes: Sequence[tuple[str, Note]],
    dataset: Dataset,
    settings: Settings,
    run: RunFolder,
    choose: Choose,
    tracker: Tracker,
) -> Manifest:
    simulated = any(task.signals.simulated for task in tasks)
    tables = ResultTables(dataset.name, str(settings.model["name"]), simulated)
    for subject, note in notes:
        tables.add_notes(subject, "", [note])

    def fit(task: DecodingTask, fold: Fold, changes: Mapping[str, Any], score_val: bool) -> Fit:
        chosen = choose(task, fold).replace(changes) if changes else choose(task, fold)
        logger = partial(tracker.fold_logger, task.subject, fold.name)
        on_epoch = partial(tracker.log_epoch, task.subject, fold.name)
        scratch, source = scratch_folder(run), task.source
        return fit_fold(task.signals, fold, chosen, scratch, logger, on_epoch, source, score_val)

    how = "" if model_class(settings.model).closed_form else f", trainer={settings.trainer.name}"
    for task in tasks:
        whose = f"{task.subject} {task.signals.problem}".strip()
        size = f"{len(task.signals.trials)} {'trials' if task.signals.has_trials else 'blocks'}"
        log.info(f"Fitting {tables.model} to {whose} ({size}{how})")
        decoder = cross_validate(task, settings, fit, tables)
        if settings.report:
            tables.add_timelines(task.signals, decoder.output_sfreq)
        words = [task.subject]
        if sum(other.subject == task.subject for other in tasks) > 1:
            words += task.signals.classes
        store(decoder, run, words, tables, settings)
    tables.write(run.path)
    return describe_run(decoder, [task.signals for task in tasks])


def store(
    decoder: Decoder, run: RunFolder, words: Sequence[str], tables: ResultTables, settings: Settings
) -> None:
    """Into the run under a name of these ``words``, and into ``checkpoint_dir``."""
    file = run.path / "checkpoints" / f"{'_'.join(map(file_name, words))}.ckpt"
    save_checkpoint(decoder, file)
    if settings.checkpoint_dir:  # named by content, so that none is ever overwritten
        parts = (tables.dataset, file_name(tables.model), file.stem, fingerprint(file)[:8])
        write_bytes(settings.checkpoint_dir / f"{'_'.join(parts)}.ckpt", file.read_bytes())
