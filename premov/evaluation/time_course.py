"""Two classes' accuracy over time, and a test of its peak that allows for having picked it.

In each fold CSP is fitted on whole epochs, and an LDA on each short window. The test refits them
a few hundred thousand times, so they are solved here in batches; tests hold them to MNE's and
scikit-learn's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from premov.evaluation.statistics import ALPHA
from premov.models.csp_lda import CspLda
from premov.preprocessing.cleaning import Cleanings
from premov.preprocessing.signals import Signals
from premov.settings import Classify
from premov.solvers.csp import principal_axes
from premov.training.splits import Fold
from premov.typed import require

_STEPS_PER_WINDOW = 4


@dataclass(frozen=True, eq=False)
class CourseFold:
    fold: Fold
    cleanings: Cleanings
    model: CspLda


def time_course(
    signals: Signals, folds: Sequence[CourseFold], n_repeats: int, classify: Classify, seed: int
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The accuracy by ``time_s``, at each window's centre, and the peak with its test.

    The null is the peak of the same analysis with the epochs dealt to the labels at random. It
    uses one repeat of the folds, which varies more than their mean and so errs on the safe side.
    """
    assert classify.course_s is not None
    sfreq, n_times = folds[0].model.shape.sfreq, folds[0].model.n_times
    width = round(classify.course_s * sfreq)
    require(1 < width <= n_times, "classify.course_s", classify.course_s, "less than an epoch")
    starts = np.arange(n_times - width, -1, -max(width // _STEPS_PER_WINDOW, 1))[::-1]
    inside = (np.arange(n_times) >= starts[:, None]) & (
        np.arange(n_times) < starts[:, None] + width
    )
    windows = (inside / width).T.astype(np.float32)  # [times, windows]
    used = np.union1d(folds[0].fold.train_val, folds[0].fold.test)  # in a pool, one subject's
    trials = [signals.trials[i] for i in used]
    folds = [replace(own, fold=_among(own.fold, used)) for own in folds]
    labels = np.array([trial.targets[0].argmax() for trial in trials])
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(len(labels)) for _ in range(classify.n_permutations)]

    observed, shuffled = [], []
    for i, own in enumerate(folds):
        cleaned = [own.cleanings[t].affine(t.recording.band[:, :n_times]) for t in trials]
        epochs = np.stack(cleaned, 1)
        each = own.model.covariances(epochs.transpose(1, 0, 2))
        dealt = [np.arange(len(labels)), *(orders if i < len(folds) // n_repeats else [])]
        axes = principal_axes(each[own.fold.train_val].mean(0))
        each = axes @ each @ axes.T
        scores = [_accuracy(epochs, each, axes, labels, order, windows, own) for order in dealt]
        observed.append(scores[0])
        shuffled += [scores[1:]] if scores[1:] else []

    accuracy, null = np.mean(observed, 0), np.mean(shuffled, 0).max(1)
    first_s = 0 if classify.align == "start" else -n_times / sfreq
    time_s = (classify.epoch_s or [first_s])[0] + (starts + width / 2) / sfreq
    return pd.DataFrame({"time_s": time_s.round(6), "accuracy": accuracy}), {
        "peak": accuracy.max(),
        "peak_s": round(time_s[accuracy.argmax()], 6),
        "peak_limit": np.quantile(null, 1 - ALPHA, method="higher"),
        "p_peak": (1 + np.sum(null >= accuracy.max() - 1e-12)) / (1 + len(null)),
    }


def _among(fold: Fold, used: np.ndarray) -> Fold:
    """The fold, as positions in ``used``."""
    return Fold(fold.name, *(used.searchsorted(part) for part in (fold.train, fold.val, fold.test)))


def _accuracy(
    epochs: np.ndarray,
    covariances: np.ndarray,
    axes: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    windows: np.ndarray,
    own: CourseFold,
) -> np.ndarray:
    """Test accuracy [windows] when label i goes with epoch ``order[i]`` of [channels, n, times]."""
    learning, test, model = own.fold.train_val, own.fold.test, own.model
    members = np.zeros((2, len(labels)))
    members[labels[learning], order[learning]] = 1
    counts = members.sum(1)
    members /= counts[:, None]
    first, second = np.tensordot(members, covariances, 1)
    vectors = linalg.eigh(first, first + second, check_finite=False)[1].T
    ends = [i // 2 if i % 2 else -1 - i // 2 for i in range(min(len(model.filters), len(axes)))]
    filters = (vectors[ends] @ axes).astype(np.float32)
    power = np.square(filters @ epochs.reshape(len(epochs), -1)).reshape(-1, len(windows)) @ windows
    power = power.reshape(len(filters), len(labels), -1).T + 1e-20  # [windows, epochs, filters]
    features = np.log(
        power / power.sum(2, keepdims=True) if model.normalise else power, dtype=float
    )

    features /= features[:, order[learning]].std(1, keepdims=True)
    means = members @ features  # [windows, classes, filters]
    centred = features[:, order[learning]] - means[:, labels[learning]]
    within = centred.transpose(0, 2, 1) @ centred / len(learning)
    sphere = np.trace(within, axis1=1, axis2=2)[:, None, None] * np.eye(len(filters)) / len(filters)
    within += max(model.shrinkage, 1e-10) * (sphere - within)
    weights = np.linalg.solve(within, (means[:, 1] - means[:, 0])[:, :, None])
    odds = (features[:, order[test]] - means.mean(1, keepdims=True)) @ weights
    return np.asarray(((odds[..., 0] > np.log(counts[0] / counts[1])) == labels[test]).mean(1))
