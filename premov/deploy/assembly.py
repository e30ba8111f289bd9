"""From a fold's cleaning and a model that was fitted on it to a Decoder."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from premov.channels import as_in_file
from premov.config.typed import plain
from premov.deploy.decoder import TRAINED_WITH, Decoder, Pipeline, decoder_of
from premov.deploy.trial_rows import trial_rows
from premov.device.cap_monitor import Cap, fit_cap
from premov.device.fitting import POOR_DETECTOR, fit_device
from premov.device.range_monitor import EegRange
from premov.device.rest import find_rest
from premov.errors import PremovError
from premov.folds.fold_windows import FoldWindows
from premov.folds.seen_trials import trial_digests
from premov.models.base import Model
from premov.notes import Note
from premov.recording import true_runs

_UNALIGNED = (
    "This decoder is aligned to nobody. Run premov adapt on it first, which needs no labels."
)


def assemble(
    windows: FoldWindows, model: Model, options: dict[str, Any], source: Pipeline | None = None
) -> tuple[Decoder, list[Note]]:
    """A decoder around a copy of the model, and notes on what a device's decoder chose.

    ``options`` are the ``model`` settings, from which a checkpoint builds it again. ``source`` is
    the decoder that its fit started from.
    """
    settings, signals = windows.settings, windows.signals
    kept: tuple[str, ...] = (*TRAINED_WITH, "device") if settings.device.enabled else TRAINED_WITH
    if signals.cues:  # their rest is always tested, so `rest_tested` does not tell this
        kept = (*kept, "include_rest")
    parts = replace(
        _bare_parts(windows, model),
        simulated=signals.simulated or bool(source and source.simulated),
        options=options,
        trained_with={key: plain(getattr(settings, key)) for key in kept},
        trained_on=trial_digests(windows.trials) + (source.trained_on if source else ()),
        warning=_UNALIGNED
        if settings.preprocess.align != "none" and len(windows.cleanings) > 1
        else "",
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
    warning = f"{POOR_DETECTOR.item}: {POOR_DETECTOR.reason}." if POOR_DETECTOR in notes else ""
    warning = f"{parts.warning} {warning}".strip()
    parts = replace(parts, limits=limits, detection=detection, warning=warning, cap=_cap(windows))
    return Decoder(parts), notes


def bare_decoder(windows: FoldWindows, model: Model) -> Decoder:
    """One that gives the model's rows, and is not for storing."""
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
        rename=dict(layout.rename),
    )


def recalibrated(source: Pipeline, windows: FoldWindows) -> Pipeline:
    """Another decoder's model behind this fold's channels and cleaning. No target has a say."""
    layout = windows.signals.layout
    return replace(
        source,
        model=source.model.calibrated(windows.fit_data(source.model, refit=True).train),
        channels=tuple(map(as_in_file, layout.eeg + layout.eog)),
        filters=windows.filters,
        spatial=windows.spatial,
        rename=dict(layout.rename),
        warning=source.warning.removeprefix(_UNALIGNED).strip(),
        eeg_range=_eeg_range(windows),
        cap=_cap(windows) if source.limits else None,
    )


def _cap(windows: FoldWindows) -> Cap | None:
    """Of the channels that the decoder reads. A pool's people have different caps."""
    if len(windows.cleanings) > 1:
        return None
    used, stretches = np.abs(windows.spatial.matrix).max(0) > 0, []
    for trial in windows.trials:
        eeg = trial.recording.band[used, trial.start : trial.stop]
        bridged = trial.recording.bridged[trial.start : trial.stop]
        runs = true_runs(~bridged) if bridged.any() else [(0, None)]
        stretches += [eeg[:, start:stop] for start, stop in runs]
    return fit_cap(stretches, windows.filters.sfreq)


def _eeg_range(windows: FoldWindows) -> EegRange | None:
    """None if no trial shows it: it is too short, or an epoch."""
    each = np.array([trial.extremes for trial in windows.trials])
    jump, _, amplitude, drift = np.nan_to_num(np.fmax.reduce(each))
    activity = np.fmin.reduce(each[:, 1])
    return None if np.isnan(activity).all() else EegRange(jump, activity, amplitude, drift)


def _has_rest(windows: FoldWindows) -> bool:
    targets, rows = zip(*((t.targets, t.own_rows) for t in windows.trials), strict=True)
    rest = find_rest(targets, rows, windows.signals.layout.units, windows.filters.sfreq)
    return any(resting.any() for resting in rest.resting)
