"""Fit the spatial preprocessing and the scaling of the EEG for each subject.

A subject's trials share what was fitted on their training and validation trials. Subjects differ in
montage, eye artefacts and EEG amplitude, so each subject of a pool is fitted separately.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from premov.config.settings import Recipe
from premov.notes import Note
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import PreparedTrial, Signals
from premov.preprocessing.spatial import Affine, fit_spatial
from premov.storage.memmap import release_pages


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The fitted spatial steps, and the trials whose EEG they were fitted on. No target is used."""

    affine: Affine
    fitted_on: tuple[PreparedTrial, ...]
    notes: tuple[Note, ...]


Cleanings = dict[str, Cleaning]  # by subject

# Memoised, as leave-one-subject-out needs each subject's cleaning in nearly every fold.
_FITTED: WeakKeyDictionary[Signals, dict[object, Cleaning]] = WeakKeyDictionary()


def fit_cleanings(
    signals: Signals, trials: Sequence[PreparedTrial], recipe: Recipe, cache: bool
) -> Cleanings:
    """Fit a cleaning for each subject, on that subject's ``trials``."""
    fitted = _FITTED.setdefault(signals, {})
    cleanings = {}
    sfreq = design_filters(recipe, signals.layout.raw_sfreq).sfreq
    for subject in dict.fromkeys(trial.recording.subject for trial in trials):
        subject_trials = tuple(trial for trial in trials if trial.recording.subject == subject)
        if (subject_trials, recipe) not in fitted:
            affine, notes = fit_spatial(subject_trials, signals.layout, recipe, sfreq, cache)
            fitted[subject_trials, recipe] = Cleaning(affine, subject_trials, tuple(notes))
            release_pages(subject_trials[0].recording.band)
        cleanings[subject] = fitted[subject_trials, recipe]
    return cleanings


def deployed_cleaning(cleanings: Cleanings) -> tuple[Affine, list[Note]]:
    """Return the spatial map that the decoder stores, and its notes. For a pool it is the mean."""
    per_subject = list(cleanings.values())
    if len(per_subject) == 1:
        return per_subject[0].affine, list(per_subject[0].notes)
    matrix = np.mean([cleaning.affine.matrix for cleaning in per_subject], axis=0)
    offset = np.mean([cleaning.affine.offset for cleaning in per_subject], axis=0)
    notes = [
        replace(note, item=f"{cleaning.fitted_on[0].recording.subject} {note.item}")
        if note.kind == "component"
        else note
        for cleaning in per_subject
        for note in cleaning.notes
    ]
    return Affine(matrix, offset, per_subject[0].affine.channels), list(dict.fromkeys(notes))
