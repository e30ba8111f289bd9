"""Whose EEG each trial is cleaned and scaled by.

One person's trials share what was fitted on their training and validation trials. People differ
in their electrodes, their eyes and the size of their EEG, so in a pool each gets their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from premov.notes import Note
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.signals import PreparedTrial, Signals
from premov.preprocessing.spatial import Affine, fit_spatial
from premov.settings import Recipe


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The spatial steps, and the trials whose EEG they were fitted on. They read no target."""

    affine: Affine
    fitted_on: tuple[PreparedTrial, ...]
    notes: tuple[Note, ...]


Cleanings = dict[PreparedTrial, Cleaning]

# Leaving one subject out needs each person's cleaning in nearly every fold.
_FITTED: WeakKeyDictionary[Signals, dict[object, Cleaning]] = WeakKeyDictionary()


def clean_training(
    signals: Signals, trials: Sequence[PreparedTrial], recipe: Recipe, cache: bool
) -> Cleanings:
    """A cleaning for each subject, fitted on that subject's ``trials``."""
    cleanings: Cleanings = {}
    for own in _by_subject(trials):
        cleanings |= dict.fromkeys(own, _fit(signals, own, recipe, cache))
    return cleanings


def clean_test(
    signals: Signals,
    trials: Sequence[PreparedTrial],
    unlabelled: Sequence[PreparedTrial],
    training: Cleanings,
    recipe: Recipe,
    cache: bool,
) -> Cleanings:
    """Test trials get the cleaning of their subject's training trials.

    A subject who has none is cleaned by their own EEG, with no target. That is their ``unlabelled``
    trials if some were set aside, and else the one thing that is ever fitted on test trials.
    """
    known = {trial.recording.subject: cleaning for trial, cleaning in training.items()}
    cleanings: Cleanings = {}
    for own in _by_subject(trials):
        cleaning = known.get(own[0].recording.subject)
        cleaning = cleaning or _fit(signals, tuple(unlabelled) or own, recipe, cache)
        cleanings |= dict.fromkeys(own, cleaning)
    return cleanings


def deployed(cleanings: Cleanings) -> tuple[Affine, list[Note]]:
    """What the stored decoder gets, with the notes: the one cleaning, or the mean of a pool's."""
    each = list(dict.fromkeys(cleanings.values()))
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


def _by_subject(trials: Sequence[PreparedTrial]) -> list[tuple[PreparedTrial, ...]]:
    subjects = dict.fromkeys(trial.recording.subject for trial in trials)
    return [tuple(t for t in trials if t.recording.subject == subject) for subject in subjects]


def _fit(
    signals: Signals, trials: tuple[PreparedTrial, ...], recipe: Recipe, cache: bool
) -> Cleaning:
    fitted = _FITTED.setdefault(signals, {})
    if (trials, recipe) not in fitted:
        sfreq = design_filters(recipe, signals.layout.raw_sfreq).sfreq
        affine, notes = fit_spatial(trials, signals.layout, recipe, sfreq, cache)
        fitted[trials, recipe] = Cleaning(affine, trials, tuple(notes))
    return fitted[trials, recipe]
