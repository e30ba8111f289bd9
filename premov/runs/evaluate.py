"""``premov evaluate``: score stored decoders on other recordings, without changing them."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from premov.config.presets import configure
from premov.config.settings import Settings, Split
from premov.datasets.base import Dataset
from premov.datasets.several import as_dataset
from premov.deploy.checkpoint import Allowed
from premov.deploy.decoder import Decoder
from premov.deploy.predict import why_not_valid
from premov.deploy.pretrained import refuse_pretrained_only
from premov.errors import PremovError
from premov.evaluation.decoded import Decoded, DecodedFold
from premov.evaluation.replay import replay
from premov.folds.loading import recordings_of
from premov.folds.splits import Fold, make_folds, with_unscored_minute
from premov.notes import Code, Note
from premov.preprocessing.signals import Signals
from premov.process import restoring_global_state
from premov.recording import Recording
from premov.runs.lifecycle import run_config, with_recipe_as_begun
from premov.runs.scoring import scorer_for
from premov.runs.stored_decoders import (
    Replayed,
    StoredDecoder,
    decoders_for,
    leakage_notes,
    open_source,
    source_identity,
    with_source_settings,
)
from premov.runs.writer import ResultTables, open_run
from premov.storage.files import write_bytes
from premov.storage.run_folder import RunFolder
from premov.training.accelerators import accelerated

log = logging.getLogger("premov")
_MAX_INVALID_FRACTION = 0.1  # of a recording; above it, the run warns


def evaluate(
    source: Path | str | Decoder,
    dataset: Dataset,
    out: Path | str,
    settings: Settings | None = None,
    allow: Allowed = (),
) -> RunFolder:
    """Score and audit a stored decoder on other recordings, without fitting anything.

    Args:
        source: A `Decoder`, a checkpoint or a run folder. It fixes the model, its preprocessing
            and its target. A single decoder is scored on every subject. If there are several, each
            is scored on the subject that it is named after.
        dataset: The recordings, with their targets.
        out: The run folder to write.
        settings: With a split other than ``all``, only its test trials are scored.
        allow: Your own classes that it may import, as for `load_decoder`.
    """
    return score_source(source, dataset, RunFolder(Path(out)), settings, allow, score)


@restoring_global_state()
def score_source(
    source: Path | str | Decoder,
    dataset: Dataset,
    run: RunFolder,
    settings: Settings | None,
    allow: Allowed,
    add_rows: Callable[[Replayed, Settings, ResultTables], None],
    **config: str,
) -> RunFolder:
    """Decode each subject's recordings, and call ``add_rows`` to fill the run's tables.

    ``config`` holds further entries of the run's ``config.yaml``.
    """
    dataset, stored = as_dataset(dataset), open_source(source, allow)
    refuse_pretrained_only(stored[0].decoder)
    settings = with_source_settings(
        stored[0], settings or configure(preprocess="generic", split="all")
    )
    settings = with_recipe_as_begun(run, settings)
    pairs = [
        (subject, decoder)
        for subject in dataset.chosen_subjects()
        for decoder in decoders_for(subject, stored)
    ]
    if not pairs:
        raise PremovError("There is no subject to score. Check data.root and data.subjects.")

    identity = {"source": source_identity(source, stored), **config}
    with open_run(run, run_config(dataset, settings) | identity, dataset, settings) as writer:
        if writer is None:  # the run has already finished
            return run
        replays = [
            _replay_subject(subject, decoder, dataset, settings) for subject, decoder in pairs
        ]
        writer.record_data([replayed.signals for replayed in replays])
        for replayed in replays:
            add_rows(replayed, settings, writer.tables)
            writer.record_decoder(replayed.stored.decoder)
            writer.record_accelerator(replayed.stored.decoder)
            if path := replayed.stored.path:
                write_bytes(run.path / "checkpoints" / path.name, path.read_bytes())
    return run


def score(replayed: Replayed, settings: Settings, tables: ResultTables) -> None:
    """Add one subject's notes, scores and audit."""
    subject, signals = replayed.subject, replayed.signals
    scorer = scorer_for(signals, settings)
    notes = [*replayed.notes, *scorer.stored_decoder_notes(replayed)]
    notes += [*_decoder_notes(replayed.stored, signals, replayed.test_trials), *signals.notes]
    tables.add_notes(subject, "", notes)
    for fold in replayed.folds:
        scorer.add_fold(tables, subject, fold)
    scorer.audit_stored(tables, replayed)
    if settings.report:
        tables.add_timelines(signals, replayed.stored.decoder.output_sfreq)


def _replay_subject(
    subject: str, stored: StoredDecoder, dataset: Dataset, settings: Settings
) -> Replayed:
    log.info("Scoring %s", subject)
    recordings = recordings_of(dataset, subject, cut=not stored.decoder.classifier)
    signals, decoded = replay(accelerated(stored.decoder, settings.trainer), recordings, settings)
    folds = _test_folds(signals, decoded, settings.split, stored.decoder.output_sfreq)
    notes = _validity_notes(stored.decoder, recordings, decoded)
    return Replayed(subject, stored, signals, decoded, folds, notes)


def _validity_notes(
    decoder: Decoder, recordings: Sequence[Recording], decoded: Sequence[Decoded]
) -> list[Note]:
    """Warn of each recording that a device's decoder has largely flagged as invalid, and why."""
    if not decoder.for_device:
        return []
    notes = []
    for recording in recordings:
        valid_masks = [
            trial.valid
            for trial in decoded
            if trial.recording == recording.name and trial.valid is not None
        ]
        if not valid_masks:
            continue
        share = 1 - np.concatenate(valid_masks).mean()
        if share > _MAX_INVALID_FRACTION:
            cause = why_not_valid(decoder, recording)
            notes.append(
                Code.MOSTLY_INVALID.note(recording=recording.name, share=share, cause=cause)
            )
    return notes


def _test_folds(
    signals: Signals, decoded: tuple[Decoded, ...], split: Split, sfreq: float
) -> list[DecodedFold]:
    """Group the trials as ``premov train`` would test them, so that both runs can be paired."""
    if split.name == "all":
        return [DecodedFold("0", (), (), decoded)]
    if split.name == "leave_one_subject_out":
        no_trials, all_trials = np.arange(0), np.arange(len(decoded))
        left_out = Fold(signals.trials[0].recording.subject, no_trials, no_trials, all_trials)
        folds = [with_unscored_minute(signals.trials, left_out, sfreq)]
    else:
        folds = make_folds(signals.trials, split, stratify=bool(signals.classes))
    return [
        DecodedFold(fold.name, (), (), tuple(decoded[i] for i in fold.test))
        for fold in folds
        if len(fold.test)
    ]


def _decoder_notes(
    stored: StoredDecoder, signals: Signals, tested: Sequence[Decoded]
) -> list[Note]:
    """Collect the notes on what limits a stored decoder's scores on these ``tested`` trials."""
    parts = stored.decoder.parts
    notes = leakage_notes(parts, signals, [trial.position for trial in tested])
    if len(tested) < len(signals.trials):
        notes.append(Code.HELD_OUT_ONLY.note(count=len(tested), total=len(signals.trials)))
    if not parts.trained_on:
        notes.append(Code.TRAINING_TRIALS_UNKNOWN.note())
    if not stored.trained_with:
        notes.append(Code.PREPROCESSING_UNKNOWN.note())
    if Code.NO_ALIGNMENT in parts.warning_codes and not stored.decoder.for_device:
        notes.append(Code.NO_ALIGNMENT.note())
    if parts.simulated and not signals.simulated:
        notes.append(Code.DECODER_SIMULATED.note())
    return notes
