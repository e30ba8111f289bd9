"""Whose EEG each trial is cleaned and scaled by.

One person's trials share what was fitted on their training and validation trials. People differ
in their electrodes, their eyes and the size of their EEG, so in a pool each gets their own.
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
from premov.storage.on_disk import let_go


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The spatial steps, and the trials whose EEG they were fitted on. They read no target."""

    affine: Affine
    fitted_on: tuple[PreparedTrial, ...]
    notes: tuple[Note, ...]


Cleanings = dict[str, Cleaning]  # by subject

# Leaving one subject out needs each person's cleaning in nearly every fold.
_FITTED: WeakKeyDictionary[Signals, dict[object, Cleaning]] = WeakKeyDictionary()


def fit_cleanings(
    signals: Signals, trials: Sequence[PreparedTrial], recipe: Recipe, cache: bool
) -> Cleanings:
    """A cleaning for each subject, fitted on that subject's ``trials``."""
    fitted, cleanings = _FITTED.setdefault(signals, {}), {}
    sfreq = design_filters(recipe, signals.layout.raw_sfreq).sfreq
    for subject in dict.fromkeys(trial.recording.subject for trial in trials):
        own = tuple(trial for trial in trials if trial.recording.subject == subject)
        if (own, recipe) not in fitted:
            affine, notes = fit_spatial(own, signals.layout, recipe, sfreq, cache)
            fitted[own, recipe] = Cleaning(affine, own, tuple(notes))
            let_go(own[0].recording.band)
        cleanings[subject] = fitted[own, recipe]
    return cleanings


def deployed(cleanings: Cleanings) -> tuple[Affine, list[Note]]:
    """What the stored decoder gets, with the notes: the one cleaning, or the mean of a pool's."""
    each = list(cleanings.values())
    if len(each) == 1:
        return each[0].affine, list(each[0].notes)
    matrix = np.mean([cleaning.affine.matrix for cleaning in each], axis=0)
    offset = np.mean([cleaning.affine.offset for cleaning in each], axis=0)
    notes = [
        replace(note, item=f"{cleaning.fitted_on[0].recording.subject} {note.item}")
        if note.kind == "component"
        else note
        for cleaning in each
        for note in cleaning.notes
    ]
    return Affine(matrix, offset, each[0].affine.channels), list(dict.fromkeys(notes))
