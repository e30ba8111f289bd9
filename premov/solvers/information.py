"""Mutual information of many features with one target, by the estimator of Kraskov et al. 2004."""

import numpy as np

_NEIGHBOURS = 3


def mutual_information(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Estimate the information in nats between each of ``features`` and the target.

    ``features`` is [features, samples].

    It gives what scikit-learn's ``mutual_info_regression`` does, which builds three general search
    trees for each feature. In one dimension, sorting is ten times as fast.
    """
    from scipy.spatial import KDTree
    from scipy.special import digamma

    signals = np.vstack([features, target]).astype(float)
    spread = signals.std(1, keepdims=True)
    signals = (signals - signals.mean(1, keepdims=True)) / np.where(spread > 0, spread, 1)
    signals += 1e-10 * np.random.default_rng(0).standard_normal(signals.shape)  # breaks ties
    *columns, y = signals
    information = []
    for x in columns:
        points = np.column_stack([x, y])
        radius = KDTree(points).query(points, [_NEIGHBOURS + 1], p=np.inf)[0][:, 0] - 1e-14
        closer = sum(digamma(_count_within(values, radius)).mean() for values in (x, y))
        information.append(digamma(len(y)) + digamma(_NEIGHBOURS) - closer)
    return np.array(information).clip(0)


def _count_within(values: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Count the values within each value's radius, itself included."""
    ordered = np.sort(values)
    above = ordered.searchsorted(values + radius, "right")
    return np.asarray(np.maximum(above - ordered.searchsorted(values - radius), 1))
