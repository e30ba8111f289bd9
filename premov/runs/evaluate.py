"""Scoring stored decoders on other recordings. No decoder is changed."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from premov.channels import match_channels
from premov.config.presets import configure
from premov.config.settings import Settings, Split
from premov.datasets.base import Dataset
from premov.deploy.decoder import Decoder
from premov.deploy.own_classes import Allowed
from premov.errors import PremovError
from premov.evaluation.chance import chance_limits
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.linear_controls import COLUMNS, control_scores
from premov.evaluation.replay import replay
from premov.folds.loading import recordings_of
from premov.folds.splits import Fold, make_folds, with_unscored_minute
from premov.notes import Note
from premov.preprocessing.cleaning import Cleaning
from premov.preprocessing.signals import Signals
from premov.preprocessing.spatial import Affine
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


def evaluate(
    source: Path | str | Decoder,
    dataset: Dataset,
    out: Path | str,
    settings: Settings | None = None,
    allow: Allowed = (),
) -> RunFolder:
    """Score and audit a `Decoder`, a checkpoint or a run's decoders, into the folder ``out``.

    One decoder is scored on every subject, and several each on the subject of their name. The
    model, its preprocessing and its target come from ``source``. Every trial is scored, unless
    ``settings`` has a split other than ``all``. ``allow`` is as for `load_decoder`.
    """
    stored, run = open_source(source, allow), RunFolder(Path(out))
    own = settings_of(stored[0], settings or configure(preprocess="generic", split="all"))
    pairs = [(s, one) for s in dataset.chosen_subjects() for one in decoders_for(s, stored)]
    if not pairs:
        raise PremovError("There is no subject to score. Check data.root and data.subjects.")
    identity = source_identity(source, stored)

    def write(_: Tracker) -> Manifest:
        return _score_and_write(pairs, dataset, own, run)

    return fill_run(run, run_config(dataset, own) | {"source": identity}, dataset, own, write)


def _score_and_write(
    pairs: Sequence[tuple[str, StoredDecoder]], dataset: Dataset, settings: Settings, run: RunFolder
) -> Manifest:
    replayed = []
    for subject, stored in pairs:
        log.info("Scoring %s", subject)
        recordings = recordings_of(dataset, subject, cut=not stored.decoder.classifier)
        replayed.append(replay(accelerated(stored.decoder, settings.trainer), recordings, settings))
    simulated = any(signals.simulated for signals, _ in replayed)
    tables = ResultTables(dataset.name, str(settings.model["name"]), simulated)
    for (subject, stored), (signals, decoded) in zip(pairs, replayed, strict=True):
        decoder, folds = (
            stored.decoder,
            _folds(signals, decoded, settings.split, stored.decoder.output_sfreq),
        )
        tested = tuple({trial.position: trial for fold in folds for trial in fold.test}.values())
        tables.add_notes(subject, "", [*signals.notes, *_warnings(stored, signals, tested)])
        for fold in folds:
            tables.add_fold(subject, fold, signals)
        if signals.classes:
            tables.pool_balanced(subject, folds, signals)
            chance = pd.DataFrame([chance_limits(tested)])
            tables.add("chance", chance, subject=subject, target=signals.problem)
        elif settings.audit:
            # One fold, as no trial has trained the decoder. The templates come from these trials.
            whole = DecodedFold("all", decoded, (), tested)
            controls = _controls(decoder, signals)
            tables.add_audit(
                subject, [whole], controls, signals, decoder.lookahead_s, settings.seed
            )
        if settings.report:
            tables.add_timelines(signals, decoder.output_sfreq)
        if stored.path:
            write_bytes(run.path / "checkpoints" / stored.path.name, stored.path.read_bytes())
    tables.write(run.path)
    return describe_run(decoder, [signals for signals, _ in replayed])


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
        reason = f"only the split's {len(tested)} test trials of {len(signals.trials)} were scored"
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


def _controls(decoder: Decoder, signals: Signals) -> list[np.ndarray]:
    """The linear controls need a fit of their own. Each half of the trials trains the other's."""
    parts, names = decoder.parts, signals.layout.eeg + signals.layout.eog
    columns = match_channels(decoder.channels, names, signals.trials[0].recording.name, "")
    matrix = np.zeros((len(parts.spatial.channels), len(names)))
    matrix[:, columns] = decoder.matrix.numpy()
    affine = Affine(matrix, parts.spatial.offset, parts.spatial.channels)
    scores, halves = [], replace(configure().split, name="kfold", n_folds=2)
    with contextlib.suppress(PremovError):  # too few trials
        for fold in make_folds(signals.trials, halves, stratify=False)[:2]:
            cleaning = Cleaning(affine, tuple(signals.trials[i] for i in fold.train_val), ())
            cleanings = {signals.trials[0].recording.subject: cleaning}
            scores.append(control_scores(signals, fold, cleanings, parts.model.shape, parts.gap))
    return scores or [np.full((len(COLUMNS), len(decoder.targets)), np.nan)]
