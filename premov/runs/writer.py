"""Write a run folder: its checkpoints, its long tables, its manifest and its report."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from premov.config.classes import user_classes, with_class_names
from premov.config.settings import Settings, resolve_training
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.deploy.checkpoint import load_decoder, save_checkpoint
from premov.deploy.decoder import Decoder, Pipeline
from premov.errors import PremovError
from premov.evaluation.best_trials import winners
from premov.folds.splits import Fold
from premov.folds.tasks import DecodingTask
from premov.limits import memory_errors
from premov.models.base import FitReport, Model
from premov.notes import Code, Note, listing
from premov.preprocessing.signals import Signals
from premov.preprocessing.timeline import used_timeline
from premov.process import found_finished, thread_limit
from premov.reporting.methods import methods_paragraph
from premov.runs.fitting import FoldResult
from premov.runs.lifecycle import describe_source_data, lock_run, move_to_earlier, scratch_folder
from premov.storage.files import (
    checkpoint_stems,
    file_name,
    require_writable,
    shortened,
    write_bytes,
    write_table,
    write_text,
)
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import MOST_DRAWN, Manifest, RunFolder, versions, working_dir
from premov.training.accelerators import scoring_accelerator
from premov.training.fit_options import FitOptions
from premov.training.tracking import Tracker, tracking

log = logging.getLogger("premov")

Scores = dict[str, dict[str, float]]
"""The metrics of each target. A classifier has one "target": its classification problem."""
_CONTROL_METRICS = ("r", "accuracy", "balanced_accuracy")


@contextmanager
def open_run(
    run: RunFolder,
    config: Mapping[str, Any],
    dataset: Dataset,
    settings: Settings,
    wait: bool = False,
) -> Iterator["RunWriter | None"]:
    """Lock the folder and yield its writer, or None if the same run has already finished there.

    After the block, write the tables and the report, and mark the run as finished. With ``wait``,
    wait for another process that holds the lock.
    """
    with lock_run(run, config, dataset, wait=wait) as is_unfinished:
        if not is_unfinished:
            check_finished_run(run, settings)
            yield None
            return
        if settings.checkpoint_dir and "source" not in config:  # evaluate saves no new decoder
            require_writable(settings.checkpoint_dir, "Choose another checkpoint_dir, or null.")
        with (
            tracking(settings.logger, run, config, winners(run)) as tracker,
            thread_limit(settings.threads),
        ):
            writer = RunWriter(tracker, config, dataset.name, settings)
            yield writer
            manifest = writer.write_results()
        run.write_manifest(replace(manifest, status="finished", files=run.digests()))


def check_finished_run(run: RunFolder, settings: Settings) -> None:
    """Report that a run has already finished, or refuse it if the user's network has changed."""
    if classes := user_classes(settings.model):
        for checkpoint in run.checkpoints:  # loading notices an edit in any file that it imports
            load_decoder(checkpoint, classes)
    found_finished.add(run.path)
    log.info("%s has already finished.", run.path)


