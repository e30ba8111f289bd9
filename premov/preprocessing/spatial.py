"""Spatial preprocessing, fitted on the given trials and composed into one affine map.

`fit_spatial` chains EOG regression, re-referencing, ICA, channel selection, Euclidean alignment and
z-scoring. MNE fits the regression and the ICA.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from premov.channels import canonical, find_channel, match_channels, near_eyes
from premov.config.settings import Recipe
from premov.config.typed import require
from premov.notes import Code, Note
from premov.preprocessing.cache import Arrays, cached
from premov.preprocessing.interpolation import interpolate_channels
from premov.preprocessing.montage import recipe_for_montage
from premov.preprocessing.signals import Layout, PreparedTrial
from premov.storage.hashes import fingerprint

if TYPE_CHECKING:
    from mne.io import RawArray

_VARIANCE_FLOOR = 1e-5  # of the largest variance, as re-referencing and ICA reduce the rank
_MAX_ICA_SAMPLES = 30_000  # about 30 x channels^2 at 32 channels, the usual advice for ICA
_EYE_R = 0.6  # a component that correlates with an eye signal above this is removed
_EOG_R = 0.05  # the same after EOG regression (Heger et al.)


@dataclass(frozen=True, eq=False)
class Affine:
    """``matrix @ x + offset``, from a recording's channels to a model's ``channels``."""

    matrix: np.ndarray
    offset: np.ndarray
    channels: tuple[str, ...]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Map [inputs, samples] to float32 [channels, samples]."""
        return np.asarray(self.matrix @ x + self.offset[:, None], np.float32)


def fit_spatial(
    trials: Sequence[PreparedTrial], layout: Layout, recipe: Recipe, sfreq: float, cache: bool
) -> tuple[Affine, list[Note]]:
    """Fit EOG regression, reference, ICA, channel selection, alignment and z-score, in order."""
    recipe = recipe_for_montage(recipe, layout.eeg)
    n_eeg = len(layout.eeg)
    notes = []
    matrix = np.eye(n_eeg, n_eeg + len(layout.eog))
    eyes = eye_signals(layout)
    use_regression = recipe.eog_regression and bool(layout.eog)
    use_ica = recipe.ica == "eyes_muscle" or (recipe.ica == "eyes" and len(eyes) > 0)
    if recipe.eog_regression and not use_regression:
        notes.append(Code.EOG_REGRESSION_SKIPPED.note())
    if recipe.ica != "none" and not len(eyes):
        notes.append(Code.ICA_SKIPPED.note())

    samples = _artefact_samples(trials, sfreq) if use_regression or use_ica else np.zeros(0)
    if use_regression:
        matrix = _regress_eog(samples, layout, sfreq)
    if recipe.reference == "average":
        require(n_eeg > 1, "preprocess.reference", "average", "none for a single channel")
        matrix = matrix - matrix.mean(0)
    if use_ica:
        cleaning, removed = _remove_components(
            matrix @ samples, eyes @ samples, layout, recipe, sfreq, cache
        )
        matrix, notes = cleaning @ matrix, notes + removed

    excluded = {canonical(name) for name in recipe.exclude}
    wanted = [name for name in recipe.channels or layout.eeg if canonical(name) not in excluded]
    source = f"Subject {trials[0].recording.subject}"
    if not recipe.fill_in:
        match_channels(wanted, layout.eeg, source, "Add it to preprocess.exclude.")
    interpolation = interpolate_channels(wanted, layout.eeg, source)
    picked = interpolation.matrix @ matrix
    notes += interpolation.notes
    channels = tuple(
        layout.eeg[matches[0]] if (matches := find_channel(name, layout.eeg)) else name
        for name in wanted
    )
    # Whitening would spread a small montage's few signals over the interpolated channels, so those
    # are set to zero.
    interpolated_channels = (
        (*interpolation.interpolated_channels, *trials[0].recording.interpolated_channels)
        if recipe.align != "none"
        else ()
    )
    independent = [
        i for i, name in enumerate(channels) if not find_channel(name, interpolated_channels)
    ]
    if recipe.reference == "chosen":
        require(len(independent) > 1, "preprocess.reference", "chosen", "none for a single channel")
        picked = picked - picked[independent].mean(0)
    if recipe.reference == "neighbours":
        picked = picked - [matrix[_neighbours(name, layout, source)].mean(0) for name in wanted]

    if recipe.align == "euclidean":  # He and Wu 2020
        mean, covariance = _mean_and_covariance(trials)
        unaligned, picked = picked[independent], np.zeros_like(picked)
        picked[independent] = whitening(unaligned @ covariance @ unaligned.T) @ unaligned
        if not recipe.zscore:
            return Affine(picked, -picked @ mean, channels), notes
    if recipe.zscore:
        return standardised(picked, channels, trials), notes
    scale = 1 if layout.has_features else 1e6  # EEG goes to the model in microvolts
    return Affine(picked * scale, np.zeros(len(channels)), channels), notes


