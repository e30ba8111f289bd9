"""Null distributions of a score, from shifting predictions in time and from permuting trials.

Each test takes one target as a list of trials or blocks in recording order, each [samples] with
NaN where it is missing. ``widen`` multiplies the spread of the null.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal, stats

from premov.evaluation.decoded import mean_trial, pad, time_normalise
from premov.evaluation.metrics import is_constant
from premov.evaluation.statistics import ALPHA

# In cross-validation, a chance similarity of two trials counts twice, once when each is tested.
# That doubles a score's variance, which permuting the finished predictions does not capture.
CROSS_VALIDATION_WIDENING = np.sqrt(2)
_BINS = 30

# The tracking test
_CYCLES = (1, 4, 16, 64)  # per block: the high-pass cutoff of each time scale
_MIN_BLOCK = 8  # samples

# The permutation tests
_PHASES = 100  # samples of a time-normalised trial
_MIN_DRIFT_R = 0.25  # the lag-1 correlation across trials above which a trend counts as drift
_MIN_REMAINING = 0.01  # of the ground truth's variance, which detrending must leave
_SLOW_PERIOD = 10  # trials
_ROUNDS = 4  # of alternately fitting each trial's trend and each group's mean


@dataclass(frozen=True, eq=False)
class Null:
    """An ``observed`` statistic, and ``draws`` [draws] from its null distribution."""

    observed: float
    draws: np.ndarray

    @property
    def p(self) -> float:
        """Return the one-sided p value. A tie, within rounding, counts against the decoder."""
        return float((1 + np.sum(self.draws >= self.observed - 1e-9)) / (1 + len(self.draws)))

    def histogram(self) -> list[tuple[float, float]]:
        """Return the centre of each bin, and its share of the draws."""
        limits = self.draws.min() - 1e-6, self.draws.max() + 1e-6
        counts, edges = np.histogram(self.draws, _BINS, limits)
        return list(zip((edges[:-1] + edges[1:]) / 2, counts / counts.sum(), strict=True))


def timing_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null:
    """Test the within-trial r against an independent circular shift of each prediction.

    Each trial's mean is removed, since no shift changes it.
    """
    pairs = [(_centred(a), _centred(b)) for a, b in _finite_samples(true, predicted, shortest=1)]
    contributions = _r_by_shift(pairs)
    aligned = np.array([by_shift[0] for by_shift in contributions])
    shifted = np.sum([rng.choice(by_shift, n_draws) for by_shift in contributions], axis=0)

    # A circular shift cuts a slow drift in two, so by chance a drift matches a reach far better
    # unshifted than shifted. Widen the null to the standard error across trials.
    if len(contributions) > 1 and shifted.std() > 0:
        widen *= max(1.0, _standard_error_of_sum(aligned) / shifted.std())
    return Null(aligned.sum(), widen * shifted)


def tracking_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null:
    """Test the within-block r against an independent circular shift of each prediction.

    Slow components dominate r, but have few degrees of freedom. So r is measured at several
    high-pass cutoffs, each in standard deviations of its null, and the maximum is the statistic.
    Each draw takes its own maximum too, which corrects for the selection.
    """
    blocks = _finite_samples(true, predicted, _MIN_BLOCK)
    offsets = [np.r_[0, rng.integers(len(a), size=n_draws)] for a, _ in blocks]
    filtered = [_highpass_bank(np.array(block)) for block in blocks]
    contributions = _r_by_shift([(_tapered(a), b) for a, b in filtered])
    r = np.zeros((len(_CYCLES), 1 + n_draws))  # unshifted, and then for each draw
    for by_shift, offset in zip(contributions, offsets, strict=True):
        r += by_shift.take(offset, axis=1)
    best = np.max([scale / (scale.std() or 1) for scale in r], axis=0)
    return Null(float(best[0]), widen * best[1:])


def permutation_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    runs: Sequence[str],
    conditions: np.ndarray,
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null | None:
    """Test the similarity of measured and decoded residuals, permuting trials within groups.

    A group is the trials of one run and one condition, and a residual is a trial minus its group's
    mean.

    An onset-locked waveform differs between trials after time normalisation, and one that scales
    with the trial's duration differs in real time. Either would look trial-specific, so both time
    bases are tested and the weaker result is returned. The result is None if no group has two
    trials that differ in more than duration.
    """
    groups = _group_indices(list(zip(runs, conditions, strict=True)))
    permutations = [rng.permuted(np.tile(np.arange(len(g)), (n_draws, 1)), axis=1) for g in groups]
    n_trials = sum(map(len, groups))
    log_lengths = np.log([[len(trial)] for trial in true])  # [trials, 1]
    durations = _residuals(log_lengths, groups).round(12)

    nulls = []
    for normalised in (False, True):
        sides = [
            time_normalise(side, _PHASES) if normalised else pad(side) for side in (true, predicted)
        ]
        floors = [1e-9 * np.abs(np.nan_to_num(side)).max() for side in sides]
        sides = _without_drift(
            [_residuals(side, groups) for side in sides], groups, _group_indices(runs)
        )
        spread = widen
        if normalised:
            sides = [_without_duration(side, durations, conditions) for side in sides]
            # Each slope costs both sides a degree of freedom, which permutation does not capture.
            dof, n_slopes = n_trials - len(groups), len(set(conditions[durations[:, 0] != 0]))
            spread *= np.sqrt(dof / max(dof - n_slopes, 1))
        for side, floor in zip(sides, floors, strict=True):
            side[np.abs(side) <= floor] = 0  # cosine similarity would amplify rounding errors
        measured, decoded = sides
        if not np.nan_to_num(measured).any():
            return None
        similarities = [
            _cosine_similarities(measured[group], decoded[group]) / n_trials for group in groups
        ]
        observed, draws = 0.0, np.zeros(n_draws)
        for similarity, permutation in zip(similarities, permutations, strict=True):
            observed += np.trace(similarity)
            draws += similarity[np.arange(len(similarity)), permutation].sum(axis=1)
        spread *= _serial_widening(similarities, groups, runs)
        nulls.append(Null(observed, draws.mean() + spread * (draws - draws.mean())))
    return max(nulls, key=lambda null: (null.p, -null.observed))


def _finite_samples(
    true: Sequence[np.ndarray], predicted: Sequence[np.ndarray], shortest: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    pairs = []
    for a, b in zip(true, predicted, strict=True):
        known = np.isfinite(a + b)
        if known.sum() >= shortest:
            pairs.append((a[known], b[known]))
    return pairs


def _r_by_shift(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Return each pair's contribution to the pooled r, at every circular shift (last axis)."""
    power = sum(np.vecdot(a, a) for a, _ in pairs) * sum(np.vecdot(b, b) for _, b in pairs)
    norm = np.where(power, np.sqrt(power), 1)[..., None]
    return [fft.irfft(fft.rfft(a) * fft.rfft(b).conj(), a.shape[-1]) / norm for a, b in pairs]


