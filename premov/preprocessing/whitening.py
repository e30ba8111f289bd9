"""Whitening: making channels uncorrelated and alike in size, while each stays close to itself."""

import numpy as np

_FLOOR = 1e-5  # of the largest variance. A reference or ICA leaves directions that hold nothing.


def whitening(covariance: np.ndarray, shrinkage: float = 0.0) -> np.ndarray:
    """The inverse square root of a covariance [channels, channels].

    A ``shrinkage`` from 0 to 1 first draws its variances towards their mean, so that the weakest
    directions, which are mostly noise, are not made as large as the strongest.
    """
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances + shrinkage * variances.mean()
    return np.asarray(axes / np.sqrt(variances.clip(_FLOOR * variances.max() or 1)) @ axes.T)
