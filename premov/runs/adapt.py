"""``premov adapt``: fine-tune a pretrained decoder on a little data from each new subject."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from premov.config.presets import configure
from premov.config.settings import Settings
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.datasets.several import as_dataset
from premov.deploy.assembly import recalibrated
from premov.deploy.checkpoint import Allowed
from premov.deploy.decoder import Decoder, Pipeline
from premov.deploy.pretrained import (
    is_pretrained_only,
    refuse_pretrained_only,
    require_rebuildable,
    with_output_layer,
)
from premov.errors import NoTargets, PremovError, PreprocessError
from premov.evaluation.replay import with_targets_of
from premov.folds.fold_windows import FoldWindows
from premov.folds.seen_trials import seen_trials
from premov.folds.splits import Fold, first_minute
from premov.folds.tasks import DecodingTask
from premov.folds.unlabelled import with_zero_targets
from premov.notes import Code, Note
from premov.preprocessing.prepare import prepare
from premov.preprocessing.signals import Signals
from premov.process import restoring_global_state
from premov.runs.fine_tuning import explicit_defaults
from premov.runs.fitting import load_tasks
from premov.runs.lifecycle import run_config, with_recipe_as_begun
from premov.runs.stored_decoders import (
    StoredDecoder,
    decoders_for,
    leakage_notes,
    open_source,
    source_identity,
    with_source_settings,
)
from premov.runs.train import cross_validate
from premov.runs.writer import RunWriter, open_run
from premov.storage.run_folder import RunFolder

log = logging.getLogger("premov")
_INTERPOLATION_CODES = (Code.CHANNELS_INTERPOLATED, Code.CHANNEL_FAILS_LATER)


@restoring_global_state()
def adapt(
    source: Path | str | Decoder,
    dataset: Dataset,
    out: Path | str,
    settings: Settings | None = None,
    allow: Allowed = (),
) -> RunFolder:
    """Fine-tune a pretrained decoder on each new subject, and score it.

    Args:
        source: A `Decoder`, a checkpoint, a run folder or ``"pretrained:imagery"``. It fixes the
            model, its preprocessing and its target. One that was pretrained without targets gets a
            new output layer, for the ``target`` of the settings.
        dataset: The new subjects' recordings. Without targets, only the preprocessing is fitted.
        out: The run folder to write.
        settings: The ``split`` keys choose each subject's training and test trials. The ``adapt``
            and ``trainer`` keys control the fine-tuning of a network.
        allow: Your own classes that it may import, as for `load_decoder`.
    """
    dataset, stored, run = as_dataset(dataset), open_source(source, allow), RunFolder(Path(out))
    settings = _adapt_settings(stored[0], settings or configure(preprocess="generic"))
    settings = with_recipe_as_begun(run, settings)
    if isinstance(source, Decoder):  # a checkpoint has been rebuilt already
        require_rebuildable(source.parts)
    config = _adapt_config(source, stored, dataset, settings)

    with open_run(run, config, dataset, settings) as writer:
        if writer is None:  # the run has already finished
            return run
        try:
            with _explaining_fixed_preprocessing():
                tasks, notes = load_tasks(dataset, settings, may_classify=False)
        except NoTargets as error:
            _refuse_partial_targets(dataset, error)
            refuse_pretrained_only(stored[0].decoder)
            _recalibrate(stored, dataset, settings, writer)
            return run

        sources = {}  # each task's pretrained decoder
        for task in tasks:
            decoder = decoders_for(task.subject, stored)[0].decoder
            if is_pretrained_only(parts := decoder.parts):
                parts = with_output_layer(parts, task.signals.layout, settings.seed)
                notes += [(task.subject, note) for note in parts.model.notes]
            else:
                task = replace(task, signals=with_targets_of(decoder, task.signals))
            sources[task] = parts
            notes += [(task.subject, note) for note in _source_warnings(task, parts)]
        writer.record_tasks(list(sources), notes)
        for task, pretrained in sources.items():
            cross_validate(task, settings, writer, source=pretrained)
    return run


def _adapt_config(
    source: Path | str | Decoder,
    stored: Sequence[StoredDecoder],
    dataset: Dataset,
    settings: Settings,
) -> dict[str, Any]:
    """Return the content of the run's ``config.yaml``."""
    config = run_config(dataset, settings)
    config["adapted_from"] = source_identity(source, stored)
    # The source fixes these two. Listing all its channels would clutter every comparison of runs.
    config["preprocess"]["channels"] = stored[0].trained_with.get("preprocess", {}).get("channels")
    config["preprocess"]["fill_in"] = False
    parts = stored[0].decoder.parts
    if keys := explicit_defaults(settings, parts.model):
        config["overridden"] = keys
    is_shortened = parts.model.fine_tuning_epochs and not is_pretrained_only(parts)
    if "trainer.max_epochs" in keys and is_shortened:
        log.warning(
            "You or your preset set trainer.max_epochs=%d, so fine-tuning is not shortened.",
            settings.trainer.max_epochs,
        )
    return config