def _centred(values: np.ndarray) -> np.ndarray:
    return np.zeros(len(values)) if is_constant(values) else values - values.mean()


def _standard_error_of_sum(terms: np.ndarray) -> float:
    """Estimate the standard error of the terms' sum, inflated by Student's t for few terms.

    Drift correlates neighbouring terms. It shows in their lowest DCT components, so the variance of
    those alone is used where it is clearly larger.
    """
    powers = fft.dct(terms, norm="ortho")[1:] ** 2
    slow = powers[: max(len(powers) // 8, 4)]
    if slow.mean() > 2 * powers.mean():
        powers = slow
    inflation = stats.t.isf(ALPHA, len(powers)) / stats.norm.isf(ALPHA)
    return float(inflation * np.sqrt(len(terms) * powers.mean()))


def _highpass_bank(block: np.ndarray) -> np.ndarray:
    """Detrend [signals, samples] and high-pass at each scale, to [signals, scales, samples]."""
    detrended = signal.detrend(block)
    detrended[np.ptp(detrended, axis=1) <= 1e-9 * np.abs(block).max(axis=1)] = 0
    frequency = np.arange(block.shape[1]) / 2  # of each DCT component, in cycles per block
    gains = frequency / np.hypot(frequency, np.array(_CYCLES)[:, None])
    return np.asarray(fft.idct(fft.dct(detrended)[:, None] * gains))


def _tapered(values: np.ndarray) -> np.ndarray:
    """Taper a block's ends, where the residues of two drifts would match when unshifted."""
    return np.asarray(values * signal.windows.tukey(values.shape[-1], 0.1))


def _group_indices(keys: Sequence[Hashable]) -> list[np.ndarray]:
    """Return the indices of each key that occurs more than once."""
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return [np.array(indices) for indices in positions.values() if len(indices) > 1]


def _residuals(trials: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """Subtract each group's mean from [trials, samples]. A trial in no group becomes 0."""
    residuals = np.zeros_like(trials)
    for group in groups:
        residuals[group] = trials[group] - mean_trial(trials[group])
    return residuals


def _without_duration(
    residuals: np.ndarray, durations: np.ndarray, conditions: np.ndarray
) -> np.ndarray:
    """Regress trial duration out of the residuals, within each condition.

    Reaches that take longer tend to go further, and a stereotyped waveform reveals the duration.
    """
    adjusted = residuals.copy()
    for members in _group_indices(list(conditions)):
        sum_of_squares = (durations[members] ** 2 * np.isfinite(adjusted[members])).sum(axis=0)
        slope = np.nansum(durations[members] * adjusted[members], axis=0) / np.maximum(
            sum_of_squares, 1e-12
        )
        adjusted[members] -= durations[members] * slope
    return adjusted


def _without_drift(
    sides: list[np.ndarray], groups: Sequence[np.ndarray], runs: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Remove each trial's offset, and then its slope, if these are autocorrelated across trials.

    Without drift they are kept, since they may be all that distinguishes two trials.
    """
    for degree in (0, 1):
        autocorrelations = [_autocorrelation(_trends(side, degree)[0], runs) for side in sides]
        if max(autocorrelations) < _MIN_DRIFT_R:
            break
        detrended = sides
        for _ in range(_ROUNDS):  # trials differ in length, so a drift also bends the means
            detrended = [_residuals(side - _trends(side, degree)[1], groups) for side in detrended]
        remaining = np.nansum(detrended[0] ** 2) / (np.nansum(sides[0] ** 2) or 1)
        if autocorrelations[0] < _MIN_DRIFT_R and remaining < _MIN_REMAINING:
            break
        sides = detrended
    return sides


def _trends(trials: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each trial's mean (degree 0) or slope (1), and the fit [trials, samples]."""
    mean = np.nan_to_num(mean_trial(trials.T))
    if degree == 0:
        return mean, mean[:, None]
    time = np.where(np.isfinite(trials), np.arange(trials.shape[1]), np.nan)
    time -= mean_trial(time.T)[:, None]
    slope = np.nansum(time * trials, axis=1) / np.maximum(np.nansum(time**2, axis=1), 1e-12)
    return slope, mean[:, None] + slope[:, None] * time


def _autocorrelation(values: np.ndarray, runs: Sequence[np.ndarray]) -> float:
    """Compute the lag-1 autocorrelation across trials, within runs."""
    products = sum(np.sum(values[run[1:]] * values[run[:-1]]) for run in runs)
    return float(products / (np.sum(values**2) or 1))


def _serial_widening(
    similarities: Sequence[np.ndarray], groups: Sequence[np.ndarray], runs: Sequence[str]
) -> float:
    """Return the factor by which serial dependence between trials widens the null.

    Permutation assumes exchangeable trials, which fails if both sides change slowly. In a DCT basis
    over a group's trials, the statistic pairs each component of the ground truth with the same one
    of the predictions. Permutation gives all pairs one variance. Here each slow pair keeps its own,
    and those of one run add up, since its groups share its drift. Faster pairs are pooled, so that
    an alternating task is not held against the decoder.
    """
    slow: dict[tuple[str, int], float] = defaultdict(float)
    fast = shuffled = 0.0
    for similarity, group in zip(similarities, groups, strict=True):
        chance = (
            similarity
            - similarity.mean(axis=0)
            - similarity.mean(axis=1, keepdims=True)
            + similarity.mean()
        )
        np.fill_diagonal(chance, 0)  # the diagonal holds the effect under test
        pairs = fft.dctn(chance, norm="ortho")[1:, 1:]
        n_slow = min(2 * (np.ptp(group) + 1) // _SLOW_PERIOD, len(pairs) - 1)
        for i in range(n_slow):
            slow[runs[group[0]], i] += pairs[i, i]
        fast += (len(pairs) - n_slow) * np.mean(pairs[n_slow:, n_slow:] ** 2)
        shuffled += len(pairs) * np.mean(pairs**2)
    in_order = fast + sum(value**2 for value in slow.values())
    return float(np.sqrt(max(in_order / (shuffled or 1), 1)))


def _cosine_similarities(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the cosine similarities [trials of a, trials of b], over shared samples.

    A trial overlaps itself for longer than it overlaps any other. A dot product would reward that,
    and a cosine does not.
    """
    in_a, in_b = np.isfinite(a).astype(float), np.isfinite(b).astype(float)
    a, b = np.nan_to_num(a), np.nan_to_num(b)
    norm = np.sqrt((a**2 @ in_b.T) * (in_a @ (b**2).T))
    return np.asarray(a @ b.T / np.where(norm > 0, norm, np.inf))
