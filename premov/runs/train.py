"""A whole run: load, check, fit every fold, and write the run folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.datasets.several import Several
from premov.deploy.checkpoint import save_checkpoint
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.folds.fold_windows import model_shape
from premov.folds.loading import wants_classes
from premov.folds.tasks import DecodingTask, make_tasks
from premov.models.creation import create_model, is_classifier
from premov.notes import Note
from premov.runs.cross_validation import Fitter, fit_folds, score_folds
from premov.runs.lifecycle import naming_stored_decoders, scratch_folder, set_aside
from premov.runs.result_tables import FLAGS, KEYS, ResultTables
from premov.runs.skeleton import describe_run, fill_run, run_config
from premov.storage.files import checkpoint_stems, file_name, shortened, write_bytes
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import Manifest, RunFolder
from premov.training.tracking import Tracker

log = logging.getLogger("premov")


def train(dataset: Dataset | Sequence[Dataset], settings: Settings, out: Path | str) -> RunFolder:
    """Train, test and audit a decoder for each subject.

    Args:
        dataset: The recordings. A list counts as one dataset that holds all their people.
        settings: The model, preprocessing and split, from `configure`.
        out: The run folder to write.

    If the same run has finished in ``out``, it is returned. If it was interrupted, it resumes.
    """
    if settings.adapt.freeze or settings.adapt.lr:
        raise PremovError("adapt.freeze and adapt.lr are for premov adapt. Leave them out.")
    run = RunFolder(Path(out))
    dataset = Several(sources=tuple(dataset)) if isinstance(dataset, Sequence) else dataset

    def write(tracker: Tracker) -> Manifest:
        return fit_and_write(*checked_tasks(dataset, settings), dataset, Fitter(settings, tracker))

    return fill_run(run, run_config(dataset, settings), dataset, settings, write)


def checked_tasks(
    dataset: Dataset, settings: Settings, may_classify: bool = True
) -> tuple[list[DecodingTask], list[tuple[str, Note]]]:
    """Everything is loaded and checked before anything is trained."""
    classifier = is_classifier(settings.model, may_classify and wants_classes(dataset, settings))
    if settings.classify.enabled not in (None, classifier):
        raise PremovError(
            "classify.enabled is for window networks, such as eegnet. Set it to null."
        )
    tasks, notes = make_tasks(dataset, dataset.chosen_subjects(), settings, classifier)
    for task in tasks:
        layout, first = task.signals.layout, tasks[0].signals.layout
        if not classifier:
            columns = [*KEYS, *layout.targets, *(f"{name}_pred" for name in layout.targets)]
            columns += FLAGS if settings.include_rest or settings.device.enabled else ()
            columns += [f"{name}_spread" for name in layout.targets if settings.ensemble > 1]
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
    fitter: Fitter,
) -> Manifest:
    settings, run = fitter.settings, fitter.tracker.run
    simulated = any(task.signals.simulated for task in tasks)
    tables = ResultTables(dataset.name, str(settings.model["name"]), simulated)
    for subject, note in notes:
        tables.add_notes(subject, "", [note])

    inputs, refitted = set(), False
    for task in tasks:
        whose = f"{task.subject} {task.signals.problem}".strip()
        size = f"{len(task.signals.trials)} {'trials' if task.signals.has_trials else 'blocks'}"
        log.info(f"Fitting {tables.model} to {whose} ({size})")
        fits = fit_folds(task, fitter)
        decoder, refitted = fits[-1].decoder, refitted or fits[-1].is_refitted
        inputs.add(frozenset(decoder.parts.spatial.channels))
        words = [task.subject]
        if sum(other.subject == task.subject for other in tasks) > 1:
            words += task.signals.classes
        store(decoder, run, words, tables, settings)  # first, so that no later error costs the fit
        with naming_stored_decoders(run):
            score_folds(task, fits, fitter, tables)
            if settings.report:
                tables.add_timelines(task.signals, decoder.output_sfreq)
        del fits  # or every fold's model would stay in memory while the next task is fitted
    with naming_stored_decoders(run):
        tables.write(run.path)
    manifest = describe_run(decoder, [task.signals for task in tasks], refitted)
    return replace(manifest, channel_counts=sorted(map(len, inputs)))


def store(
    decoder: Decoder, run: RunFolder, words: Sequence[str], tables: ResultTables, settings: Settings
) -> None:
    """Save the decoder in the run under a name of these ``words``, and in ``checkpoint_dir``.

    A different decoder that an unfinished run has left under that name is moved to ``.earlier``.
    """
    new, old = (run.path / f"checkpoints/{s}.ckpt" for s in checkpoint_stems(words[0], words[1:]))
    file = old if old in run.checkpoints else new  # an earlier premov may have begun this run
    if file.exists():
        candidate = scratch_folder(run) / "decoder.ckpt"
        save_checkpoint(decoder, candidate)
        if candidate.read_bytes() != file.read_bytes():
            set_aside(run, [file])
    save_checkpoint(decoder, file)
    if settings.checkpoint_dir:  # named by content, so that none is ever overwritten
        parts = (tables.dataset, file_name(tables.model), file.stem, fingerprint(file)[:8])
        name = shortened("_".join(parts), longest=150)
        write_bytes(settings.checkpoint_dir / f"{name}.ckpt", file.read_bytes())