class RunWriter:
    """Saves each decoder at once, and gathers the tables and the manifest until the run ends."""

    def __init__(
        self, tracker: Tracker, config: Mapping[str, Any], dataset_name: str, settings: Settings
    ) -> None:
        self.run, self.tracker, self.config, self.settings = tracker.run, tracker, config, settings
        self.tables = ResultTables(dataset_name, str(settings.model["name"]))
        self.manifest = Manifest(
            "running", versions=versions(), working_dir=working_dir(self.run), accelerator="cpu"
        )
        self.n_tasks: Counter[str] = Counter()  # a subject may have several classifiers
        self.channel_sets: set[frozenset[str]] = set()

    def record_tasks(
        self, tasks: Sequence[DecodingTask], notes: Iterable[tuple[str, Note]]
    ) -> None:
        """Record the tasks in the manifest, and add the (subject, note) pairs on their data."""
        self.record_data([task.signals for task in tasks])
        self.n_tasks.update(task.subject for task in tasks)
        for subject, note in notes:
            self.tables.add_notes(subject, "", [note])

    def record_data(self, scored: Sequence[Signals]) -> None:
        """Record in the manifest what kind of data the run uses."""
        trial_kinds = {}  # by key, so that a trial counts once even if several classifiers use it
        for signals in scored:
            for trial in signals.trials:
                key = trial.recording.subject, trial.recording.name, trial.number
                trial_kinds[key] = "block" if trial.is_block else "trial"
        self.manifest = replace(
            self.manifest,
            simulated=any(signals.simulated for signals in scored),
            classes=list(dict.fromkeys(name for signals in scored for name in signals.classes)),
            cues=all(signals.cues for signals in scored),
            raw_sfreq=min(signals.layout.raw_sfreq for signals in scored),
            pieces=dict(Counter(trial_kinds.values())),
        )
        if self.manifest.simulated and self.tables.dataset != "simulated":
            self.tables.dataset = f"simulated_{self.tables.dataset}"

    def record_decoder(self, decoder: Decoder) -> None:
        """Record the decoder's inputs and outputs in the manifest. The last decoder wins."""
        self.manifest = replace(
            self.manifest,
            targets=[] if decoder.classifier else decoder.targets,
            units=[] if decoder.classifier else decoder.units,
            channels=list(decoder.parts.spatial.channels),
            sfreq=decoder.output_sfreq,
            lookahead_ms=round(1000 * decoder.lookahead_s, 3),
            reads=_input_description(decoder.parts.model),
            on_crops=decoder.parts.model.crop > 1,
        )

    def record_accelerator(self, decoder: Decoder) -> None:
        """Record where the decoder's model runs, which for a network is where it was trained."""
        accelerator = scoring_accelerator(self.settings.trainer, decoder.parts.model)
        self.manifest = replace(self.manifest, accelerator=accelerator)

    def fit_options(self, task: DecodingTask, fold: Fold, source: Pipeline | None) -> FitOptions:
        """Return the scratch folder, the logger and the pretrained ``source`` for one fit."""
        return FitOptions(
            scratch_folder(self.run),
            make_logger=partial(self.tracker.fold_logger, task.subject, fold.name),
            on_epoch=partial(self.tracker.log_epoch, task.subject, fold.name),
            source=source,
        )

    def save_decoder(self, task: DecodingTask, fits: Sequence[FoldResult]) -> None:
        """Save the last fit's decoder, and record the settings that the fits really used."""
        decoder, training = fits[-1].decoder, list(self.manifest.training)
        for fit in fits:
            used = resolve_training(plain(fit.windows.settings), decoder.classifier)
            used = with_class_names(used)
            if fit.report.curve and used not in training:  # a closed-form fit has no curve
                training.append(used)
        self.record_accelerator(decoder)
        self.channel_sets.add(frozenset(decoder.parts.spatial.channels))
        self.manifest = replace(
            self.manifest,
            refitted=self.manifest.refitted or fits[-1].is_refitted,
            channel_counts=sorted(map(len, self.channel_sets)),
            training=training,
        )
        # The classes in the file's name tell a subject's classifiers apart.
        classes = task.signals.classes if self.n_tasks[task.subject] > 1 else ()
        self.save_checkpoint(decoder, task.subject, classes)

    def save_checkpoint(self, decoder: Decoder, subject: str, classes: Sequence[str] = ()) -> None:
        """Save a decoder in the run and in ``checkpoint_dir``.

        If an unfinished run has left a different checkpoint of that name, move it to ``.earlier``.
        """
        self.record_decoder(decoder)
        folder = self.run.path / "checkpoints"
        file, long_name = (folder / f"{stem}.ckpt" for stem in checkpoint_stems(subject, classes))
        if long_name in self.run.checkpoints:  # an earlier release began this run
            file = long_name
        if file.exists():
            candidate = scratch_folder(self.run) / "decoder.ckpt"
            save_checkpoint(decoder, candidate)
            if candidate.read_bytes() != file.read_bytes():
                move_to_earlier(self.run, [file])
        save_checkpoint(decoder, file)
        if copy_dir := self.settings.checkpoint_dir:  # a hash in the name prevents overwriting
            name_parts = self.tables.dataset, file_name(self.tables.model), file.stem
            name = shortened("_".join([*name_parts, fingerprint(file)[:8]]), longest=150)
            write_bytes(copy_dir / f"{name}.ckpt", file.read_bytes())

    @contextmanager
    def after_training(self) -> Iterator[None]:
        """Tell the user, on any error in the block, where the decoders are and how to resume."""
        try:
            with memory_errors():
                yield
        except Exception as error:
            if "source" in self.config:  # evaluate and explain train nothing
                raise
            path, names = self.run.path, listing([file.name for file in self.run.checkpoints], 3)
            advice = (
                f"The training is not lost: {path / 'checkpoints'} holds {names}, ready for premov "
                "export. To resume without training a network again, run the same command with "
                f"hydra.run.dir={path} (for a sweep, with the same hydra.sweep.dir)."
            )
            if isinstance(error, PremovError):  # the command line prints only its message
                raise PremovError(f"{error} {advice}") from error
            error.add_note(advice)
            raise

    def write_results(self) -> Manifest:
        """Write the tables, the manifest, the methods paragraph and the report."""
        manifest = self.manifest
        if source := self.config.get("source") or self.config.get("adapted_from"):
            manifest = replace(manifest, source_data=describe_source_data(source["name"]))
        with self.after_training():
            self.tables.write(self.run.path)
            self.run.write_manifest(manifest)
            if self.run.has_scores:
                write_text(self.run.path / "methods.txt", methods_paragraph(self.run) + "\n")
            if self.run.has_scores and self.settings.report:
                from premov.reporting.report import write_run_report  # imports matplotlib

                write_run_report(self.run)
        return manifest


