"""``premov explain``: the importance of channels, bands and lags, on held-out trials."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.deploy.checkpoint import Allowed
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.evaluation.decoded import DecodedFold
from premov.evaluation.importance import importance
from premov.folds.seen_trials import seen_trials
from premov.runs.evaluate import score, score_source
from premov.runs.stored_decoders import Replayed
from premov.runs.writer import ResultTables
from premov.storage.run_folder import RunFolder

log = logging.getLogger("premov")


def explain(
    source: Path | str | Decoder,
    dataset: Dataset,
    out: Path | str,
    settings: Settings | None = None,
    allow: Allowed = (),
) -> RunFolder:
    """Find which channels, bands and lags a decoder uses.

    Args:
        source: A `Decoder`, a checkpoint or a run folder, as for `evaluate`.
        dataset: The recordings. Trials that trained the decoder are left out, so this may be the
            dataset that it was trained on.
        out: The run folder to write. It gets ``importance.csv``, and all that `evaluate` writes.
        settings: With a split other than ``all``, only its test trials are used.
        allow: Your own classes that it may import, as for `load_decoder`.

    This is permutation importance: each channel, band or range of lags in turn is replaced by the
    same EEG from another time, and the drop in r is measured.
    """
    run = RunFolder(Path(out))
    return score_source(source, dataset, run, settings, allow, _add_rows, command="explain")


def _add_rows(replayed: Replayed, settings: Settings, tables: ResultTables) -> None:
    if replayed.stored.decoder.classifier:
        raise PremovError(
            "premov explain measures a drop in r, which a classifier does not have. Train a "
            "decoder of data.cues, or see the patterns in the report of csp_lda."
        )
    if not replayed.stored.trained_with:
        raise PremovError(
            f"{replayed.stored.path} does not record its preprocessing. Give its run folder."
        )
    held_out = replace(replayed, folds=_held_out_folds(replayed))
    score(held_out, settings, tables)
    log.info("Explaining %s (%d trials)", held_out.subject, len(held_out.test_trials))
    table = importance(held_out.signals, held_out.tested(settings))
    tables.add("importance", table, subject=held_out.subject)


def _held_out_folds(replayed: Replayed) -> Sequence[DecodedFold]:
    """Return the folds without the trials that the decoder was trained on."""
    parts = replayed.stored.decoder.parts
    positions = [trial.position for trial in replayed.test_trials]
    seen = seen_trials(parts.trained_on, parts.channels, replayed.signals, positions)
    if len(positions) - len(seen) < 2:
        raise PremovError(
            f"The decoder was trained on {len(seen)} of the {len(positions)} trials of subject "
            f"{replayed.subject}, and premov explain needs two that it has not seen. Give other "
            "recordings, or train it with split=holdout."
        )
    folds = [
        replace(fold, test=tuple(trial for trial in fold.test if trial.position not in seen))
        for fold in replayed.folds
    ]
    return [fold for fold in folds if fold.test]
