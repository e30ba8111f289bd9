"""Least squares and ridge from `Moments`, in float64. Weights are [times x channels, targets]."""

import numpy as np
from scipy import linalg

from premov.limits import require_memory
from premov.solvers.moments import Moments

# Directions below this fraction of the largest variance are rounding error: what an average
# reference or ICA leaves in float32 channels, and what float64 leaves in the sums.
_CHANNEL_FLOOR, _FEATURE_FLOOR = 1e-10, 1e-13


def least_squares(sums: Moments) -> np.ndarray:
    """Solve least squares exactly, with the minimum-norm solution for rank-deficient inputs."""
    xx, xy = sums.covariances()
    n_times, n_chans = sums.x.shape
    variances, basis = linalg.eigh(xx[-n_chans:, -n_chans:])
    basis = basis[:, variances > _CHANNEL_FLOOR * variances[-1]]
    if not 0 < basis.shape[1] < n_chans or sums.n < n_chans:
        return _solve(xx, xy)

    require_matrices(5, n_times * basis.shape[1])

    def project(a: np.ndarray) -> np.ndarray:
        return (basis.T @ a.reshape(n_times, n_chans, -1)).reshape(-1, a.shape[1])

    weights = _solve(project(project(xx).T), project(xy))
    return (basis @ weights.reshape(n_times, basis.shape[1], -1)).reshape(xy.shape)


def ridge(sums: Moments, alpha: float) -> np.ndarray:
    """Minimise the mean squared error plus ``alpha`` times the squared weights."""
    return _solve(*sums.covariances(), alpha)


class RidgePath:
    """Ridge fits to the same moments at several values of ``alpha``."""

    def __init__(self, sums: Moments) -> None:
        self.xx, self.xy = sums.covariances()
        self.mean_x = sums.x.ravel() / sums.n
        self.mean_y = sums.y / sums.n

    def weights(self, alpha: float) -> np.ndarray:
        return _solve(self.xx, self.xy, alpha)

    def errors(self, alpha: float, held_out: Moments) -> np.ndarray:
        """Return the sum of squared errors [targets] on held-out windows."""
        weights = self.weights(alpha)
        residual = held_out.residual(weights)
        bias = self.mean_y - self.mean_x @ weights
        return np.asarray(residual.yy - 2 * bias * residual.y + residual.n * bias**2)


def correlation(weights: np.ndarray, sums: Moments) -> np.ndarray:
    """Return a fit's Pearson r [targets] on the windows behind ``sums``, or NaN if constant."""
    mean = sums.x.ravel() @ weights / sums.n
    mean_y = sums.y / sums.n
    squares = (weights * (sums.xx.reshape(len(weights), -1) @ weights)).sum(0)
    covariance = (weights * sums.xy.reshape(weights.shape)).sum(0) / sums.n - mean * mean_y
    variance = sums.yy / sums.n - mean_y**2
    product = (squares / sums.n - mean**2) * variance
    defined = (product > 0) & (variance > 1e-12 * sums.yy / sums.n)
    return np.asarray(covariance / np.sqrt(np.where(defined, product, np.nan)))


def patterns(weights: np.ndarray, sums: Moments) -> np.ndarray:
    """Return each target's pattern [targets, channels], at the lag where it is strongest.

    A pattern is the covariance of the inputs with the output (Haufe et al. 2014).
    """
    return at_strongest_lag(output_covariances(weights, sums))


def output_covariances(weights: np.ndarray, sums: Moments) -> np.ndarray:
    """Return the covariance of each input with each output: [times, channels, targets]."""
    mean_output = sums.x.ravel() @ weights / sums.n
    products = np.tensordot(sums.xx, weights.reshape(sums.xy.shape), 2)
    return np.asarray((products - sums.x[:, :, None] * mean_output) / sums.n)


def at_strongest_lag(by_lag: np.ndarray) -> np.ndarray:
    """Reduce [times, channels, targets] to [targets, channels] at each target's strongest lag."""
    return np.asarray(by_lag[np.square(by_lag).sum(1).argmax(0), :, np.arange(by_lag.shape[2])])


def require_matrices(n_matrices: int, n_weights: int) -> None:
    """Refuse a step whose ``n_matrices`` of [weights, weights] do not fit in memory."""
    remedy = "Shorten window.lag_ms, choose fewer preprocess.channels, or choose model=ridge."
    require_memory(8 * n_matrices * n_weights**2, f"An exact fit of {n_weights:,} weights", remedy)


def _solve(xx: np.ndarray, xy: np.ndarray, alpha: float = 0.0) -> np.ndarray:
    """Solve the normal equations by Cholesky, or by eigendecomposition if they are singular."""
    factor = xx.copy().T  # in LAPACK's order, so that it is factored in place
    np.fill_diagonal(factor, xx.diagonal() + alpha)
    factor, failed = linalg.lapack.dpotrf(factor, lower=True, clean=False, overwrite_a=True)
    if not failed and factor.diagonal().min() ** 2 > 10 * _FEATURE_FLOOR * xx.diagonal().max():
        return np.asarray(linalg.cho_solve((factor, True), xy, check_finite=False))
    require_matrices(6, len(xx))
    variances, axes = linalg.eigh(xx, driver="evd")
    variances += alpha
    kept = variances > max(_FEATURE_FLOOR * variances[-1], 0)
    return np.asarray(axes[:, kept] @ (axes[:, kept].T @ xy / variances[kept, None]))
