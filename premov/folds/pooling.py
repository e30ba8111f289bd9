"""Pool several subjects on one montage and sampling rate, with their signals memory-mapped."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from premov.channels import find_channel, position_name
from premov.config.settings import Recipe
from premov.errors import PremovError
from premov.notes import Code, Note, listing
from premov.preprocessing.interpolation import Interpolation, can_interpolate, interpolate_channels
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.montage import recipe_for_montage
from premov.preprocessing.signals import Layout, PreparedTrial, Signals
from premov.storage.memmap import empty_on_disk, release_pages

_BY_CHANNEL = ("band", "broad", "causal", "raw")  # of a FilteredRecording


def pool(subjects: Sequence[Signals], recipe: Recipe) -> tuple[Signals, list[tuple[str, Note]]]:
    """Pool the subjects on one montage, interpolating missing channels. Notes are by subject."""
    recipe = recipe_for_montage(recipe, subjects[0].layout.eeg)
    layout = _shared_layout(subjects, recipe)
    trials: list[PreparedTrial] = []
    notes = []
    for signals in subjects:
        subject_layout = signals.layout
        interpolation = _interpolation_to_pool(signals, layout, recipe)
        notes += [(_subject(signals), note) for note in interpolation.notes]
        if (subject_layout.eeg, subject_layout.eog) != (layout.eeg, layout.eog):
            signals = on_disk(signals, interpolation)
        columns = [subject_layout.targets.index(name) for name in layout.targets]
        if columns == sorted(columns):
            trials += signals.trials
        else:
            trials += [replace(t, targets=t.targets[:, columns]) for t in signals.trials]
    all_channels = (name for signals in subjects for name in signals.layout.eeg)
    dropped = dict.fromkeys(name for name in all_channels if not find_channel(name, layout.eeg))
    notes += [("all", Code.CHANNEL_NOT_POOLED.note(channel=name)) for name in dropped]
    pooled = Signals(
        layout,
        tuple(trials),
        has_trials=all(signals.has_trials for signals in subjects),
        simulated=any(signals.simulated for signals in subjects),
        notes=(),
        bad_stretches=tuple(bad for signals in subjects for bad in signals.bad_stretches),
        include_rest=subjects[0].include_rest,
        cues=all(signals.cues for signals in subjects),
    )
    return pooled, notes


def on_disk(signals: Signals, interpolation: Interpolation | None = None) -> Signals:
    """Move a subject's signals to a memory-mapped file, applying ``interpolation`` if given."""
    recordings = list(dict.fromkeys(trial.recording for trial in signals.trials))
    n_chans = len(interpolation.matrix if interpolation else recordings[0].band)
    n_samples = sum(getattr(r, key).shape[1] for r in recordings for key in _BY_CHANNEL)
    free, moved = empty_on_disk(n_chans * n_samples), {}
    for recording in recordings:
        arrays: dict[str, Any] = {}
        for key in _BY_CHANNEL:
            old = getattr(recording, key)
            new, free = np.split(free, [n_chans * old.shape[1]])
            arrays[key] = new.reshape(n_chans, old.shape[1])
            if old.size:
                arrays[key][:] = interpolation.matrix @ old if interpolation else old
            release_pages(old)
        moved[recording] = replace(
            recording,
            **arrays,
            interpolated_channels=interpolation.interpolated_channels if interpolation else (),
        )
    release_pages(free)
    trials = [replace(trial, recording=moved[trial.recording]) for trial in signals.trials]
    if interpolation and trials[0].extremes.size:  # unknown for an interpolated channel
        rows = interpolation.matrix.argmax(1)
        is_recorded = np.count_nonzero(interpolation.matrix, 1) == 1
        trials = [
            replace(t, extremes=np.where(is_recorded, t.extremes[:, rows], np.nan)) for t in trials
        ]
    return replace(signals, trials=tuple(trials))


