"""One fold: fit everything on its training and validation trials."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from premov.deploy.decoder import Decoder, Pipeline
from premov.evaluation.decoding import decode_trials
from premov.evaluation.folds import Decoded
from premov.models.base import Solution, create_model
from premov.notes import Note
from premov.preprocessing.cache import fingerprint
from premov.preprocessing.signals import Signals
from premov.settings import Settings
from premov.training.fold_windows import FoldWindows
from premov.training.splits import Fold

_DECIDE_A_FIT = ("model", "trainer", "optimizer", "scheduler", "loss", "seed")


@dataclass(frozen=True, eq=False)
class Fit:
    """``curve`` holds a network's training and validation loss for each epoch."""

    decoder: Decoder
    windows: FoldWindows
    val: tuple[Decoded, ...]
    curve: list[tuple[float, float]]
    notes: list[Note]
    solution: Solution


def fit_fold(
    signals: Signals,
    fold: Fold,
    settings: Settings,
    scratch: Path,
    make_logger: Callable[[], Any] | None = None,
    on_epoch: Callable[[int, float, float], None] | None = None,
    source: Pipeline | None = None,
    score_val: bool = True,
) -> Fit:
    """Nothing here reads a test trial. An interrupted network resumes from ``scratch``.

    A network stops early on the validation trials. A closed form is scored on them, and is then
    solved again with them included. Either starts from ``source``, if there is one.
    Without ``score_val``, ``val`` may be empty, which spares a closed form its first solve.
    """
    windows = FoldWindows(
        signals, fold, settings.preprocess, settings.window, settings.cache, source
    )
    torch.manual_seed(settings.seed)
    model = create_model(settings.model, windows.shape)
    if source is not None:
        model.start_from(source.model)
    train_val = windows.train_val(model)
    if model.closed_form and not (score_val or settings.device.enabled):
        solution = model.solve(train_val)
        decoder, _ = windows.decoder(model, settings.model, settings)
        return Fit(decoder, windows, (), [], windows.notes + solution.notes, solution)
    model.solve(windows.divide(train_val)[0])
    curve: list[tuple[float, float]] = []
    notes = windows.notes
    if not model.closed_form:
        from premov.training.datamodule import DataModule
        from premov.training.fit import fit_network

        choices = [getattr(settings, key) for key in _DECIDE_A_FIT]
        start = [w.numpy() for w in source.model.state_dict().values()] if source else []
        folder = scratch / fingerprint(
            train_val.signal, train_val.targets, fold.val, choices, *start
        )
        data = DataModule._of_fold(windows, settings, model, train_val)
        logger = make_logger() if make_logger else None
        curve, remarks = fit_network(model, data, folder, logger, on_epoch)
        notes = notes + remarks
    decoder, remarks = windows.decoder(model, settings.model, settings)
    val = decode_trials(decoder, signals, fold.val, windows.cleanings)
    solution = model.solve(train_val)
    return Fit(decoder, windows, val, curve, notes + remarks + solution.notes, solution)
