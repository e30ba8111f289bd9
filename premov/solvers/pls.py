"""Partial least squares from `Moments`, by the kernel algorithm (Dayal and MacGregor 1997).

It deflates the cross-covariance in place of the windows, and so gives the weights of scikit-learn's
``PLSRegression`` without forming them.
"""

from collections.abc import Iterable

import numpy as np

from premov.solvers.moments import Moments

_FLOOR = 1e-13  # a variance below this fraction of the largest is rounding error
_MAX_ITERATIONS, _TOLERANCE = 500, 1e-6  # scikit-learn's


def pls_path(sums: Moments, n_components: int, scale: bool) -> np.ndarray:
    """Return the weights [n_components, features, targets] of the fits with 1, 2, ... components.

    With ``scale``, each feature and each target is standardised first.
    """
    xx, xy = sums.covariances()
    x_std, y_std = np.ones(len(xx)), np.ones(len(sums.y))
    if scale:
        x_std, y_std = _std(xx.diagonal()), _std(_target_variances(sums))
    xx /= x_std
    xx /= x_std[:, None]
    xy /= np.outer(x_std, y_std)

    rotations, loadings = np.zeros((2, n_components, len(xx)))
    steps = np.zeros((n_components, *xy.shape))
    min_covariance = _FLOOR * np.abs(xy).max()
    for k in range(n_components):
        unexplained = np.abs(xy).max(0) > min_covariance
        if not unexplained.any():
            break
        direction = _first_singular_vector(xy[:, unexplained])
        rotation = direction - (loadings @ direction) @ rotations
        covariances = xx @ rotation  # of the features with the component
        variance = rotation @ covariances
        if variance <= _FLOOR * xx.diagonal().max():  # the features' rank is used up
            break
        target_loadings = rotation @ xy / variance
        rotations[k], loadings[k] = rotation, covariances / variance
        steps[k] = np.outer(rotation, target_loadings)
        xy -= np.outer(covariances, target_loadings)
    return np.asarray(steps.cumsum(0) * y_std / x_std[:, None])


def choose_n_components(sums: Moments, folds: Iterable[Moments], most: int, scale: bool) -> int:
    """Return the number with the least squared error when each part of ``sums`` is held out.

    Each target's error is relative to its variance.
    """
    errors = np.zeros((most, len(sums.y)))
    for held_out in folds:
        train = sums - held_out
        weights = np.hstack(list(pls_path(train, most, scale)))  # [features, most x targets]
        bias = (np.tile(train.y, most) - train.x.ravel() @ weights) / train.n
        residual = held_out.residual(weights)
        errors += (residual.yy - 2 * bias * residual.y + residual.n * bias**2).reshape(most, -1)
    return 1 + int((errors / _std(_target_variances(sums)) ** 2).sum(1).argmin())


def _first_singular_vector(xy: np.ndarray) -> np.ndarray:
    """Iterate as NIPALS does. An SVD would differ from scikit-learn by that loop's tolerance."""
    vector = xy[:, 0] / np.linalg.norm(xy[:, 0])
    for _ in range(_MAX_ITERATIONS - 1):
        previous, vector = vector, xy @ (vector @ xy)
        vector /= np.linalg.norm(vector)
        if np.square(vector - previous).sum() < _TOLERANCE:
            break
    return np.asarray(vector)


def _target_variances(sums: Moments) -> np.ndarray:
    return np.asarray(sums.yy / sums.n - (sums.y / sums.n) ** 2)


def _std(variances: np.ndarray) -> np.ndarray:
    """Return the standard deviations, with 1 for a constant."""
    return np.sqrt(np.where(variances > _FLOOR * np.abs(variances).max(), variances, 1))
