"""Eye and muscle artefacts, learned by MNE from training trials, as matrices that remove them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from premov.channels import canonical, near_eyes
from premov.config.settings import Recipe
from premov.notes import Note
from premov.preprocessing.cache import Arrays, cached
from premov.preprocessing.signals import Layout, PreparedTrial
from premov.storage.hashes import fingerprint

if TYPE_CHECKING:
    from mne.io import RawArray

_MAX_SAMPLES = 30_000  # about 30 x channels^2 at 32 channels, the usual advice for ICA
_EYE_R = 0.6  # a component that follows an eye signal this closely is removed
_EOG_R = 0.05  # the same after EOG regression (Heger et al.)


def artefact_samples(trials: Sequence[PreparedTrial], sfreq: float) -> np.ndarray:
    """Evenly spread trials, high-passed at 1 Hz a trial at a time: [channels, samples]."""
    from scipy.signal import butter, sosfiltfilt

    highpass = butter(2, 1, "highpass", fs=sfreq, output="sos")
    share = min(1, _MAX_SAMPLES / sum(t.stop - t.start for t in trials))
    chosen = np.unique(np.linspace(0, len(trials) - 1, int(np.ceil(share * len(trials)))).round())
    parts = []
    for trial in (trials[int(i)] for i in chosen):
        broad = trial.recording.broad[:, trial.start : trial.stop].astype(float)
        parts.append(trial.only_eeg(sosfiltfilt(highpass, broad, padlen=0)))
    return np.hstack(parts)


def regress_eog(samples: np.ndarray, layout: Layout, sfreq: float) -> np.ndarray:
    """The matrix [eeg, eeg + eog] that takes the EOG's share out of each EEG channel."""
    from mne.preprocessing import EOGRegression

    raw = _as_raw(samples, layout.eeg, layout.eog, sfreq).set_eeg_reference([], verbose="error")
    return np.hstack([np.eye(len(layout.eeg)), -EOGRegression(proj=False).fit(raw).coef_])


def eye_signals(layout: Layout) -> np.ndarray:
    """Rows [signals, eeg + eog] that give the EOG, or else blinks and gaze from frontal EEG."""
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


def remove_components(
    eeg: np.ndarray, eyes: np.ndarray, layout: Layout, recipe: Recipe, sfreq: float, cache: bool
) -> tuple[np.ndarray, list[Note]]:
    """The matrix [eeg, eeg] that removes ICA's artefact components, given samples of both."""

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
    return matrix, [Note("component", f"ICA {i}", reasons[i]) for i in removed]


class _Tanh:
    """Picard's own density, through torch, whose exp, log and tanh are several times as fast."""

    def log_lik(self, y: np.ndarray) -> np.ndarray:
        size = torch.from_numpy(y).abs()
        return np.asarray(size.mul(-2).exp_().add_(1).log_().add_(size).numpy())

    def score_and_der(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score = torch.from_numpy(y).tanh()
        return score.numpy(), score.square().neg_().add_(1).numpy()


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
