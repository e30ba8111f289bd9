"""One fold: the one path from its trials to a decoder, whatever the model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from premov.config.settings import Settings
from premov.deploy.assembly import assemble
from premov.deploy.decoder import Decoder, Pipeline, decoder_of
from premov.errors import PremovError
from premov.evaluation.decoding import decode_trials, with_spread
from premov.evaluation.folds import Decoded
from premov.folds.fold_windows import FoldWindows
from premov.folds.splits import Fold
from premov.folds.windows import FitData
from premov.models.base import FitReport, Model
from premov.models.creation import create_model
from premov.notes import KEPT, Note, listing
from premov.preprocessing.signals import Signals
from premov.runs.fine_tuning import why_source_stays
from premov.training.accelerators import accelerated
from premov.training.descent import Descent, EpochHook


@dataclass(frozen=True, eq=False)
class Fit:
    """``val`` was decoded before any refit, so by a model that had not learned from it."""

    decoder: Decoder
    windows: FoldWindows
    val: tuple[Decoded, ...]
    report: FitReport
    is_refitted: bool

    def decode(self, positions: Collection[int]) -> tuple[Decoded, ...]:
        decode = partial(
            _decode, windows=self.windows, signals=self.windows.signals, positions=positions
        )
        return with_spread(self.decoder, decode)


def fit_fold(
    signals: Signals,
    fold: Fold,
    settings: Settings,
    scratch: Path,
    make_logger: Callable[[], Any] | None = None,
    on_epoch: EpochHook | None = None,
    source: Pipeline | None = None,
    score_val: bool = True,
) -> Fit:
    """Fit a decoder to one fold's training trials, and score its validation trials.

    If it is to be refitted, a fresh model then learns from both. An interrupted network resumes
    from ``scratch``. The fit starts from ``source``, if there is one. Without ``score_val``, a
    model that needs no validation goes straight to its refit. No test trial is read.
    """
    windows = FoldWindows(signals, fold, settings, source.scaling if source else None)
    start = source.model if source else None
    descend = partial(_descend, windows, scratch, adapts=start is not None)
    model = _fresh_model(windows)
    if start and not model.is_trainable() and (settings.adapt.freeze or settings.adapt.lr):
        raise PremovError(
            f"{settings.model['name']} is solved exactly, with no layers to freeze and no learning "
            "rate. Leave out adapt.freeze and adapt.lr, which are for networks."
        )
    guarded, refit = windows.guarded(model), _is_refitted(model, settings)
    notes = [*windows.notes, *model.notes, *band_warnings(model, settings, windows.filters.sfreq)]
    if model.whitens_gently and settings.preprocess.align != "none":
        reason = "it scores lower on aligned EEG, whose weakest noise is as large as its signal"
        notes.append(
            Note("warning", str(settings.model["name"]), f"{reason}. Set preprocess.align=none")
        )
    if refit and not (score_val or _needs_validation(model, settings, start)):
        descend = partial(descend, epochs=settings.trainer.max_epochs)
        report = model.fit(windows.fit_data(model, refit=True), descend, start)
        decoder, _ = assemble(windows, model, settings.model, source)
        return Fit(decoder, windows, (), replace(report, notes=notes + report.notes), refit)

    watched = partial(descend, make_logger=make_logger, on_epoch=on_epoch)
    report = first = model.fit(windows.fit_data(model), watched, start)
    if start and model.is_trainable() and (reason := why_source_stays(windows, model, start)):
        model, refit = start, False
        whose = f"The source for {signals.trials[0].recording.subject}"
        notes.append(Note("warning", whose, f"{KEPT}: {reason}"))
    decoder, device_notes = assemble(windows, model, settings.model, source)
    val = _decode(decoder, windows, signals.with_trials(guarded.val), guarded.val)
    if refit:
        model, descend = _fresh_model(windows), partial(descend, epochs=first.best_epochs)
        report = model.fit(windows.fit_data(model, refit=True), descend, start)
        decoder = decoder_of(replace(decoder.parts, model=model))
    notes += guarded.notes + device_notes + report.notes
    return Fit(decoder, windows, val, replace(report, notes=notes, curve=first.curve), refit)


def _needs_validation(model: Model, settings: Settings, start: Model | None) -> bool:
    may_stop = model.stops_early or settings.trainer.patience < settings.trainer.max_epochs
    return settings.device.enabled or (model.is_trainable() and (may_stop or start is not None))


def _is_refitted(model: Model, settings: Settings) -> bool:
    if settings.refit is not None:
        return settings.refit
    return model.refit and not (settings.trainer.as_published and model.is_trainable())


def band_warnings(model: Model, settings: Settings, sfreq: float) -> list[Note]:
    """If the recipe passes less than half of a band that the model reads."""
    recipe = settings.preprocess
    low = max(recipe.highpass_hz or 0, recipe.band_hz[0] or 0)
    high = min(edge for edge in (recipe.lowpass_hz, recipe.band_hz[1], sfreq / 2) if edge)
    lost = [f"{a:g}-{b:g}" for a, b in model.bands_hz if min(b, high) - max(a, low) < (b - a) / 2]
    reason = (
        f"it reads {listing(lost)} Hz, and is given only {low:g}-{high:g} Hz. Widen "
        "preprocess.band_hz, or choose another model"
    )
    return [Note("warning", str(settings.model["name"]), reason)] if lost else []


def _descend(
    windows: FoldWindows, scratch: Path, model: Model, data: FitData, **how: Any
) -> FitReport:
    from premov.training.fit import fit_network  # a model that never descends needs no Lightning

    return fit_network(model, data, Descent(windows, scratch, **how))


def _fresh_model(windows: FoldWindows) -> Model:
    torch.manual_seed(windows.settings.seed)
    return create_model(windows.settings.model, windows.shape, windows.settings.ensemble)


def _decode(
    decoder: Decoder, windows: FoldWindows, signals: Signals, positions: Collection[int]
) -> tuple[Decoded, ...]:
    decoder = accelerated(decoder, windows.settings.trainer)
    return decode_trials(decoder, signals, positions, windows.scoring_affines)
