"""Fitting a stored decoder to each new subject, from a little of their data."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.config.presets import configure
from premov.config.settings import Settings
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.deploy.assembly import recalibrated
from premov.deploy.decoder import Decoder, Pipeline
from premov.deploy.own_classes import Allowed
from premov.errors import NoTargets, PremovError
from premov.evaluation.replay import with_targets_of
from premov.folds.fold_windows import FoldWindows
from premov.folds.seen_trials import seen_trials
from premov.folds.splits import Fold, first_minute
from premov.folds.tasks import DecodingTask
from premov.notes import FILLED, Note
from premov.preprocessing.prepare import prepare
from premov.recording import Targets
from premov.runs.cross_validation import Fitter
from premov.runs.result_tables import ResultTables
from premov.runs.skeleton import describe_run, fill_run, run_config
from premov.runs.stored_decoders import (
    StoredDecoder,
    decoders_for,
    open_source,
    seen_notes,
    settings_of,
    source_identity,
)
from premov.runs.train import checked_tasks, fit_and_write, store
from premov.storage.run_folder import Manifest, RunFolder
from premov.training.tracking import Tracker

log = logging.getLogger("premov")
_NO_TARGETS = (
    "The recordings have no targets, so the source's model was left as it is. Only its scaling "
    "was fitted, to the first {:.0f} s, and nothing was scored. Set data.targets or data.cues "
    "to fit and score it."
)


def adapt(
    source: Path | str | Decoder,
    dataset: Dataset,
    out: Path | str,
    settings: Settings | None = None,
    allow: Allowed = (),
) -> RunFolder:
    """Fit a stored decoder to each new subject, and score it.

    Args:
        source: A `Decoder`, a checkpoint, a run folder or ``"pretrained:imagery"``, which decides
            the model, its preprocessing and its target.
        dataset: The new people's recordings. Without targets, only the cleaning is fitted.
        out: The run folder to write.
        settings: Their split says which of a subject's trials are fitted on, and which are scored.
            The ``adapt`` and ``trainer`` keys say how a network learns.
        allow: Your own classes that it may import, as for `load_decoder`.
    """
    stored, run = open_source(source, allow), RunFolder(Path(out))
    own = _settings(stored[0], settings or configure(preprocess="generic"))

    def write(tracker: Tracker) -> Manifest:
        try:
            with _naming_the_source():
                tasks, notes = checked_tasks(dataset, own, may_classify=False)
        except NoTargets as lack:
            _require_no_targets_at_all(dataset, lack)
            return _without_targets(stored, dataset, own, run)
        sources = {}
        for task in tasks:
            decoder = decoders_for(task.subject, stored)[0].decoder
            task = replace(task, signals=with_targets_of(decoder, task.signals))
            sources[task] = decoder.parts
            notes += [(task.subject, note) for note in _warnings(task, decoder.parts)]
        return fit_and_write(list(sources), notes, dataset, Fitter(own, tracker, sources=sources))

    config = run_config(dataset, own)
    config["adapted_from"] = source_identity(source, stored)
    # The source decides the channels, and a list of them all would crowd every comparison.
    config["preprocess"]["channels"] = stored[0].trained_with.get("preprocess", {}).get("channels")
    config["preprocess"]["fill_in"] = False  # as older runs have it. Adapting always fills in.
    return fill_run(run, config, dataset, own, write)


def _settings(stored: StoredDecoder, others: Settings) -> Settings:
    parts = stored.decoder.parts
    if others.is_pool:
        raise PremovError(
            "premov adapt fits each subject by themselves. Leave out pool=true and "
            "split=leave_one_subject_out, which are for training its source."
        )
    if stored.decoder.classifier:
        raise PremovError(
            "A classifier cannot be adapted. Train one, with pool=true for several people."
        )
    changes: dict[str, object] = {
        "preprocess.fill_in": True,
        "ensemble": others.ensemble if others.ensemble > 1 else len(parts.model.members()),
        "preprocess.channels": parts.spatial.channels,
        "preprocess.sfreq": stored.decoder.output_sfreq,
    }
    if others.device.enabled:
        changes["device"] = plain(others.device)
    return settings_of(stored, others).replace(changes)


@contextmanager
def _naming_the_source() -> Iterator[None]:
    """The usual remedy for a doubtful channel is a key that the source has fixed."""
    try:
        yield
    except PremovError as error:
        if "preprocess." not in str(error):
            raise
        raise PremovError(
            f"{error} The source fixes the preprocess keys, so those must be set when it is "
            "trained."
        ) from error


def _warnings(task: DecodingTask, source: Pipeline) -> list[Note]:
    notes = seen_notes(source, task.signals, {i for fold in task.folds for i in fold.test})
    validated = {i for fold in task.folds for i in fold.val}
    if not notes and seen_trials(source.trained_on, source.channels, task.signals, validated):
        reason = "it was trained on some of the validation trials, so their scores are too good"
        notes.append(Note("warning", "The source", reason))
    if source.simulated and not task.signals.simulated:
        notes.append(Note("warning", "The source", "it was trained on simulated data"))
    return notes


def _require_no_targets_at_all(dataset: Dataset, lack: NoTargets) -> None:
    """One tracker's file that is missing must not cost the others their fit."""
    for subject in dataset.chosen_subjects():
        if labelled := [one.name for one in dataset.load(subject) if one.targets is not None]:
            raise PremovError(
                f"{lack.recording} has no targets, but {labelled[0]} has. Add its targets, or "
                "adapt to the recordings with and without targets in separate runs."
            ) from lack


def _without_targets(
    stored: Sequence[StoredDecoder], dataset: Dataset, settings: Settings, run: RunFolder
) -> Manifest:
    """Each subject's decoder is the source with their own cleaning, and their own range of EEG."""
    tables, used = ResultTables(dataset.name, str(settings.model["name"]), False), []
    for subject in dataset.chosen_subjects():
        source, recordings = decoders_for(subject, stored)[0].decoder, []
        if settings.device.enabled and not source.for_device:
            raise PremovError(
                "A device's decoder learns rest and its limits from targets, and these recordings "
                "have none. Set data.targets, or train the source with experiment=device."
            )
        for recording in dataset.load(subject):
            zeros = np.zeros((len(source.targets), recording.raw.n_times))
            targets = Targets(zeros, tuple(source.targets), tuple(source.units))
            recordings.append(replace(recording, targets=targets, trials=()))
        with _naming_the_source():
            signals = prepare(recordings, settings.preprocess, "position", by_first_minute=True)
        first = first_minute(signals.trials, np.arange(len(signals.trials)), source.output_sfreq)
        fold = Fold("all", first[:-1], first[-1:], first[:0])
        windows = FoldWindows(signals, fold, settings)
        decoder = Decoder(recalibrated(source.parts, windows))
        store(decoder, run, [subject], tables, settings)
        notes = [n for n in signals.notes if n.kind == "channel" or n.reason.startswith(FILLED)]
        notes += windows.notes
        seconds = sum(t.stop - t.start for t in windows.trials) / source.output_sfreq
        tables.add_notes(subject, "", [*notes, Note("warning", "", _NO_TARGETS.format(seconds))])
        for note in windows.notes:
            if note.kind == "warning":
                log.warning("%s: %s: %s", subject, note.item, note.reason)
        log.warning("%s: %s", subject, _NO_TARGETS.format(seconds))
        used.append(signals)
    tables.write(run.path)
    return describe_run(decoder, used)