def _adapt_settings(stored: StoredDecoder, requested: Settings) -> Settings:
    """Combine the source's model and preprocessing with the user's other settings."""
    parts = stored.decoder.parts
    if requested.is_pool:
        raise PremovError(
            "premov adapt fits each subject separately. Leave out pool=true and "
            "split=leave_one_subject_out, which are for training its source."
        )
    if stored.decoder.classifier:
        raise PremovError(
            "A classifier cannot be adapted. Train one, with pool=true for several subjects."
        )
    changes: dict[str, object] = {
        "preprocess.fill_in": True,
        "ensemble": requested.ensemble if requested.ensemble > 1 else len(parts.model.members()),
        "preprocess.channels": parts.spatial.channels,
        "preprocess.sfreq": stored.decoder.output_sfreq,
    }
    if requested.device.enabled:
        changes["device"] = plain(requested.device)
    if is_pretrained_only(parts):
        changes |= {"target": requested.target, "include_rest": requested.include_rest}
        if requested.adapt.freeze is None and parts.model.frozen_layers:  # the output layer too
            changes["adapt.freeze"] = ()
    return with_source_settings(stored, requested).replace(changes)


@contextmanager
def _explaining_fixed_preprocessing() -> Iterator[None]:
    """Extend an error whose remedy is a ``preprocess`` key, which adapting cannot change."""
    try:
        yield
    except PreprocessError as error:
        raise PremovError(
            f"{error} The source fixes the preprocess keys, so those must be set when it is "
            "trained."
        ) from error


def _source_warnings(task: DecodingTask, source: Pipeline) -> list[Note]:
    """Warn if the source was trained on this task's held-out trials, or on simulated data."""
    test = {i for fold in task.folds for i in fold.test}
    val = {i for fold in task.folds for i in fold.val}
    notes = leakage_notes(source, task.signals, test)
    if not notes and seen_trials(source.trained_on, source.channels, task.signals, val):
        notes.append(Code.SOURCE_SAW_VALIDATION.note())
    if source.simulated and not task.signals.simulated:
        notes.append(Code.SOURCE_SIMULATED.note())
    has_own_step = any(hasattr(layer, "training_step") for layer in source.model.modules())
    if has_own_step and is_pretrained_only(source):
        notes.append(Code.PRETRAINING_STEP_RUNS.note())
    return notes


def _refuse_partial_targets(dataset: Dataset, error: NoTargets) -> None:
    """Refuse a dataset in which only some recordings have targets.

    Otherwise one missing tracker file would silently turn off fine-tuning for every subject.
    """
    for subject in dataset.chosen_subjects():
        for recording in dataset.load(subject):
            if recording.targets is not None:
                raise PremovError(
                    f"{error.recording} has no targets, but {recording.name} has. Add its targets, "
                    "or adapt to the recordings with and without targets in separate runs."
                ) from error


def _recalibrate(
    stored: Sequence[StoredDecoder], dataset: Dataset, settings: Settings, writer: RunWriter
) -> None:
    """Adapt without targets: refit only the preprocessing and the valid range of the EEG."""
    all_signals = []
    for subject in dataset.chosen_subjects():
        source = decoders_for(subject, stored)[0].decoder
        if settings.device.enabled and not source.for_device:
            raise PremovError(
                "A device's decoder learns rest and its limits from targets, and these recordings "
                "have none. Set data.targets, or train the source with experiment=device."
            )
        names, units = tuple(source.targets), tuple(source.units)
        recordings = [with_zero_targets(r, names, units) for r in dataset.load(subject)]
        with _explaining_fixed_preprocessing():
            signals = prepare(recordings, settings.preprocess, "position", by_first_minute=True)

        # Calibrate on the first minute. Its last block is the validation set, and none is tested.
        blocks = first_minute(signals.trials, np.arange(len(signals.trials)), source.output_sfreq)
        windows = FoldWindows(signals, Fold("all", blocks[:-1], blocks[-1:], blocks[:0]), settings)
        writer.save_checkpoint(Decoder(recalibrated(source.parts, windows)), subject)

        seconds = sum(block.stop - block.start for block in windows.trials) / source.output_sfreq
        notes = [*windows.notes, Code.ADAPTED_WITHOUT_TARGETS.note(seconds=seconds)]
        writer.tables.add_notes(subject, "", [*_channel_notes(signals), *notes])
        for note in notes:
            if note.kind == "warning":
                log.warning("%s: %s", subject, note)
        all_signals.append(signals)
    writer.record_data(all_signals)


def _channel_notes(signals: Signals) -> list[Note]:
    """Select the notes on dropped and interpolated channels."""
    return [
        note
        for note in signals.notes
        if note.kind == "channel" or note.code in _INTERPOLATION_CODES
    ]
