"""Common spatial patterns (CSP) from class covariances that may be rank-deficient.

`csp_filters` fits the filters of a model. `CspCourse` gives the time course of CSP + LDA accuracy.
A permutation test of its peak needs a few hundred thousand refits, so it solves them in batches.
Tests compare both with MNE and scikit-learn.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from premov.folds.splits import Fold

_FLOOR = 1e-8  # of the largest variance. Directions removed by a reference or ICA have less.


def epoch_covariances(epochs: np.ndarray, normalise: bool) -> np.ndarray:
    """Map epochs [trials, channels, times] to covariances, of equal trace if ``normalise``."""
    covariances = epochs.astype(float) @ epochs.transpose(0, 2, 1) / epochs.shape[2]
    traces = np.trace(covariances, axis1=1, axis2=2)[:, None, None] + 1e-20
    return np.asarray(covariances * traces.mean() / traces if normalise else covariances)


def principal_axes(covariance: np.ndarray) -> np.ndarray:
    """Return the whitening matrix [rank, channels] of the subspace that holds any signal."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _FLOOR * variances[-1]
    return np.asarray((axes[:, kept] / np.sqrt(variances[kept])).T)


def csp_filters(covariances: np.ndarray, n_filters: int, alternate: bool) -> np.ndarray:
    """Return CSP filters [n_filters, channels] for class ``covariances``.

    Of two classes, ``alternate`` takes each one's best filter in turn; otherwise the most
    discriminative come first. Filters beyond the data's rank repeat the first ones.
    """
    axes = principal_axes(covariances.mean(0))
    if len(axes) < 2:
        return np.resize(axes, (n_filters, axes.shape[1]))
    if len(covariances) == 2 and not alternate:  # fbcsp needs hundreds, and MNE's checks are slow
        variances, vectors = np.linalg.eigh(axes @ covariances[0] @ axes.T)
        filters = vectors.T[np.argsort(-np.abs(variances - 1))] @ axes
        return np.resize(filters, (n_filters, axes.shape[1]))
    import mne
    from mne.decoding import CSP

    # MNE takes epochs. One synthetic epoch per class, with exactly that covariance, is cheapest.
    variances, vectors = np.linalg.eigh(axes @ covariances @ axes.T)
    roots = vectors * np.sqrt(variances.clip(_FLOOR))[:, None]
    order = "alternate" if alternate and len(roots) == 2 else "mutual_info"
    with mne.use_log_level("error"):
        csp = CSP(len(axes), rank="full", component_order=order)
        csp.fit(np.concatenate([roots, -roots], 2), np.arange(len(roots)))
    return np.resize(csp.filters_ @ axes, (n_filters, axes.shape[1]))


@dataclass(frozen=True)
class CspCourse:
    """The settings of a CSP + LDA classifier, to refit it in each short window of its epochs."""

    n_filters: int
    normalise: bool
    shrinkage: float

    def accuracies(
        self,
        epochs: np.ndarray,
        labels: np.ndarray,
        fold: Fold,
        orders: list[np.ndarray],
        windows: np.ndarray,
    ) -> list[np.ndarray]:
        """Return the test accuracy [windows] for each permutation in ``orders``.

        Label i goes with epoch ``order[i]``. ``epochs`` is [channels, trials, times], and
        ``windows`` [times, windows] holds the weights that average each window.
        """
        covariances = epoch_covariances(epochs.transpose(1, 0, 2), self.normalise)
        axes = principal_axes(covariances[fold.train_val].mean(0))
        covariances = axes @ covariances @ axes.T
        return [
            _accuracy(self, epochs, covariances, axes, labels, fold, order, windows)
            for order in orders
        ]


def _accuracy(
    design: CspCourse,
    epochs: np.ndarray,
    covariances: np.ndarray,
    axes: np.ndarray,
    labels: np.ndarray,
    fold: Fold,
    order: np.ndarray,
    windows: np.ndarray,
) -> np.ndarray:
    """Fit CSP and a shrinkage LDA for one permutation, and return the accuracy [windows]."""
    train, test = fold.train_val, fold.test
    class_weights = np.zeros((2, len(labels)))
    class_weights[labels[train], order[train]] = 1
    counts = class_weights.sum(1)
    class_weights /= counts[:, None]
    first, second = np.tensordot(class_weights, covariances, 1)
    vectors = linalg.eigh(first, first + second, check_finite=False)[1].T
    extremes = [i // 2 if i % 2 else -1 - i // 2 for i in range(min(design.n_filters, len(axes)))]
    filters = (vectors[extremes] @ axes).astype(np.float32)
    power = np.square(filters @ epochs.reshape(len(epochs), -1)).reshape(-1, len(windows)) @ windows
    power = power.reshape(len(filters), len(labels), -1).T + 1e-20  # [windows, epochs, filters]
    features = np.log(
        power / power.sum(2, keepdims=True) if design.normalise else power, dtype=float
    )

    features /= features[:, order[train]].std(1, keepdims=True)
    means = class_weights @ features  # [windows, classes, filters]
    centred = features[:, order[train]] - means[:, labels[train]]
    within = centred.transpose(0, 2, 1) @ centred / len(train)
    sphere = np.trace(within, axis1=1, axis2=2)[:, None, None] * np.eye(len(filters)) / len(filters)
    within += max(design.shrinkage, 1e-10) * (sphere - within)
    weights = np.linalg.solve(within, (means[:, 1] - means[:, 0])[:, :, None])
    odds = (features[:, order[test]] - means.mean(1, keepdims=True)) @ weights
    return np.asarray(((odds[..., 0] > np.log(counts[0] / counts[1])) == labels[test]).mean(1))
