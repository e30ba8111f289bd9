"""The kinds of movement, such as left and right, as the training trials show them.

A kind is a label that follows the movement, or a cluster of movements that stands clearly apart.
Where there are both, trials must share both to be of one kind: a label may name the cue, and the
hand sometimes goes the other way.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from premov.evaluation.folds import Movement
from premov.evaluation.statistics import ALPHA
from premov.evaluation.trial_arrays import mean_trial

UNKNOWN = -1
_PHASES = 12  # equal parts of a trial, which describe its shape
_MOST_COMPONENTS, _EXPLAINED = 6, 0.9
_MOST_PIECES, _FEWEST_TRIALS = 32, 3
_LOOSEST = 0.25  # the share of the variance that may lie within the clusters
_RESOLUTION = 0.02  # of a typical movement: finer differences make no kinds
_LABEL_SHUFFLES = 499


def find_conditions(
    trials: Sequence[Movement], training: np.ndarray, units: Sequence[str]
) -> np.ndarray:
    """A number [targets, trials] for each trial's kind. Only those in the mask ``training`` count.

    The other trials join the cluster of the training trial that is most like them. Where labels
    count, a trial with none is of the kind `UNKNOWN`.
    """
    shapes = _shapes(trials, training, units)
    together = _clusters(shapes, training)
    labels = np.unique([str(trial.label) for trial in trials], return_inverse=True)[1]
    labelled = np.array([trial.label is not None for trial in trials])
    conditions = []
    for target in range(len(units)):
        own, kinds = shapes[:, [target]], together
        if len(units) > 1:  # a small axis may have kinds that the large ones hide
            kinds = _crossed(kinds, _clusters(own, training))
        known = training & labelled
        if _labels_follow(own[known, 0], labels[known], kinds[known]):
            kinds = np.where(labelled, _crossed(kinds, labels), UNKNOWN)
        conditions.append(kinds)
    return np.array(conditions)


def _crossed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def _shapes(trials: Sequence[Movement], training: np.ndarray, units: Sequence[str]) -> np.ndarray:
    """[trials, targets, phases], with gaps bridged, and one scale for the targets of each unit."""
    shapes = np.array([[_shape(values) for values in trial.true.T] for trial in trials])
    typical = np.nan_to_num(mean_trial(shapes[training]))
    differences = np.nan_to_num(shapes - typical)
    shapes = typical + differences
    for unit in set(units):
        same = np.array(units) == unit
        shapes[:, same] /= differences[training][:, same].std() or 1
    return shapes


def _shape(values: np.ndarray) -> np.ndarray:
    """The mean of each phase. Single samples would hold a tremor or a tracker's noise."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(_PHASES, np.nan)
    finer = np.linspace(0, len(values) - 1, _PHASES * (1 + len(values) // _PHASES))
    return np.asarray(np.interp(finer, known, values[known]).reshape(_PHASES, -1).mean(axis=1))


def _clusters(shapes: np.ndarray, training: np.ndarray) -> np.ndarray:
    """By the way that the hand goes or, failing that, by where it is.

    The way comes first because the resting place may drift.
    """
    ways = (shapes - shapes[:, :, :1]).reshape(len(shapes), -1)
    sizes = np.linalg.norm(ways, axis=1, keepdims=True)
    smallest, median = np.percentile(sizes[training], [5, 50])
    clusters = _cluster(ways / (median or 1), training)
    # A spread in size can hide clear directions, and the reverse. But movements that shrink to
    # nothing and come out on the other side are one continuum, and not two directions.
    if smallest > median / 4:
        sizes = np.maximum(sizes, median / 4)
        clusters = _crossed(clusters, _cluster(ways / sizes, training))
        clusters = _crossed(clusters, _cluster(np.log(sizes), training))
    if clusters.any():
        return clusters
    places = (shapes - shapes[training].mean(axis=0)).reshape(len(shapes), -1)
    scale = max(median, np.median(np.linalg.norm(places[training], axis=1)))
    return _cluster(places / (scale or 1), training)


def _cluster(points: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Each point's cluster, which is 0 for all unless some stand clearly apart.

    A distance of 1 between ``points`` is the size of a typical movement.
    """
    one_cluster = np.zeros(len(points), int)
    if training.sum() < 2 * _FEWEST_TRIALS:
        return one_cluster
    components = _principal_components(points, training)
    groups = _clear_groups(components[training])
    if len(groups) < 2:
        return one_cluster
    distances = cdist(components, components[training])
    clusters = np.argmin([distances[:, members].min(axis=1) for members in groups], axis=0)
    # Among paths that are all different, some handfuls stand apart by chance. They are not tight.
    within = sum(_scatter(points[training & (clusters == c)]) for c in range(len(groups)))
    free = (training.sum() - len(groups)) / (training.sum() - 1)
    return clusters if within / free < _LOOSEST * _scatter(points[training]) else one_cluster


def _scatter(points: np.ndarray) -> float:
    return float(np.sum((points - points.mean(axis=0)) ** 2))


def _principal_components(points: np.ndarray, training: np.ndarray) -> np.ndarray:
    """In many dimensions, any two handfuls of trials would seem to stand apart."""
    centred = points - points[training].mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred[training], full_matrices=False)
    needed = np.searchsorted(np.cumsum(sizes**2), _EXPLAINED * np.sum(sizes**2)) + 1
    return np.asarray(centred @ axes[: min(needed, _MOST_COMPONENTS)].T)


def _clear_groups(points: np.ndarray) -> list[np.ndarray]:
    """Cut the points into many pieces, and join pieces until all that remain stand apart."""
    n_pieces = min(len(points) // _FEWEST_TRIALS, _MOST_PIECES)
    piece = fcluster(linkage(points, "ward"), n_pieces, "maxclust")
    groups = [np.flatnonzero(piece == number) for number in np.unique(piece)]
    described = [_describe(points[group]) for group in groups]
    while len(groups) > 1:
        apart = _separations(*map(np.array, zip(*described, strict=True)))
        a, b = sorted(np.unravel_index(apart.argmin(), apart.shape))
        if apart[a, b] > 1:
            break
        groups[a] = np.r_[groups[a], groups.pop(b)]
        described[a] = _describe(points[groups[a]])
        del described[b]
    fewest = max(_FEWEST_TRIALS, len(points) // 40)  # or a few stray trials would be a kind
    return [group for group in groups if len(group) >= fewest]


def _describe(points: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Their number, centre and covariance."""
    centre = points.mean(axis=0)
    return len(points), centre, (points - centre).T @ (points - centre) / len(points)


def _separations(counts: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """[groups, groups]: above 1 where two stand further apart than the halves of a continuum.

    Along the line between their centres, the halves of an even spread are 3.5 of their own
    standard deviations apart. A few points can be further apart by chance.
    """
    lines = centres[:, None] - centres
    distances, n = np.linalg.norm(lines, axis=2), counts[:, None] + counts
    # The variance of the row's group along its line to the column's.
    variances = np.sum(lines @ covariances * lines, axis=2) / np.maximum(distances**2, 1e-24)
    squares = counts[:, None] * variances
    pooled = (squares + squares.T) / np.maximum(n - 2, 1)
    # The thin tail of a continuum has few points, but a wide spread.
    spread = np.sqrt(np.maximum(pooled, (variances + variances.T) / 2) + _RESOLUTION**2)
    apart = distances / spread / (3.5 + 6.5 / np.sqrt(n))
    np.fill_diagonal(apart, np.inf)
    return np.asarray(apart)


def _labels_follow(shapes: np.ndarray, labels: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether the labels explain more of the shapes, within clusters, than shuffled ones do."""
    if len(set(labels)) < 2:
        return False
    rng, rest = np.random.default_rng(0), shapes.copy()
    dealt = np.tile(labels, (1 + _LABEL_SHUFFLES, 1))
    for cluster in np.unique(clusters):
        inside = clusters == cluster
        rest[inside] -= rest[inside].mean(axis=0)
        dealt[1:, inside] = rng.permuted(dealt[1:, inside], axis=1)
    # The level and the course are weighed alike, or a drifting level would hide the course.
    level = rest.mean(axis=1, keepdims=True)
    rest = np.hstack([part / (np.linalg.norm(part) or 1) for part in (level, rest - level)])
    explained = np.zeros(len(dealt))
    for label in np.unique(labels):
        explained += np.square((dealt == label) @ rest).sum(axis=1) / np.sum(labels == label)
    return bool(np.mean(explained >= explained[0] - 1e-12) <= ALPHA)
