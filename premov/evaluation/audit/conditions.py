"""Finding the movement conditions, such as left and right, from the training trials.

A condition is a label that predicts the movement, or a well-separated cluster of trajectories.
Where there are both, they are crossed: a label may name the cue, and the hand sometimes goes the
other way.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from premov.evaluation.decoded import Movement, mean_trial
from premov.evaluation.statistics import ALPHA

UNKNOWN = -1
_PHASES = 12  # the time bins that describe a trial's shape
_MAX_COMPONENTS = 6
_EXPLAINED_VARIANCE = 0.9
_MAX_CLUSTERS = 32
_MIN_TRIALS = 3  # per cluster
_MAX_WITHIN_SHARE = 0.25  # the share of the variance that may lie within the clusters
_RESOLUTION = 0.02  # of a typical movement: finer differences do not separate conditions
_N_PERMUTATIONS = 499
_MIN_TRIALS_IN_BLOCKS = 20  # fewer could fall into blocks by chance


def find_conditions(
    trials: Sequence[Movement], training: np.ndarray, units: Sequence[str]
) -> np.ndarray:
    """Return each trial's condition [targets, trials], fitted on the mask ``training``.

    The other trials join the cluster of the nearest training trial. Where labels define conditions,
    an unlabelled trial gets `UNKNOWN`.
    """
    shapes = _shapes(trials, training, units)
    joint_clusters = _clusters(shapes, training)
    labels = np.unique([str(trial.label) for trial in trials], return_inverse=True)[1]
    labelled = np.array([trial.label is not None for trial in trials])
    conditions = []
    for target in range(len(units)):
        target_shapes, groups = shapes[:, [target]], joint_clusters
        if len(units) > 1:  # a small axis may have conditions that the large ones hide
            groups = _crossed(groups, _clusters(target_shapes, training))
        known = training & labelled
        if _labels_predict_shape(target_shapes[known, 0], labels[known], groups[known]):
            groups = np.where(labelled, _crossed(groups, labels), UNKNOWN)
        conditions.append(groups)
    return np.array(conditions)


def come_in_blocks(trials: Sequence[Movement], units: Sequence[str]) -> bool:
    """Tell whether successive trials differ under half as much as they would in random order.

    This needs no conditions to have been found. The trials must also be alike beyond chance once
    their offsets are removed, since a drifting rest position is no matter of design.
    """
    if len(trials) < _MIN_TRIALS_IN_BLOCKS:
        return False
    shapes = _shapes(trials, np.ones(len(trials), bool), units)
    waveforms = shapes - shapes.mean(axis=2, keepdims=True)
    by_chance = 1 - 2 / np.sqrt(len(trials))  # two standard errors below the ratio's mean
    return bool(_von_neumann_ratio(shapes) < 0.5 and _von_neumann_ratio(waveforms) < by_chance)


def _von_neumann_ratio(shapes: np.ndarray) -> float:
    """Return the mean square difference of successive trials, over that of any two trials."""
    of_any_two = 2 * shapes.var(axis=0, ddof=1).mean()
    return float(np.mean(np.diff(shapes, axis=0) ** 2) / of_any_two) if of_any_two else 1.0


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number each combination of two labellings."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _shapes(trials: Sequence[Movement], training: np.ndarray, units: Sequence[str]) -> np.ndarray:
    """Return [trials, targets, phases], with gaps interpolated and one scale per unit."""
    shapes = np.array([[_shape(values) for values in trial.true.T] for trial in trials])
    typical = np.nan_to_num(mean_trial(shapes[training]))
    differences = np.nan_to_num(shapes - typical)
    shapes = typical + differences
    for unit in set(units):
        has_unit = np.array(units) == unit
        shapes[:, has_unit] /= differences[training][:, has_unit].std() or 1
    return shapes


def _shape(values: np.ndarray) -> np.ndarray:
    """Average each time bin, since single samples would hold tremor or tracker noise."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(_PHASES, np.nan)
    finer = np.linspace(0, len(values) - 1, _PHASES * (1 + len(values) // _PHASES))
    return np.asarray(np.interp(finer, known, values[known]).reshape(_PHASES, -1).mean(axis=1))


def _clusters(shapes: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Cluster by displacement from the start or, failing that, by absolute position.

    Displacement comes first because the rest position may drift.
    """
    displacements = (shapes - shapes[:, :, :1]).reshape(len(shapes), -1)
    sizes = np.linalg.norm(displacements, axis=1, keepdims=True)
    smallest, median = np.percentile(sizes[training], [5, 50])
    clusters = _cluster(displacements / (median or 1), training)
    # A spread in size can hide clear directions, and the reverse. But movements that shrink to
    # nothing and come out on the other side are one continuum, and not two directions.
    if smallest > median / 4:
        sizes = np.maximum(sizes, median / 4)
        clusters = _crossed(clusters, _cluster(displacements / sizes, training))
        clusters = _crossed(clusters, _cluster(np.log(sizes), training))
    if clusters.any():
        return clusters
    positions = (shapes - shapes[training].mean(axis=0)).reshape(len(shapes), -1)
    scale = max(median, np.median(np.linalg.norm(positions[training], axis=1)))
    return _cluster(positions / (scale or 1), training)


def _cluster(points: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return each point's cluster, or all zeros unless the clusters are well separated.

    A distance of 1 between ``points`` is the size of a typical movement.
    """
    one_cluster = np.zeros(len(points), int)
    if training.sum() < 2 * _MIN_TRIALS:
        return one_cluster
    components = _principal_components(points, training)
    groups = _separated_groups(components[training])
    if len(groups) < 2:
        return one_cluster
    distances = cdist(components, components[training])
    clusters = np.argmin([distances[:, members].min(axis=1) for members in groups], axis=0)
    # Among unrelated paths, small groups separate by chance. Real clusters are also compact.
    within = sum(_sum_of_squares(points[training & (clusters == c)]) for c in range(len(groups)))
    dof_ratio = (training.sum() - len(groups)) / (training.sum() - 1)
    return (
        clusters
        if within / dof_ratio < _MAX_WITHIN_SHARE * _sum_of_squares(points[training])
        else one_cluster
    )


def _sum_of_squares(points: np.ndarray) -> float:
    return float(np.sum((points - points.mean(axis=0)) ** 2))


def _principal_components(points: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Reduce the dimension by PCA, since in many dimensions any two small groups separate."""
    centred = points - points[training].mean(axis=0)
    _, singular_values, axes = np.linalg.svd(centred[training], full_matrices=False)
    needed = (
        np.searchsorted(
            np.cumsum(singular_values**2), _EXPLAINED_VARIANCE * np.sum(singular_values**2)
        )
        + 1
    )
    return np.asarray(centred @ axes[: min(needed, _MAX_COMPONENTS)].T)


def _separated_groups(points: np.ndarray) -> list[np.ndarray]:
    """Over-segment by Ward's linkage, and merge clusters until all are well separated."""
    n_clusters = min(len(points) // _MIN_TRIALS, _MAX_CLUSTERS)
    labels = fcluster(linkage(points, "ward"), n_clusters, "maxclust")
    groups = [np.flatnonzero(labels == number) for number in np.unique(labels)]
    summaries = [_describe(points[group]) for group in groups]
    while len(groups) > 1:
        separations = _separations(*map(np.array, zip(*summaries, strict=True)))
        a, b = sorted(np.unravel_index(separations.argmin(), separations.shape))
        if separations[a, b] > 1:
            break
        groups[a] = np.r_[groups[a], groups.pop(b)]
        summaries[a] = _describe(points[groups[a]])
        del summaries[b]
    min_size = max(_MIN_TRIALS, len(points) // 40)  # so that outliers form no condition
    return [group for group in groups if len(group) >= min_size]


def _describe(points: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the points' count, centroid and covariance."""
    centre = points.mean(axis=0)
    return len(points), centre, (points - centre).T @ (points - centre) / len(points)


def _separations(counts: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return [groups, groups], above 1 where two are further apart than halves of a continuum.

    Along the line between their centroids, the halves of a uniform distribution are 3.5 of their
    own standard deviations apart. Small groups can be further apart by chance.
    """
    lines = centres[:, None] - centres
    distances, n = np.linalg.norm(lines, axis=2), counts[:, None] + counts
    # The variance of the row's group along its line to the column's.
    variances = np.sum(lines @ covariances * lines, axis=2) / np.maximum(distances**2, 1e-24)
    squares = counts[:, None] * variances
    pooled = (squares + squares.T) / np.maximum(n - 2, 1)
    # The thin tail of a continuum has few points, but a wide spread.
    spread = np.sqrt(np.maximum(pooled, (variances + variances.T) / 2) + _RESOLUTION**2)
    separations = distances / spread / (3.5 + 6.5 / np.sqrt(n))
    np.fill_diagonal(separations, np.inf)
    return np.asarray(separations)


def _labels_predict_shape(shapes: np.ndarray, labels: np.ndarray, clusters: np.ndarray) -> bool:
    """Test by permutation whether the labels explain variance in the shapes, within clusters."""
    if len(set(labels)) < 2:
        return False
    rng, residuals = np.random.default_rng(0), shapes.copy()
    permuted = np.tile(labels, (1 + _N_PERMUTATIONS, 1))
    for cluster in np.unique(clusters):
        inside = clusters == cluster
        residuals[inside] -= residuals[inside].mean(axis=0)
        permuted[1:, inside] = rng.permuted(permuted[1:, inside], axis=1)
    # Weight the offset and the waveform equally, or a drifting offset would hide the waveform.
    offset = residuals.mean(axis=1, keepdims=True)
    residuals = np.hstack(
        [part / (np.linalg.norm(part) or 1) for part in (offset, residuals - offset)]
    )
    explained = np.zeros(len(permuted))
    for label in np.unique(labels):
        explained += np.square((permuted == label) @ residuals).sum(axis=1) / np.sum(
            labels == label
        )
    return bool(np.mean(explained >= explained[0] - 1e-12) <= ALPHA)
