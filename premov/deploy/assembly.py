"""Assemble a `Decoder` from a fold's fitted preprocessing and its fitted model."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from premov.channels import as_in_file
from premov.config.typed import plain
from premov.deploy.decoder import TRAINED_WITH, Decoder, Pipeline, decoder_of
from premov.device.cap_monitor import Cap, fit_cap
from premov.device.fitting import fit_device
from premov.device.range_monitor import EegRange
from premov.device.rest import find_rest
from premov.errors import PremovError
from premov.folds.fold_windows import Affines, FoldWindows
from premov.folds.seen_trials import trial_digests
from premov.models.base import Model
from premov.notes import Code, Note
from premov.preprocessing.signals import FilteredRecording, PreparedTrial, stretch
from premov.preprocessing.stages import extend
from premov.recording import true_spans
from premov.storage.memmap import release_pages


@torch.no_grad()
def trial_rows(
    decoder: Decoder, trials: Sequence[PreparedTrial], affines: Affines
) -> list[np.ndarray]:
    """Return each trial's output [samples, targets], as when decoding its whole recording.

    It runs the decoder's own stages, without those of a device.
    """
    predictor, smooth = decoder.predictor, decoder.smooth

    def rows(recording: FilteredRecording, start: int, stop: int) -> np.ndarray:
        span = start - (smooth.width - 1 - smooth.delay), stop + smooth.delay
        first = max(span[0], 0)
        last = min(span[1], recording.band.shape[1])
        x = stretch(
            recording.band, first + predictor.delay - predictor.width + 1, last + predictor.delay
        )
        y = predictor.slide(torch.from_numpy(affines[recording.subject](x)))
        release_pages(recording.band)
        return smooth.slide(extend(y, first - span[0], span[1] - last)).T.numpy()

    if not decoder.parts.model.state_size:
        return [rows(trial.recording, trial.start, trial.stop) for trial in trials]
    recordings = dict.fromkeys(trial.recording for trial in trials)
    whole = {recording: rows(recording, 0, recording.band.shape[1]) for recording in recordings}
    return [whole[trial.recording][trial.start : trial.stop] for trial in trials]


def build_decoder(
    windows: FoldWindows, model: Model, options: dict[str, Any], source: Pipeline | None = None
) -> tuple[Decoder, list[Note]]:
    """Build a decoder around a copy of the model, with notes on a device's fitted choices.

    ``options`` are the ``model`` settings, from which a checkpoint rebuilds the model. ``source``
    is the pretrained decoder that was fine-tuned, if any.
    """
    settings, signals = windows.settings, windows.signals
    stored_keys: tuple[str, ...] = (
        (*TRAINED_WITH, "device") if settings.device.enabled else TRAINED_WITH
    )
    if signals.cues:  # cues always test rest, so `rest_tested` does not imply include_rest
        stored_keys = (*stored_keys, "include_rest")
    is_unaligned = settings.preprocess.align != "none" and len(windows.cleanings) > 1
    parts = replace(
        _bare_parts(windows, model),
        simulated=signals.simulated or bool(source and source.simulated),
        options=options,
        trained_with={key: plain(getattr(settings, key)) for key in stored_keys},
        trained_on=trial_digests(windows.trials) + (source.trained_on if source else ()),
        warning_codes=(Code.NO_ALIGNMENT,) if is_unaligned else (),
        eeg_range=_eeg_range(windows),
        rest_tested=signals.cues or (signals.include_rest and _has_rest(windows)),
    )
    decoder = decoder_of(parts)
    if not settings.device.enabled:
        return decoder, []
    if decoder.lookahead_s > 0:
        raise PremovError(
            f"This model reads {decoder.lookahead_s:g} s ahead, which a device cannot. Turn off "
            "its look-ahead, such as model.centred, or choose another."
        )
    limits, detection, notes = fit_device(windows, partial(trial_rows, decoder))
    poor = [note.code for note in notes if note.code is Code.POOR_DETECTOR]
    parts = replace(parts, warning_codes=(*parts.warning_codes, *poor))
    parts = replace(parts, limits=limits, detection=detection, cap=_fit_cap(windows))
    return Decoder(parts), notes


def bare_decoder(windows: FoldWindows, model: Model) -> Decoder:
    """Build a decoder for scoring only, without the guards and metadata of a stored one."""
    return decoder_of(_bare_parts(windows, model))


def _bare_parts(windows: FoldWindows, model: Model) -> Pipeline:
    layout = windows.signals.layout
    return Pipeline(
        channels=tuple(map(as_in_file, layout.eeg + layout.eog)),
        units=layout.units,
        simulated=windows.signals.simulated,
        filters=windows.filters,
        spatial=windows.spatial,
        options={},
        model=copy.deepcopy(model).cpu(),
        gain=windows.scaling.gain,
        origin=windows.scaling.origin,
        gap=windows.gap,
        classifier=layout.has_classes,
        rename=dict(layout.rename),
    )


def recalibrated(source: Pipeline, windows: FoldWindows) -> Pipeline:
    """Put a pretrained model behind this fold's channels and cleaning, using no targets."""
    layout = windows.signals.layout
    return replace(
        source,
        model=source.model.calibrated(windows.fit_data(source.model, refit=True).train),
        channels=tuple(map(as_in_file, layout.eeg + layout.eog)),
        filters=windows.filters,
        spatial=windows.spatial,
        rename=dict(layout.rename),
        warning_codes=tuple(c for c in source.warning_codes if c is not Code.NO_ALIGNMENT),
        eeg_range=_eeg_range(windows),
        cap=_fit_cap(windows) if source.limits else None,
    )


def _fit_cap(windows: FoldWindows) -> Cap | None:
    """Fit the montage of the decoder's channels, or return None for a pool, whose caps differ."""
    if len(windows.cleanings) > 1:
        return None
    used, stretches = np.abs(windows.spatial.matrix).max(0) > 0, []
    for trial in windows.trials:
        eeg = trial.recording.band[used, trial.start : trial.stop]
        bridged = trial.recording.bridged[trial.start : trial.stop]
        spans = true_spans(~bridged) if bridged.any() else [(0, None)]
        stretches += [eeg[:, start:stop] for start, stop in spans]
    return fit_cap(stretches, windows.filters.sfreq)


def _eeg_range(windows: FoldWindows) -> EegRange | None:
    """Return the training EEG's extremes, or None if the trials are too short, or are epochs."""
    extremes = np.array([trial.extremes for trial in windows.trials])
    jump, _, amplitude, drift = np.nan_to_num(np.fmax.reduce(extremes))
    activity = np.fmin.reduce(extremes[:, 1])
    return None if np.isnan(activity).all() else EegRange(jump, activity, amplitude, drift)


def _has_rest(windows: FoldWindows) -> bool:
    targets, rows = zip(*((t.targets, t.trial_span) for t in windows.trials), strict=True)
    rest = find_rest(targets, rows, windows.signals.layout.units, windows.filters.sfreq)
    return any(resting.any() for resting in rest.resting)
