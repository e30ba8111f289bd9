"""Two classes' accuracy over time: CSP on whole epochs, and an LDA on each short window.

A test of its peak refits them a few hundred thousand times, so they are solved here in batches.
Tests hold them to MNE's and scikit-learn's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from premov.folds.splits import Fold
from premov.solvers.csp import epoch_covariances, principal_axes


@dataclass(frozen=True)
class CspCourse:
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
        """Test accuracy [windows] for each order, in which label i goes with epoch ``order[i]``.

        ``epochs`` is [channels, trials, times], and ``windows`` [times, windows] holds means.
        """
        each = epoch_covariances(epochs.transpose(1, 0, 2), self.normalise)
        axes = principal_axes(each[fold.train_val].mean(0))
        each = axes @ each @ axes.T
        return [_accuracy(self, epochs, each, axes, labels, fold, o, windows) for o in orders]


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
    learning, test = fold.train_val, fold.test
    members = np.zeros((2, len(labels)))
    members[labels[learning], order[learning]] = 1
    counts = members.sum(1)
    members /= counts[:, None]
    first, second = np.tensordot(members, covariances, 1)
    vectors = linalg.eigh(first, first + second, check_finite=False)[1].T
    ends = [i // 2 if i % 2 else -1 - i // 2 for i in range(min(design.n_filters, len(axes)))]
    filters = (vectors[ends] @ axes).astype(np.float32)
    power = np.square(filters @ epochs.reshape(len(epochs), -1)).reshape(-1, len(windows)) @ windows
    power = power.reshape(len(filters), len(labels), -1).T + 1e-20  # [windows, epochs, filters]
    features = np.log(
        power / power.sum(2, keepdims=True) if design.normalise else power, dtype=float
    )

    features /= features[:, order[learning]].std(1, keepdims=True)
    means = members @ features  # [windows, classes, filters]
    centred = features[:, order[learning]] - means[:, labels[learning]]
    within = centred.transpose(0, 2, 1) @ centred / len(learning)
    sphere = np.trace(within, axis1=1, axis2=2)[:, None, None] * np.eye(len(filters)) / len(filters)
    within += max(design.shrinkage, 1e-10) * (sphere - within)
    weights = np.linalg.solve(within, (means[:, 1] - means[:, 0])[:, :, None])
    odds = (features[:, order[test]] - means.mean(1, keepdims=True)) @ weights
    return np.asarray(((odds[..., 0] > np.log(counts[0] / counts[1])) == labels[test]).mean(1))
