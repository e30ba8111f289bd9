"""Scoring stored decoders on other recordings. No decoder is changed."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from premov.channels import match_channels
from premov.config.presets import configure
from premov.config.settings import Settings, Split
from premov.datasets.base import Dataset
from premov.deploy.decoder import Decoder
from premov.deploy.own_classes import Allowed
from premov.deploy.predict import why_not_valid
from premov.errors import PremovError
from premov.evaluation.audit.controls import ControlFold
from premov.evaluation.chance import chance_limits
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.probe import Tested
from premov.evaluation.replay import replay
from premov.evaluation.second_day import polarity_notes
from premov.folds.loading import recordings_of
from premov.folds.splits import Fold, make_folds, with_unscored_minute
from premov.notes import Note
from premov.preprocessing.cleaning import Cleaning
from premov.preprocessing.signals import Signals
from premov.recording import Recording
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
from premov.storage.files import write_bytes
from premov.storage.run_folder import Manifest, RunFolder
from premov.training.accelerators import accelerated
from premov.training.tracking import Tracker

log = logging.getLogger("premov")
_MUCH = 0.1  # of a recording


@dataclass(frozen=True, eq=False)
class Replayed:
    """All of a subject's trials as a stored decoder has ``decoded`` them. The ``folds`` count."""

    subject: str
    stored: StoredDecoder
    signals: Signals
    decoded: tuple[Decoded, ...]
    folds: Sequence[DecodedFold]
    notes: Sequence[Note]

    @property
    def test_trials(self) -> tuple[Decoded, ...]:
        return tuple({trial.position: trial for fold in self.folds for trial in fold.test}.values())

    def tested(self, settings: Settings) -> Tested:
        """The decoder, with its cleaning laid out for these recordings' channels."""
        decoder, layout = self.stored.decoder, self.signals.layout
        names, spatial = layout.eeg + layout.eog, decoder.parts.spatial
        matrix = np.zeros((len(spatial.channels), len(names)))
        matrix[:, match_channels(decoder.channels, names, self.subject, "")] = (
            decoder.matrix.numpy()
        )
        positions = [trial.position for trial in self.test_trials]
        return Tested(
            accelerated(decoder, settings.trainer), replace(spatial, matrix=matrix), positions
        )


def evaluate(
    source: Path | str | Decoder,
    dataset: Dataset,
    out: Path | str,
    settings: Settings | None = None,
    allow: Allowed = (),
) -> RunFolder:
    """Score and audit a stored decoder on other recordings, without fitting anything.

    Args:
        source: A `Decoder`, a checkpoint or a run folder, which decides the model, its
            preprocessing and its target. One decoder is scored on every subject, and several each
            on the subject of their name.
        dataset: The recordings, with their targets.
        out: The run folder to write.
        settings: Every trial is scored, unless these have a split other than ``all``.
        allow: Your own classes that it may import, as for `load_decoder`.
    """
    return score_source(source, dataset, RunFolder(Path(out)), settings, allow, score)


def score_source(
    source: Path | str | Decoder,
    dataset: Dataset,
    run: RunFolder,
    settings: Settings | None,
    allow: Allowed,
    add_rows: Callable[[Replayed, Settings, ResultTables], None],
    **config: str,
) -> RunFolder:
    """Decode each subject's recordings, and have ``add_rows`` fill the run's tables from them."""
    stored = open_source(source, allow)
    own = settings_of(stored[0], settings or configure(preprocess="generic", split="all"))
    pairs = [(s, one) for s in dataset.chosen_subjects() for one in decoders_for(s, stored)]
    if not pairs:
        raise PremovError("There is no subject to score. Check data.root and data.subjects.")

    def write(_: Tracker) -> Manifest:
        everyones = [_replayed(subject, one, dataset, own) for subject, one in pairs]
        simulated = any(one.signals.simulated for one in everyones)
        tables = ResultTables(dataset.name, str(own.model["name"]), simulated)
        for replayed in everyones:
            add_rows(replayed, own, tables)
            if path := replayed.stored.path:
                write_bytes(run.path / "checkpoints" / path.name, path.read_bytes())
        tables.write(run.path)
        return describe_run(pairs[-1][1].decoder, [one.signals for one in everyones])

    identity = {"source": source_identity(source, stored), **config}
    return fill_run(run, run_config(dataset, own) | identity, dataset, own, write)


