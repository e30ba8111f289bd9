"""Several subjects' signals as those of one, whatever their caps and rates."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from premov.channels import find_channel, place_of
from premov.config.settings import Recipe
from premov.errors import PremovError
from premov.notes import Note, listing
from premov.preprocessing.caps import for_cap
from premov.preprocessing.filling import Filling, can_fill, fill_in
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import Layout, PreparedTrial, Signals
from premov.storage.on_disk import empty_on_disk, let_go

_BY_CHANNEL = ("band", "broad", "causal", "raw")  # of a FilteredRecording


def pool(subjects: Sequence[Signals], recipe: Recipe) -> tuple[Signals, list[tuple[str, Note]]]:
    """Several subjects as one, with notes by subject. What one of them lacks is filled in."""
    recipe = for_cap(recipe, subjects[0].layout.eeg)
    layout = _shared_layout(subjects, recipe)
    trials: list[PreparedTrial] = []
    notes = []
    for signals in subjects:
        own, filling = signals.layout, _filling(signals, layout, recipe)
        notes += [(_subject(signals), note) for note in filling.notes]
        if (own.eeg, own.eog) != (layout.eeg, layout.eog):
            signals = on_disk(signals, filling)
        columns = [own.targets.index(name) for name in layout.targets]
        if columns == sorted(columns):
            trials += signals.trials
        else:
            trials += [replace(t, targets=t.targets[:, columns]) for t in signals.trials]
    everyones = (name for signals in subjects for name in signals.layout.eeg)
    dropped = dict.fromkeys(name for name in everyones if not find_channel(name, layout.eeg))
    notes += [("all", Note("channel", name, "too few subjects have it")) for name in dropped]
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


def on_disk(signals: Signals, filling: Filling | None = None) -> Signals:
    """One subject's signals in a temporary file, and with ``filling`` on other channels."""
    recordings = list(dict.fromkeys(trial.recording for trial in signals.trials))
    n_chans = len(filling.matrix if filling else recordings[0].band)
    n_samples = sum(getattr(r, key).shape[1] for r in recordings for key in _BY_CHANNEL)
    free, moved = empty_on_disk(n_chans * n_samples), {}
    for recording in recordings:
        arrays: dict[str, Any] = {}
        for key in _BY_CHANNEL:
            old = getattr(recording, key)
            new, free = np.split(free, [n_chans * old.shape[1]])
            arrays[key] = new.reshape(n_chans, old.shape[1])
            if old.size:
                arrays[key][:] = filling.matrix @ old if filling else old
            let_go(old)
        moved[recording] = replace(recording, **arrays, echoes=filling.echoes if filling else ())
    let_go(free)
    trials = [replace(trial, recording=moved[trial.recording]) for trial in signals.trials]
    if filling and trials[0].extremes.size:  # those of a filled channel are unknown
        rows, is_own = filling.matrix.argmax(1), np.count_nonzero(filling.matrix, 1) == 1
        trials = [
            replace(t, extremes=np.where(is_own, t.extremes[:, rows], np.nan)) for t in trials
        ]
    return replace(signals, trials=tuple(trials))


def _shared_layout(subjects: Sequence[Signals], recipe: Recipe) -> Layout:
    """The commonest rate, and the channels that the recipe names or half of the subjects have."""
    layouts = [signals.layout for signals in subjects]
    raw_sfreq = Counter(own.raw_sfreq for own in layouts).most_common(1)[0][0]
    for signals in subjects:
        _require_alike(signals, replace(layouts[0], raw_sfreq=raw_sfreq), recipe)
    offered: list[str] = []
    for own in layouts:
        offered += [name for name in own.eeg if not find_channel(name, offered)]
    has = np.array([[bool(find_channel(name, own.eeg)) for name in offered] for own in layouts])
    is_kept = has.mean(0) >= 0.5
    for own, found in zip(layouts, has, strict=True):
        if not found.all():
            is_kept &= found | can_fill(offered, own.eeg)
    named = recipe.channels or ()
    eeg = [c for c, kept in zip(offered, is_kept, strict=True) if kept or find_channel(c, named)]
    if not eeg:
        raise PremovError("The subjects share no EEG channel. Set data.rename or data.subjects.")
    if any(own.eeg[at] != c for c in eeg for own in layouts for at in find_channel(c, own.eeg)):
        eeg = [place_of(name) for name in eeg]  # one cap's plugs would mean nothing on another
    eog = [c for c in layouts[0].eog if all(find_channel(c, own.eog) for own in layouts)]
    return replace(layouts[0], eeg=tuple(eeg), eog=tuple(eog), raw_sfreq=raw_sfreq)


def _require_alike(signals: Signals, first: Layout, recipe: Recipe) -> None:
    own, who = signals.layout, f"Subject {_subject(signals)}"
    has, wanted = (sorted(zip(one.targets, one.units, strict=True)) for one in (own, first))
    if has != wanted:
        names = (listing([f"{name} ({unit})" for name, unit in pairs]) for pairs in (has, wanted))
        raise PremovError(
            f"{who} has the targets {next(names)}, and the first has {next(names)}. They need the "
            "same targets and units to share a decoder. Set data.subjects."
        )
    rates = f"{who} is at {own.raw_sfreq:g} Hz, and others at {first.raw_sfreq:g} Hz."
    resampled = [design_filters(recipe, one.raw_sfreq).sfreq for one in (own, first)]
    if not np.isclose(resampled[0], resampled[1], rtol=1e-4):
        raise PremovError(f"{rates} Set preprocess.sfreq to one rate for all, such as 100.")
    if own.raw_sfreq != first.raw_sfreq and signals.trials[0].recording.raw.size:
        raise PremovError(
            f"{rates} A device's decoder is scored at one rate. Train the pool without "
            "experiment=device, and give that to premov adapt."
        )


def _filling(signals: Signals, layout: Layout, recipe: Recipe) -> Filling:
    """From a subject's EEG and EOG to the pool's. The inputs are filled among themselves."""
    own, source = signals.layout, f"Subject {_subject(signals)}"
    is_input = np.array([bool(find_channel(c, recipe.channels or layout.eeg)) for c in layout.eeg])
    inputs = fill_in(
        [c for c, kept in zip(layout.eeg, is_input, strict=True) if kept], own.eeg, source
    )
    n_eeg = len(layout.eeg)
    matrix = np.zeros((n_eeg + len(layout.eog), len(own.eeg + own.eog)))
    if not is_input.all():
        matrix[:n_eeg, : len(own.eeg)] = fill_in(layout.eeg, own.eeg, source).matrix
    matrix[np.flatnonzero(is_input), : len(own.eeg)] = inputs.matrix
    for row, name in enumerate(layout.eog, n_eeg):
        matrix[row, len(own.eeg) + find_channel(name, own.eog)[0]] = 1
    return replace(inputs, matrix=matrix)


def _subject(signals: Signals) -> str:
    return signals.trials[0].recording.subject