def _shared_layout(subjects: Sequence[Signals], recipe: Recipe) -> Layout:
    """Choose the most common rate, and the channels that the recipe names or half the pool has."""
    layouts = [signals.layout for signals in subjects]
    raw_sfreq = Counter(layout.raw_sfreq for layout in layouts).most_common(1)[0][0]
    for signals in subjects:
        _require_compatible(signals, replace(layouts[0], raw_sfreq=raw_sfreq), recipe)
    candidates: list[str] = []
    for layout in layouts:
        candidates += [name for name in layout.eeg if not find_channel(name, candidates)]
    is_present = np.array(
        [[bool(find_channel(name, layout.eeg)) for name in candidates] for layout in layouts]
    )
    is_kept = is_present.mean(0) >= 0.5
    for layout, present in zip(layouts, is_present, strict=True):
        if not present.all():
            is_kept &= present | can_interpolate(candidates, layout.eeg)
    named = recipe.channels or ()
    eeg = [c for c, kept in zip(candidates, is_kept, strict=True) if kept or find_channel(c, named)]
    if not eeg:
        raise PremovError("The subjects share no EEG channel. Set data.rename or data.subjects.")
    if any(
        layout.eeg[i] != c for c in eeg for layout in layouts for i in find_channel(c, layout.eeg)
    ):
        eeg = [position_name(name) for name in eeg]  # socket labels do not transfer between caps
    eog = [c for c in layouts[0].eog if all(find_channel(c, layout.eog) for layout in layouts)]
    return replace(layouts[0], eeg=tuple(eeg), eog=tuple(eog), raw_sfreq=raw_sfreq)


def _require_compatible(signals: Signals, first: Layout, recipe: Recipe) -> None:
    layout = signals.layout
    subject = f"Subject {_subject(signals)}"
    actual = sorted(zip(layout.targets, layout.units, strict=True))
    wanted = sorted(zip(first.targets, first.units, strict=True))
    if actual != wanted:
        names = (
            listing([f"{name} ({unit})" for name, unit in pairs]) for pairs in (actual, wanted)
        )
        raise PremovError(
            f"{subject} has the targets {next(names)}, and the first has {next(names)}. They need "
            "the same targets and units to share a decoder. Set data.subjects."
        )
    rates = f"{subject} is at {layout.raw_sfreq:g} Hz, and others at {first.raw_sfreq:g} Hz."
    resampled = [design_filters(recipe, item.raw_sfreq).sfreq for item in (layout, first)]
    if not np.isclose(resampled[0], resampled[1], rtol=1e-4):
        raise PremovError(f"{rates} Set preprocess.sfreq to one rate for all, such as 100.")
    if layout.raw_sfreq != first.raw_sfreq and signals.trials[0].recording.raw.size:
        raise PremovError(
            f"{rates} A device's decoder is scored at one rate. Train the pool without "
            "experiment=device, and give that to premov adapt."
        )


def _interpolation_to_pool(signals: Signals, layout: Layout, recipe: Recipe) -> Interpolation:
    """Map a subject's EEG and EOG to the pool's. Input channels are interpolated from inputs."""
    recorded = signals.layout
    source = f"Subject {_subject(signals)}"
    is_input = np.array([bool(find_channel(c, recipe.channels or layout.eeg)) for c in layout.eeg])
    inputs = interpolate_channels(
        [c for c, kept in zip(layout.eeg, is_input, strict=True) if kept], recorded.eeg, source
    )
    n_eeg = len(layout.eeg)
    matrix = np.zeros((n_eeg + len(layout.eog), len(recorded.eeg + recorded.eog)))
    if not is_input.all():
        matrix[:n_eeg, : len(recorded.eeg)] = interpolate_channels(
            layout.eeg, recorded.eeg, source
        ).matrix
    matrix[np.flatnonzero(is_input), : len(recorded.eeg)] = inputs.matrix
    for row, name in enumerate(layout.eog, n_eeg):
        matrix[row, len(recorded.eeg) + find_channel(name, recorded.eog)[0]] = 1
    return replace(inputs, matrix=matrix)


def _subject(signals: Signals) -> str:
    return signals.trials[0].recording.subject