def standardised(
    matrix: np.ndarray, channels: tuple[str, ...], trials: Sequence[PreparedTrial]
) -> Affine:
    """Return ``matrix`` followed by a z-score of each channel over the trials' samples."""
    mean, covariance = _mean_and_covariance(trials)
    std = np.sqrt(((matrix @ covariance) * matrix).sum(1).clip(0))
    std[std <= 1e-9 * std.max()] = std.max() or 1  # a silent channel: do not amplify noise
    return Affine(matrix / std[:, None], -matrix @ mean / std, channels)


def whitening(covariance: np.ndarray, shrinkage: float = 0.0) -> np.ndarray:
    """Return the inverse square root of a covariance [channels, channels].

    A ``shrinkage`` from 0 to 1 first pulls the eigenvalues towards their mean, so that the weakest
    directions, which are mostly noise, are not amplified to the size of the strongest.
    """
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances + shrinkage * variances.mean()
    return np.asarray(
        axes / np.sqrt(variances.clip(_VARIANCE_FLOOR * variances.max() or 1)) @ axes.T
    )


class _Tanh:
    """Picard's tanh density, computed by torch, whose exp, log and tanh are much faster."""

    def log_lik(self, y: np.ndarray) -> np.ndarray:
        size = torch.from_numpy(y).abs()
        return np.asarray(size.mul(-2).exp_().add_(1).log_().add_(size).numpy())

    def score_and_der(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score = torch.from_numpy(y).tanh()
        return score.numpy(), score.square().neg_().add_(1).numpy()


def _artefact_samples(trials: Sequence[PreparedTrial], sfreq: float) -> np.ndarray:
    """Return [channels, samples] of evenly spaced trials, each high-passed at 1 Hz separately."""
    from scipy.signal import butter, sosfiltfilt

    highpass = butter(2, 1, "highpass", fs=sfreq, output="sos")
    share = min(1, _MAX_ICA_SAMPLES / sum(t.stop - t.start for t in trials))
    chosen = np.unique(np.linspace(0, len(trials) - 1, int(np.ceil(share * len(trials)))).round())
    parts = []
    for trial in (trials[int(i)] for i in chosen):
        broad = trial.recording.broad[:, trial.start : trial.stop].astype(float)
        parts.append(trial.drop_bridged(sosfiltfilt(highpass, broad, padlen=0)))
    return np.hstack(parts)


def _regress_eog(samples: np.ndarray, layout: Layout, sfreq: float) -> np.ndarray:
    """Return the matrix [eeg, eeg + eog] that regresses the EOG out of each EEG channel."""
    from mne.preprocessing import EOGRegression

    raw = _as_raw(samples, layout.eeg, layout.eog, sfreq).set_eeg_reference([], verbose="error")
    return np.hstack([np.eye(len(layout.eeg)), -EOGRegression(proj=False).fit(raw).coef_])


def eye_signals(layout: Layout) -> np.ndarray:
    """Return the matrix [signals, eeg + eog] that gives the EOG, or else frontal proxies for it."""
    n_eeg = len(layout.eeg)
    rows = np.eye(n_eeg + len(layout.eog))
    if layout.eog:
        return rows[n_eeg:]
    by_name = {canonical(name): row for name, row in zip(layout.eeg, rows, strict=True)}
    front = [by_name[name] for name in ("fp1", "fpz", "fp2") if name in by_name]
    front = front or [row for name, row in by_name.items() if near_eyes(name) and name[0] == "a"]
    signals = [np.mean(front, 0) - rows.mean(0)] if front else []
    if {"f7", "f8"} <= by_name.keys():
        signals.append(by_name["f8"] - by_name["f7"])
    return np.reshape(signals, (-1, n_eeg))


def _remove_components(
    eeg: np.ndarray, eyes: np.ndarray, layout: Layout, recipe: Recipe, sfreq: float, cache: bool
) -> tuple[np.ndarray, list[Note]]:
    """Fit ICA, and return the matrix [eeg, eeg] that removes its artefact components."""

    def fit() -> Arrays:
        return _fit_ica(eeg, layout, recipe, sfreq)

    key = fingerprint(eeg, layout.eeg, sfreq, recipe.ica, recipe.ica_method, recipe.lowpass_hz)
    ica = cached("ica", key, fit) if cache else fit()
    sources = ica["unmixing"] @ eeg
    reasons = {int(i): "muscle, by the slope of its spectrum" for i in ica["muscle"]}
    if len(eyes):
        r = np.abs(np.corrcoef(sources, eyes)[: len(sources), len(sources) :]).max(1)
        limit = _EOG_R if recipe.eog_regression and layout.eog else _EYE_R
        reasons |= {int(i): f"eyes: r = {r[i]:.2f}" for i in np.flatnonzero(r > limit)}
    removed = sorted(reasons)
    matrix = np.eye(len(eeg)) - ica["mixing"][:, removed] @ ica["unmixing"][removed]
    return matrix, [Code.ICA_COMPONENT.note(component=i, cause=reasons[i]) for i in removed]


def _fit_ica(eeg: np.ndarray, layout: Layout, recipe: Recipe, sfreq: float) -> Arrays:
    from mne.preprocessing import ICA

    variances = np.linalg.eigvalsh(np.cov(eeg))
    rank = int((variances > 1e-8 * variances[-1]).sum())
    if rank < 2:
        return {
            "unmixing": np.eye(len(eeg))[:0],
            "mixing": np.eye(len(eeg))[:, :0],
            "muscle": np.zeros(0),
        }
    raw = _as_raw(eeg, layout.eeg, (), sfreq)
    # Without its orthogonal constraint Picard solves extended Infomax, many times faster.
    options: dict[str, object] = {
        "extended": True,
        "ortho": recipe.ica_method == "picard",
        "tol": 1e-3,
    }
    options |= {"fun": _Tanh(), "check_fun": False}
    ica = ICA(rank, method="picard", fit_params=options, max_iter=100, rng=0)
    muscle = []
    with warnings.catch_warnings():
        # Artefacts separate early. Components of Gaussian background never converge, nor need to.
        warnings.simplefilter("ignore")
        ica.fit(raw, verbose="error")
        if recipe.ica == "eyes_muscle":
            top = min(45, 0.4 * sfreq, recipe.lowpass_hz or 45)
            muscle, _ = ica.find_bads_muscle(raw, h_freq=top, verbose="error")
    return {
        "unmixing": ica.unmixing_matrix_ @ ica.pca_components_[:rank] / ica.pre_whitener_.T,
        "mixing": ica.pre_whitener_ * ica.get_components(),
        "muscle": np.array(muscle),
    }


def _as_raw(data: np.ndarray, eeg: Sequence[str], eog: Sequence[str], sfreq: float) -> "RawArray":
    import mne

    info = mne.create_info([*eeg, *eog], sfreq, ["eeg"] * len(eeg) + ["eog"] * len(eog))
    return mne.io.RawArray(data, info, verbose="error")


def _mean_and_covariance(trials: Sequence[PreparedTrial]) -> tuple[np.ndarray, np.ndarray]:
    n = 0
    origin = trials[0].recording.band[:, trials[0].start].astype(float)
    sums = np.zeros(len(origin))
    products = np.zeros((len(origin),) * 2)
    for trial in trials:
        x = trial.drop_bridged(trial.recording.band[:, trial.start : trial.stop]) - origin[:, None]
        n = n + x.shape[1]
        sums = sums + x.sum(1)
        products = products + x @ x.T
    return origin + sums / n, products / n - np.outer(sums, sums) / n**2


def _neighbours(name: str, layout: Layout, source: str) -> list[int]:
    """Return the indices of the electrodes anterior and posterior to a central one."""
    remedy = "preprocess.reference=neighbours needs the FC and CP neighbours of each channel."
    central = re.fullmatch(r"c([1-6z])", canonical(name))
    require(bool(central), "preprocess.channels", name, "central ones only, like [C3,Cz,C4]")
    return match_channels(
        [f"FC{canonical(name)[1]}", f"CP{canonical(name)[1]}"], layout.eeg, source, remedy
    )