class ResultTables:
    """The long tables of a run folder, gathered fold by fold."""

    def __init__(self, dataset: str, model: str) -> None:
        self.dataset, self.model = dataset, model
        self.parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self.timelines: dict[str, pd.DataFrame] = {}
        self.muted: set[Code] = set()  # notes that do not apply to this run
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)

    def add(self, name: str, table: pd.DataFrame, **keys: str) -> None:
        """Add rows to ``<name>.csv``, with the constant columns ``keys`` in front."""
        if len(table):
            self.parts[name].append(table.assign(**keys)[[*keys, *table.columns]])

    def add_notes(self, subject: str, fold: str, notes: Iterable[Note]) -> None:
        self.rows["notes"] += [
            {"subject": subject, "fold": fold, **note.to_row()}
            for note in notes
            if note.code not in self.muted
        ]

    def add_fit(self, subject: str, fold: str, fit: FitReport) -> None:
        """Add a fit's notes, its learning curve and the features that it selected."""
        self.add_notes(subject, fold, fit.notes)
        keys = {"subject": subject, "fold": fold}
        self.rows["curves"] += [
            keys | {"epoch": epoch, "train_loss": train_loss, "val_loss": val_loss}
            for epoch, (train_loss, val_loss) in enumerate(fit.curve)
        ]
        self.rows["selected"] += [
            keys | {"target": target, "feature": feature}
            for target, features in fit.selected.items()
            for feature in features
        ]

    def add_scores(self, subject: str, fold: str, split: str, scores: Scores) -> None:
        keys = {"dataset": self.dataset, "subject": subject, "model": self.model, "fold": fold}
        self.rows["results"] += [
            keys | {"split": split, "target": target, "metric": metric, "value": value}
            for target, metrics in scores.items()
            for metric, value in metrics.items()
        ]

    def add_control(self, subject: str, fold: str, scores: Scores, suffix: str) -> None:
        """Add the main test scores of a control, as metrics like ``r_uncleaned``."""
        renamed = {
            target: {
                f"{name}_{suffix}": value
                for name, value in metrics.items()
                if name in _CONTROL_METRICS
            }
            for target, metrics in scores.items()
        }
        self.add_scores(subject, fold, "test", renamed)

    def add_timelines(self, signals: Signals, sfreq: float) -> None:
        """Keep the data for the report's timeline. A subject's last classifier wins."""
        for subject in plotted_subjects(signals):
            self.timelines[subject] = used_timeline(signals, subject, sfreq)

    def remove_scores(self, **keys: str) -> None:
        """Remove the rows of ``results.csv`` whose columns have all these values."""
        self.rows["results"] = [
            row
            for row in self.rows["results"]
            if any(row[column] != value for column, value in keys.items())
        ]

    def write(self, folder: Path) -> None:
        for subject, timeline in self.timelines.items():
            self.add("timeline", timeline.astype({"low": "f4", "high": "f4"}), subject=subject)
        for name, rows in self.rows.items():
            self.add(name, pd.DataFrame(rows))
        for name, parts in self.parts.items():
            write_table(folder / f"{name}.csv", pd.concat(parts, ignore_index=True))


def plotted_subjects(signals: Signals) -> list[str]:
    """Return the subjects that get figures in the report: the first few of a large pool."""
    subjects = dict.fromkeys(trial.recording.subject for trial in signals.trials)
    return list(subjects)[:MOST_DRAWN]


def _input_description(model: Model) -> str:
    """Describe the model's input for the methods paragraph, unless it is just ``window.lag_ms``."""
    if model.reads or model.context <= model.shape.n_times:
        return model.reads
    span_ms = 1000 * (model.context - 1) / model.shape.sfreq
    lag_ms = 1000 * (model.shape.n_times - 1) / model.shape.sfreq
    return f"{span_ms:.0f} ms of EEG in all, through a window of {lag_ms:.0f} ms"