def score(replayed: Replayed, settings: Settings, tables: ResultTables) -> None:
    """Add one subject's scores, notes and audit."""
    subject, signals, decoder = replayed.subject, replayed.signals, replayed.stored.decoder
    trials = replayed.test_trials
    notes = list(replayed.notes)
    if replayed.stored.trained_with and not signals.classes:
        notes += polarity_notes(signals, replayed.tested(settings))
    notes += [*_warnings(replayed.stored, signals, trials), *signals.notes]
    tables.add_notes(subject, "", notes)
    for fold in replayed.folds:
        tables.add_fold(subject, fold, signals)
    if signals.classes:
        tables.pool_balanced(subject, replayed.folds, signals)
        chance = pd.DataFrame([chance_limits(trials)])
        tables.add("chance", chance, subject=subject, target=signals.problem)
    elif settings.audit:
        # One fold, as no trial has trained the decoder. The templates come from these trials.
        whole, tested = DecodedFold("all", replayed.decoded, (), trials), replayed.tested(settings)
        tests = [tested] if replayed.stored.trained_with else []  # or its filters are unknown
        halves = _halves(tested, signals)
        tables.add_audit(
            subject, [whole], signals, tests, halves, decoder.lookahead_s, settings.seed
        )
    if settings.report:
        tables.add_timelines(signals, decoder.output_sfreq)


def _replayed(
    subject: str, stored: StoredDecoder, dataset: Dataset, settings: Settings
) -> Replayed:
    log.info("Scoring %s", subject)
    recordings = recordings_of(dataset, subject, cut=not stored.decoder.classifier)
    signals, decoded = replay(accelerated(stored.decoder, settings.trainer), recordings, settings)
    folds = _folds(signals, decoded, settings.split, stored.decoder.output_sfreq)
    notes = _validity_notes(stored.decoder, recordings, decoded)
    return Replayed(subject, stored, signals, decoded, folds, notes)


def _validity_notes(
    decoder: Decoder, recordings: Sequence[Recording], decoded: Sequence[Decoded]
) -> list[Note]:
    """Why a device's decoder has refused much of a recording."""
    notes = []
    for recording in recordings if decoder.for_device else ():
        flags = [t.valid for t in decoded if t.recording == recording.name and t.valid is not None]
        if flags and (share := 1 - np.concatenate(flags).mean()) > _MUCH:
            reason = f"{share:.0%} of it is not valid: {why_not_valid(decoder, recording)}"
            notes.append(Note("warning", recording.name, reason))
    return notes


def _folds(
    signals: Signals, decoded: tuple[Decoded, ...], split: Split, sfreq: float
) -> list[DecodedFold]:
    """With a split, only its test trials count, so that the run pairs with one that was trained."""
    if split.name == "all":
        return [DecodedFold("0", (), (), decoded)]
    if split.name == "leave_one_subject_out":
        none, every = np.arange(0), np.arange(len(decoded))
        whole = Fold(signals.trials[0].recording.subject, none, none, every)
        folds = [with_unscored_minute(signals.trials, whole, sfreq)]
    else:
        folds = make_folds(signals.trials, split, stratify=bool(signals.classes))
    return [
        DecodedFold(fold.name, (), (), tuple(decoded[i] for i in fold.test))
        for fold in folds
        if len(fold.test)
    ]


def _warnings(stored: StoredDecoder, signals: Signals, tested: Sequence[Decoded]) -> list[Note]:
    parts, reasons = stored.decoder.parts, []
    notes = seen_notes(parts, signals, [trial.position for trial in tested])
    if len(tested) < len(signals.trials):
        reason = f"only {len(tested)} held-out trials of {len(signals.trials)} were scored"
        notes.append(Note("choice", "split", reason))
    if not parts.trained_on:
        reasons.append("It does not record its training trials. Make sure that these are others.")
    if not stored.trained_with:
        reasons.append(
            "It does not record how its targets were filtered, so this dataset's recipe was used. "
            "Give its run folder instead."
        )
    if parts.warning and not stored.decoder.for_device:
        reasons.append(parts.warning)
    if parts.simulated and not signals.simulated:
        reasons.append("It was trained on simulated data.")
    return notes + [Note("warning", "The decoder", reason) for reason in reasons]


def _halves(tested: Tested, signals: Signals) -> list[ControlFold]:
    """Some controls need a fit of their own. Each half of the trials trains the other's."""
    try:
        folds = make_folds(
            signals.trials, replace(configure().split, name="kfold", n_folds=2), False
        )
    except PremovError:  # too few trials
        return []
    subject, halves = signals.trials[0].recording.subject, []
    for fold in folds[:2]:
        cleaning = Cleaning(tested.affine, tuple(signals.trials[i] for i in fold.train_val), ())
        halves.append(ControlFold(fold, {subject: cleaning}, tested))
    return halves
