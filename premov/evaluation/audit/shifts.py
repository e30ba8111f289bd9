"""Chance levels from shifting predictions in time: the tests for timing and for tracking.

Both take one target as a list of trials or blocks in the order of recording, each [samples] with
NaN where it is unknown. ``widen`` multiplies the spread of the null.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, signal, stats

from premov.evaluation.audit.nulls import Null
from premov.evaluation.metrics import is_constant
from premov.evaluation.statistics import ALPHA

_CYCLES = (1, 4, 16, 64)  # in a block: at each scale, slower changes than this are faded out
_SHORTEST_BLOCK = 8  # samples


def timing_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null:
    """The r within trials, when each trial's prediction is rotated by its own random offset.

    Each trial's mean is removed, as no rotation changes it.
    """
    pairs = [(_centred(a), _centred(b)) for a, b in _known_samples(true, predicted, shortest=1)]
    shares = _shares_of_r(pairs)
    aligned = np.array([share[0] for share in shares])
    rotated = np.sum([rng.choice(share, n_draws) for share in shares], axis=0)

    # Rotation breaks a slow drift in two, so a drift matches a reach by chance far better in
    # place than rotated. The null must be as wide as the trials' own scatter says.
    if len(shares) > 1 and rotated.std() > 0:
        widen *= max(1.0, _scatter_of_sum(aligned) / rotated.std())
    return Null(aligned.sum(), widen * rotated)


def tracking_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null:
    """The match within blocks, when each block's prediction is rotated by its own random offset.

    Slow changes make up most of r, but a recording holds few of them, so they prove little. The
    match is therefore measured at several time scales, in standard deviations of chance, and the
    best scale is the score. Each draw picks its own best too, so the choice is paid for.
    """
    blocks = _known_samples(true, predicted, _SHORTEST_BLOCK)
    offsets = [np.r_[0, rng.integers(len(a), size=n_draws)] for a, _ in blocks]
    fast = [_fast(np.array(block)) for block in blocks]
    shares = _shares_of_r([(_tapered(a), b) for a, b in fast])
    r = np.zeros((len(_CYCLES), 1 + n_draws))  # in place, and then for each draw
    for share, offset in zip(shares, offsets, strict=True):
        r += share.take(offset, axis=1)
    best = np.max([scale / (scale.std() or 1) for scale in r], axis=0)
    return Null(float(best[0]), widen * best[1:])


def _known_samples(
    true: Sequence[np.ndarray], predicted: Sequence[np.ndarray], shortest: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    pairs = []
    for a, b in zip(true, predicted, strict=True):
        known = np.isfinite(a + b)
        if known.sum() >= shortest:
            pairs.append((a[known], b[known]))
    return pairs


def _shares_of_r(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """What each pair adds to the r of them all, at each rotation along its last axis."""
    power = sum(np.vecdot(a, a) for a, _ in pairs) * sum(np.vecdot(b, b) for _, b in pairs)
    size = np.where(power, np.sqrt(power), 1)[..., None]
    return [fft.irfft(fft.rfft(a) * fft.rfft(b).conj(), a.shape[-1]) / size for a, b in pairs]


def _centred(values: np.ndarray) -> np.ndarray:
    return np.zeros(len(values)) if is_constant(values) else values - values.mean()


def _scatter_of_sum(terms: np.ndarray) -> float:
    """The standard error of their sum, raised by as much as few terms leave it in doubt.

    A drift moves neighbouring terms together. That shows in their slowest cosines, so the
    scatter of those alone stands where it is clearly the larger.
    """
    powers = fft.dct(terms, norm="ortho")[1:] ** 2
    slow = powers[: max(len(powers) // 8, 4)]
    if slow.mean() > 2 * powers.mean():
        powers = slow
    doubt = stats.t.isf(ALPHA, len(powers)) / stats.norm.isf(ALPHA)
    return float(doubt * np.sqrt(len(terms) * powers.mean()))


def _fast(block: np.ndarray) -> np.ndarray:
    """Each signal without its straight line, and with what is slower than each scale faded out.

    From [signals, samples] to [signals, scales, samples].
    """
    rest = signal.detrend(block)
    rest[np.ptp(rest, axis=1) <= 1e-9 * np.abs(block).max(axis=1)] = 0
    frequency = np.arange(block.shape[1]) / 2  # of each cosine, in cycles a block
    gains = frequency / np.hypot(frequency, np.array(_CYCLES)[:, None])
    return np.asarray(fft.idct(fft.dct(rest)[:, None] * gains))


def _tapered(values: np.ndarray) -> np.ndarray:
    """What is left of a drift lies at a block's ends, where two drifts would match in place."""
    return np.asarray(values * signal.windows.tukey(values.shape[-1], 0.1))
