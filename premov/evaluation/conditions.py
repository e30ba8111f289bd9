"""The kinds of movement, such as left and right, as the training trials show them.

A kind is a label that follows the movement, or a cluster of movements that stands clearly apart.
Where there are both, trials must share both to be of one kind: a label may name the cue, and the
hand sometimes goes the other way.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from premov.evaluation.alignment import mean_trial
from premov.evaluation.folds import Movement
from premov.evaluation.statistics import ALPHA

_PHASES = 12  # equal parts of a trial, which describe its shape
_MOST_COMPONENTS, _EXPLAINED = 6, 0.9
_MOST_PIECES, _FEWEST_TRIALS = 32, 3
_LABEL_SHUFFLES = 499


def find_conditions(
    trials: Sequence[Movement], training: np.ndarray, units: Sequence[str]
) -> np.ndarray:
    """A number [targets, trials] for each trial's kind. Only those in the mask ``training`` count.

    The other trials join the cluster of the training trial that is most like them.
    """
    shapes = _shapes(trials, training, units)
    together = _clusters(shapes, training)
    labels = np.unique([repr(trial.label) for trial in trials], return_inverse=True)[1]
    conditions = []
    for target in range(len(units)):
        own, kinds = shapes[:, [target]], together
        if len(units) > 1:  # a small axis may have kinds that the large ones hide
            kinds = _crossed(kinds, _clusters(own, training))
        if _labels_follow(own[training, 0], labels[training], kinds[training]):
            kinds = _crossed(kinds, labels)
        conditions.append(kinds)
    return np.array(conditions)


def _crossed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def _shapes(trials: Sequence[Movement], training: np.ndarray, units: Sequence[str]) -> np.ndarray:
    """[trials, targets, phases], with gaps bridged, and one scale for the targets of each unit."""
    shapes = np.array([[_shape(values) for values in trial.true.T] for trial in trials])
    typical = np.nan_to_num(mean_trial(shapes[training]))
    shapes = np.nan_to_num(shapes - typical)
    shapes[np.abs(shapes) <= 1e-9 * np.abs(typical).max(axis=1, keepdims=True)] = 0  # rounding
    for unit in set(units):
        same = np.array(units) == unit
        shapes[:, same] /= shapes[training][:, same].std() or 1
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
    if training.sum() >= 2 * _FEWEST_TRIALS:
        for view in (shapes - shapes[:, :, :1], shapes):
            points = _principal_components(view.reshape(len(view), -1), training)
            clusters = _clear_groups(points[training]) if points.size else []
            if len(clusters) > 1:
                distances = cdist(points, points[training])
                return np.argmin([distances[:, members].min(axis=1) for members in clusters], 0)
    return np.zeros(len(shapes), int)


def _principal_components(points: np.ndarray, training: np.ndarray) -> np.ndarray:
    """In many dimensions, any two handfuls of trials would seem to stand apart."""
    centred = points - points[training].mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred[training], full_matrices=False)
    needed = np.searchsorted(np.cumsum(sizes**2), _EXPLAINED * np.sum(sizes**2)) + 1
    return np.asarray(centred @ axes[: min(needed, _MOST_COMPONENTS) if sizes[0] else 0].T)


def _clear_groups(points: np.ndarray) -> list[np.ndarray]:
    """Cut the points into many pieces, and join pieces until all that remain stand apart."""
    n_pieces = min(len(points) // _FEWEST_TRIALS, _MOST_PIECES)
    piece = fcluster(linkage(points, "ward"), n_pieces, "maxclust")
    groups = {number: np.flatnonzero(piece == number) for number in np.unique(piece)}
    apart: dict[tuple[int, int], float] = {}
    while len(groups) > 1:
        for a, b in combinations(groups, 2):
            if (a, b) not in apart:
                apart[a, b] = _separation(points[groups[a]], points[groups[b]])
        a, b = min(combinations(groups, 2), key=lambda pair: apart[pair])
        if apart[a, b] > 1:
            break
        joined = max(groups) + 1
        groups[joined] = np.r_[groups.pop(a), groups.pop(b)]
    return [members for members in groups.values() if len(members) >= _FEWEST_TRIALS]


def _separation(a: np.ndarray, b: np.ndarray) -> float:
    """Above 1 if two groups of points stand further apart than the halves of a continuum would.

    Along the line between their centres, the halves of an even spread are 3.5 of their own
    standard deviations apart. A few points can be further apart by chance.
    """
    line = a.mean(axis=0) - b.mean(axis=0)
    n = len(a) + len(b)
    variances = np.array([np.var(a @ line), np.var(b @ line)])
    pooled = variances @ [len(a), len(b)] / max(n - 2, 1)
    variance = max(pooled, variances.mean())  # the thin tail of a continuum is few, but wide
    needed = 3.5 + 9 / np.sqrt(n)
    return float(line @ line / (np.sqrt(variance) + 1e-12) / needed)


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
