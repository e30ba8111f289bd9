"""Chance levels from pairing each trial's movement with another trial's prediction."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import fft

from premov.evaluation.audit.nulls import Null
from premov.evaluation.trial_arrays import mean_trial, pad, to_one_length

_PHASES = 100  # samples of a trial that is stretched to a common length
_DRIFTING = 0.25  # the correlation between neighbouring trials from which a line is a drift
_ENOUGH_LEFT = 0.01  # of the movements' variance
_SLOW_PERIOD = 10  # trials
_ROUNDS = 4  # of estimating each trial's line and each group's mean in turn


def permutation_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    runs: Sequence[str],
    conditions: np.ndarray,
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null | None:
    """How well trials' departures from their group's mean match, when shuffled within the group.

    A group is the trials of one run and one condition. Trials are [samples] of one target, NaN
    where unknown, in the order of recording. ``widen`` multiplies the spread of the null.

    A waveform locked to the onset differs between trials once they are stretched to one length,
    and one that stretches with the trial differs on the clock. Either would pass for knowledge
    of the trial, so both time bases are tested and the weaker result stands.
    None if no group has two trials that differ in more than their duration.
    """
    groups = _members(list(zip(runs, conditions, strict=True)))
    partners = [rng.permuted(np.tile(np.arange(len(g)), (n_draws, 1)), axis=1) for g in groups]
    n_trials = sum(map(len, groups))
    longer = _departures(np.log([[len(trial)] for trial in true]), groups).round(12)  # [trials, 1]

    nulls = []
    for stretched in (False, True):
        sides = [
            to_one_length(side, _PHASES) if stretched else pad(side) for side in (true, predicted)
        ]
        floors = [1e-9 * np.abs(np.nan_to_num(side)).max() for side in sides]
        sides = _without_drift(
            [_departures(side, groups) for side in sides], groups, _members(runs)
        )
        spread = widen
        if stretched:
            sides = [_without_duration(side, longer, conditions) for side in sides]
            # Each fitted slope confines both sides alike, which shuffling cannot see.
            free, n_slopes = n_trials - len(groups), len(set(conditions[longer[:, 0] != 0]))
            spread *= np.sqrt(free / max(free - n_slopes, 1))
        for side, floor in zip(sides, floors, strict=True):
            side[np.abs(side) <= floor] = 0  # a cosine would blow rounding up to full size
        measured, decoded = sides
        if not np.nan_to_num(measured).any():
            return None
        matches = [_cosines(measured[group], decoded[group]) / n_trials for group in groups]
        observed, draws = 0.0, np.zeros(n_draws)
        for match, partner in zip(matches, partners, strict=True):
            observed += np.trace(match)
            draws += match[np.arange(len(match)), partner].sum(axis=1)
        spread *= _widening_for_order(matches, groups, runs)
        nulls.append(Null(observed, draws.mean() + spread * (draws - draws.mean())))
    return max(nulls, key=lambda null: (null.p, -null.observed))


def _members(keys: Sequence[Hashable]) -> list[np.ndarray]:
    """The positions of each key that occurs more than once."""
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return [np.array(same) for same in positions.values() if len(same) > 1]


def _departures(trials: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """[trials, samples] less each group's mean. A trial with no group is all 0."""
    departures = np.zeros_like(trials)
    for group in groups:
        departures[group] = trials[group] - mean_trial(trials[group])
    return departures


def _without_duration(
    departures: np.ndarray, longer: np.ndarray, conditions: np.ndarray
) -> np.ndarray:
    """Slow reaches tend to be long ones, and a stereotyped waveform gives the pace away."""
    rest = departures.copy()
    for same in _members(list(conditions)):
        spread = (longer[same] ** 2 * np.isfinite(rest[same])).sum(axis=0)
        slope = np.nansum(longer[same] * rest[same], axis=0) / np.maximum(spread, 1e-12)
        rest[same] -= longer[same] * slope
    return rest


def _without_drift(
    sides: list[np.ndarray], groups: Sequence[np.ndarray], runs: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Both sides without each trial's offset, and then its slope, if neighbours share those.

    Where nothing drifts they stay, as they may be all that tells two trials apart.
    """
    for degree in (0, 1):
        shared = [_neighbour_r(_lines(side, degree)[0], runs) for side in sides]
        if max(shared) < _DRIFTING:
            break
        rest = sides
        for _ in range(_ROUNDS):  # trials differ in length, so a drift also bends the means
            rest = [_departures(side - _lines(side, degree)[1], groups) for side in rest]
        left = np.nansum(rest[0] ** 2) / (np.nansum(sides[0] ** 2) or 1)
        if shared[0] < _DRIFTING and left < _ENOUGH_LEFT:
            break
        sides = rest
    return sides


def _lines(trials: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's mean or, with degree 1, its slope [trials]; and that fit [trials, samples]."""
    mean = np.nan_to_num(mean_trial(trials.T))
    if degree == 0:
        return mean, mean[:, None]
    time = np.where(np.isfinite(trials), np.arange(trials.shape[1]), np.nan)
    time -= mean_trial(time.T)[:, None]
    slope = np.nansum(time * trials, axis=1) / np.maximum(np.nansum(time**2, axis=1), 1e-12)
    return slope, mean[:, None] + slope[:, None] * time


def _neighbour_r(values: np.ndarray, runs: Sequence[np.ndarray]) -> float:
    """The correlation of each trial's values with the next one's."""
    products = sum(np.sum(values[run[1:]] * values[run[:-1]]) for run in runs)
    return float(products / (np.sum(values**2) or 1))


def _widening_for_order(
    matches: Sequence[np.ndarray], groups: Sequence[np.ndarray], runs: Sequence[str]
) -> float:
    """Shuffling takes trials to be independent. If both sides change slowly, chance is wider.

    Written as cosines over a group, the score pairs each cosine of the movements with the same
    one of the predictions. A shuffle gives all pairs one variance; here each slow pair keeps its
    own, and those of one run add up, as its groups share its drift. Faster ones are pooled, so
    that a task that alternates is not held against the decoder.
    """
    slow: dict[tuple[str, int], float] = defaultdict(float)
    fast = shuffled = 0.0
    for match, group in zip(matches, groups, strict=True):
        chance = match - match.mean(axis=0) - match.mean(axis=1, keepdims=True) + match.mean()
        np.fill_diagonal(chance, 0)  # it holds the link that is being tested
        pairs = fft.dctn(chance, norm="ortho")[1:, 1:]
        n_slow = min(2 * (np.ptp(group) + 1) // _SLOW_PERIOD, len(pairs) - 1)
        for i in range(n_slow):
            slow[runs[group[0]], i] += pairs[i, i]
        fast += (len(pairs) - n_slow) * np.mean(pairs[n_slow:, n_slow:] ** 2)
        shuffled += len(pairs) * np.mean(pairs**2)
    in_order = fast + sum(value**2 for value in slow.values())
    return float(np.sqrt(max(in_order / (shuffled or 1), 1)))


def _cosines(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[trials of a, trials of b], each over the samples that both have.

    A trial overlaps itself for longer than it does any other. A sum of products would reward
    that, and a cosine does not.
    """
    in_a, in_b = np.isfinite(a).astype(float), np.isfinite(b).astype(float)
    a, b = np.nan_to_num(a), np.nan_to_num(b)
    norm = np.sqrt((a**2 @ in_b.T) * (in_a @ (b**2).T))
    return np.asarray(a @ b.T / np.where(norm > 0, norm, np.inf))
