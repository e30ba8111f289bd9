"""Every spatial step as one matrix and an offset, fitted on the trials that it is given."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.config.settings import Recipe
from premov.config.typed import require
from premov.notes import Note
from premov.preprocessing import artefacts
from premov.preprocessing.caps import for_cap
from premov.preprocessing.filling import fill_in
from premov.preprocessing.signals import Layout, PreparedTrial
from premov.preprocessing.whitening import whitening


@dataclass(frozen=True, eq=False)
class Affine:
    """``matrix @ x + offset``, from a recording's channels to a model's ``channels``."""

    matrix: np.ndarray
    offset: np.ndarray
    channels: tuple[str, ...]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """[inputs, samples] -> float32 [channels, samples]."""
        return np.asarray(self.matrix @ x + self.offset[:, None], np.float32)


def fit_spatial(
    trials: Sequence[PreparedTrial], layout: Layout, recipe: Recipe, sfreq: float, cache: bool
) -> tuple[Affine, list[Note]]:
    """EOG regression, reference, ICA, channel pick, alignment and z-score, in that order."""
    n_eeg, notes, recipe = len(layout.eeg), [], for_cap(recipe, layout.eeg)
    matrix = np.eye(n_eeg, n_eeg + len(layout.eog))
    eyes = artefacts.eye_signals(layout)
    regress = recipe.eog_regression and bool(layout.eog)
    unmix = recipe.ica == "eyes_muscle" or (recipe.ica == "eyes" and len(eyes) > 0)
    if recipe.eog_regression and not regress:
        notes.append(Note("warning", "EOG regression", "skipped: there is no EOG channel"))
    if recipe.ica != "none" and not len(eyes):
        notes.append(Note("warning", "ICA eye removal", "skipped: no EOG or frontal channel"))
    samples = artefacts.artefact_samples(trials, sfreq) if regress or unmix else np.zeros(0)
    if regress:
        matrix = artefacts.regress_eog(samples, layout, sfreq)
    if recipe.reference == "average":
        require(n_eeg > 1, "preprocess.reference", "average", "none for a single channel")
        matrix = matrix - matrix.mean(0)
    if unmix:
        cleaning, removed = artefacts.remove_components(
            matrix @ samples, eyes @ samples, layout, recipe, sfreq, cache
        )
        matrix, notes = cleaning @ matrix, notes + removed
    excluded = {canonical(name) for name in recipe.exclude}
    wanted = [name for name in recipe.channels or layout.eeg if canonical(name) not in excluded]
    source = f"Subject {trials[0].recording.subject}"
    if not recipe.fill_in:
        match_channels(wanted, layout.eeg, source, "Add it to preprocess.exclude.")
    filling = fill_in(wanted, layout.eeg, source)
    picked, notes = filling.matrix @ matrix, [*notes, *filling.notes]
    channels = tuple(
        layout.eeg[at[0]] if (at := find_channel(n, layout.eeg)) else n for n in wanted
    )
    # Whitening would smear the cap's few signals over their echoes, so those then stay at zero.
    echoes = (*filling.echoes, *trials[0].recording.echoes) if recipe.align != "none" else ()
    live = [i for i, name in enumerate(channels) if not find_channel(name, echoes)]
    if recipe.reference == "chosen":
        require(len(live) > 1, "preprocess.reference", "chosen", "none for a single channel")
        picked = picked - picked[live].mean(0)
    if recipe.reference == "neighbours":
        picked = picked - [matrix[_neighbours(name, layout, source)].mean(0) for name in wanted]
    if recipe.align == "euclidean":  # He and Wu 2020
        mean, covariance = _mean_and_covariance(trials)
        own, picked = picked[live], np.zeros_like(picked)
        picked[live] = whitening(own @ covariance @ own.T) @ own
        if not recipe.zscore:
            return Affine(picked, -picked @ mean, channels), notes
    if recipe.zscore:
        return standardised(picked, channels, trials), notes
    return Affine(picked * 1e6, np.zeros(len(channels)), channels), notes  # microvolts


def standardised(
    matrix: np.ndarray, channels: tuple[str, ...], trials: Sequence[PreparedTrial]
) -> Affine:
    """``matrix``, followed by a z-score of each channel over the trials' samples."""
    mean, covariance = _mean_and_covariance(trials)
    std = np.sqrt(((matrix @ covariance) * matrix).sum(1).clip(0))
    std[std <= 1e-9 * std.max()] = std.max() or 1  # nothing is left of it: do not scale up noise
    return Affine(matrix / std[:, None], -matrix @ mean / std, channels)


def _mean_and_covariance(trials: Sequence[PreparedTrial]) -> tuple[np.ndarray, np.ndarray]:
    n, origin = 0, trials[0].recording.band[:, trials[0].start].astype(float)
    sums, products = np.zeros(len(origin)), np.zeros((len(origin),) * 2)
    for trial in trials:
        x = trial.only_eeg(trial.recording.band[:, trial.start : trial.stop]) - origin[:, None]
        n, sums, products = n + x.shape[1], sums + x.sum(1), products + x @ x.T
    return origin + sums / n, products / n - np.outer(sums, sums) / n**2


def _neighbours(name: str, layout: Layout, source: str) -> list[int]:
    """The electrodes in front of and behind a central one."""
    remedy = "preprocess.reference=neighbours needs the FC and CP neighbours of each channel."
    central = re.fullmatch(r"c([1-6z])", canonical(name))
    require(bool(central), "preprocess.channels", name, "central ones only, like [C3,Cz,C4]")
    return match_channels(
        [f"FC{canonical(name)[1]}", f"CP{canonical(name)[1]}"], layout.eeg, source, remedy
    )
