"""Chance levels for held-out predictions of one target, with no refitting.

Both tests take a list of trials, each [samples] from its onset, with NaN where unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from premov.evaluation.metrics import is_constant, pearson

_PHASES = 100  # samples of a trial that is stretched to a common length


@dataclass(frozen=True, eq=False)
class Null:
    """A score, and ``draws`` [draws] of what it would be by chance."""

    observed: float
    draws: np.ndarray

    @property
    def p(self) -> float:
        """One-sided. A tie, within rounding, counts against the decoder."""
        return float((1 + np.sum(self.draws >= self.observed - 1e-9)) / (1 + len(self.draws)))


def rotation_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null | None:
    """The r within trials when each trial's prediction is rotated by its own random offset.

    Each trial's mean is removed, as no rotation changes it. ``widen`` multiplies the null's
    spread. None if either side is constant throughout.
    """
    if np.isnan(pearson(np.concatenate(true), np.concatenate(predicted))):
        return None
    shares, power = [], np.zeros(2)  # each trial's share of r at every offset
    for a, b in zip(true, predicted, strict=True):
        if (known := np.isfinite(a + b)).any():
            a, b = ((v - v.mean()) * (not is_constant(v)) for v in (a[known], b[known]))
            shares.append(np.fft.irfft(np.fft.rfft(a) * np.fft.rfft(b).conj(), len(a)))
            power += a @ a, b @ b
    shares = [share / (np.sqrt(power).prod() or 1) for share in shares]
    aligned = np.array([share[0] for share in shares])
    rotated = np.sum([rng.choice(share, n_draws) for share in shares], axis=0)

    # Rotation breaks a slow drift in two, so a drift matches a reach by chance far better in
    # place than rotated. The null must be as wide as the trials' own scatter says.
    if len(shares) > 1 and rotated.std() > 0:
        widen *= max(1.0, np.sqrt(len(shares)) * aligned.std(ddof=1) / rotated.std())
    return Null(aligned.sum(), widen * rotated)


def repairing_null(
    true: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    runs: Sequence[str],
    widen: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Null | None:
    """How well trials' departures from their run's mean match, when re-paired within the run.

    A waveform locked to the onset differs between trials once they are stretched to one length,
    and one that stretches with the trial differs on the clock. Either would pass for knowledge
    of the trial, so both time bases are tested and the weaker result stands.
    None if no run has two trials that differ in more than their duration.
    """
    members = [np.flatnonzero(np.array(runs) == run) for run in dict.fromkeys(runs)]
    members = [trials for trials in members if len(trials) > 1]
    partners = [rng.permuted(np.tile(np.arange(len(m)), (n_draws, 1)), axis=1) for m in members]
    n_trials = sum(map(len, members))
    nulls = []
    for stretched in (False, True):
        measured = _departures(true, members, stretched)
        if not np.nan_to_num(measured).any():
            return None
        decoded = _departures(predicted, members, stretched)
        observed, draws = 0.0, np.zeros(n_draws)
        for trials, partner in zip(members, partners, strict=True):
            match = _cosines(measured[trials], decoded[trials]) / n_trials
            observed += np.trace(match)
            draws += match[np.arange(len(trials)), partner].sum(axis=1)
        nulls.append(Null(observed, draws.mean() + widen * (draws - draws.mean())))
    return max(nulls, key=lambda null: (null.p, -null.observed))


def pad(trials: Sequence[np.ndarray]) -> np.ndarray:
    """[trials, samples] aligned on the onset, NaN after a trial's end."""
    padded = np.full((len(trials), max(map(len, trials))), np.nan)
    for row, trial in zip(padded, trials, strict=True):
        row[: len(trial)] = trial
    return padded


def mean_trial(trials: np.ndarray) -> np.ndarray:
    """The mean [samples] of the known values in [trials, samples]; NaN where there are none."""
    count = np.isfinite(trials).sum(axis=0)
    return np.asarray(np.nansum(trials, axis=0) / np.where(count, count, np.nan))


def _stretch(trials: Sequence[np.ndarray]) -> np.ndarray:
    phase = np.linspace(0, 1, _PHASES)
    return np.array([np.interp(phase, np.linspace(0, 1, len(t)), t) for t in trials])


def _departures(
    trials: Sequence[np.ndarray], members: Sequence[np.ndarray], stretched: bool
) -> np.ndarray:
    """[trials, samples] less each run's mean; if stretched, less what the duration predicts too."""
    aligned = _stretch(trials) if stretched else pad(trials)
    log_length = np.log([[len(trial)] for trial in trials])  # [trials, 1]
    departures, longer = np.zeros_like(aligned), np.zeros_like(log_length)
    for run in members:
        departures[run] = aligned[run] - mean_trial(aligned[run])
        longer[run] = log_length[run] - log_length[run].mean()
    if stretched:
        # Slow reaches tend to be long ones, and a stereotyped waveform gives the pace away.
        spread = (longer**2 * np.isfinite(departures)).sum(axis=0)
        departures -= longer * np.nansum(longer * departures, axis=0) / np.maximum(spread, 1e-12)
    # A cosine would blow the rounding error of identical trials up to full size.
    departures[np.abs(departures) <= 1e-9 * np.abs(np.nan_to_num(aligned)).max()] = 0
    return departures


def _cosines(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[trials of a, trials of b], each over the samples that both have.

    A trial overlaps itself for longer than it does any other. A sum of products would reward
    that, and a cosine does not.
    """
    in_a, in_b = np.isfinite(a).astype(float), np.isfinite(b).astype(float)
    a, b = np.nan_to_num(a), np.nan_to_num(b)
    norm = np.sqrt((a**2 @ in_b.T) * (in_a @ (b**2).T))
    return np.asarray(a @ b.T / np.where(norm > 0, norm, np.inf))
