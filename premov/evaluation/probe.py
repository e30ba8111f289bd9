"""A decoder's estimates for its held-out trials when a part of their EEG has been replaced.

Nothing is fitted again, so this works for any model. What follows the model is left out: the
smoothing of its output, and a device's detector and limits.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from premov.deploy.decoder import Decoder
from premov.evaluation.excerpts import Excerpts
from premov.preprocessing.signals import Signals
from premov.preprocessing.spatial import Affine

_STEP_S = 0.1  # between the estimates that are scored, as neighbouring ones are nearly the same
_STEPS_A_WINDOW = 8  # at the most, where each estimate costs a whole window
_LONGEST_STEP_S = 0.5
_STATE_S, _STATE_WINDOW_S = 30, 10  # of the past, for a network whose memory has no limit
_FEWEST_ROWS, _SAMPLES_AT_ONCE = 50, 4096


@dataclass(frozen=True, eq=False)
class Tested:
    """A decoder, the cleaning of one subject's EEG, and the positions of their test trials."""

    decoder: Decoder
    affine: Affine
    positions: Collection[int]


@dataclass(frozen=True, eq=False)
class Replacement:
    """``eeg`` [channels, samples] stands in for that of the excerpts, before it is cleaned.

    It may do so for one of the model's inputs only, or for a range of its window's samples.
    """

    eeg: np.ndarray
    channel: int | None = None
    window: slice | None = None


class Probe:
    """One subject's trials, each with the first decoder that tests it, up to ``most_s`` seconds.

    Estimates are given for the samples ``rows`` of its ``excerpts``, whose targets are ``true``.
    With ``by_window``, each comes from a window of its own, as replacing a range of lags needs.
    Those are fewer, as are a window network's, if the windows are long.
    """

    def __init__(
        self, signals: Signals, tests: Sequence[Tested], most_s: float, by_window: bool = False
    ) -> None:
        parts = tests[0].decoder.parts
        sfreq, self.channels = parts.filters.sfreq, tests[0].affine.channels
        self.reach = max(test.decoder.parts.model.reach for test in tests)
        if parts.model.state_size:
            self.reach = max(
                self.reach, round((_STATE_WINDOW_S if by_window else _STATE_S) * sfreq)
            )
        self.by_window, costs_a_window = by_window, by_window or parts.model.crop == 1
        tester = {int(i): test for test in reversed(tests) for i in test.positions}
        positions = _evenly_spread(signals, sorted(tester), most_s * sfreq)
        before = self.reach + max(test.decoder.parts.gap for test in tests)
        after = max(test.decoder.parts.model.lookahead for test in tests)
        trials = {i: signals.trials[i] for i in positions}
        self.excerpts = excerpts = Excerpts(trials, before, after, sfreq)

        step_s = costs_a_window * self.reach / sfreq / _STEPS_A_WINDOW
        step = round(np.clip(step_s, _STEP_S, _LONGEST_STEP_S) * sfreq)
        self.step = max(min(step, sum(map(len, excerpts.rows.values())) // _FEWEST_ROWS), 1)
        self._runs: list[tuple[Tested, np.ndarray]] = []
        for test in tests:
            rows = np.sort(
                [row for i in positions if tester[i] is test for row in excerpts.rows[i]]
            )
            self._runs += [(test, run) for run in self._split(rows[rows % self.step == 0])]
        self.rows = np.concatenate([rows for _, rows in self._runs])
        self.true = excerpts.true[self.rows]

    @torch.no_grad()
    def estimates(self, replacement: Replacement | None = None) -> np.ndarray:
        """[rows, targets]."""
        return np.concatenate([self._decode(*run, replacement) for run in self._runs])

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Into runs that are decoded in one go."""
        span = self.excerpts.spans[:, 1].searchsorted(rows, "right")
        breaks = (np.diff(span) > 0) | (np.diff(rows) > self.reach + self.step)
        return [
            part
            for run in np.split(rows, np.flatnonzero(breaks) + 1)
            if len(run)
            for part in np.array_split(run, 1 + len(run) * self.step // _SAMPLES_AT_ONCE)
        ]

    def _decode(
        self, test: Tested, rows: np.ndarray, replacement: Replacement | None
    ) -> np.ndarray:
        model, like = test.decoder.parts.model, test.decoder.predictor.like
        reach = self.reach if model.state_size else model.reach
        stops = rows + model.lookahead - test.decoder.parts.gap + 1
        if self.by_window:
            x, other = self._inputs(test, rows[0], stops[0] - reach, stops[-1], replacement)
            windows = x.unfold(1, reach, 1).transpose(0, 1)[rows - rows[0]]
            if replacement and (part := replacement.window):  # of [rows, channels, times]
                others = other.unfold(1, reach, 1).transpose(0, 1)
                windows[..., part] = others[rows - rows[0], :, part]
            y = model(windows.contiguous().to(like))[..., -1]
        else:
            n_early = -((model.context - reach) // self.step)  # which warm a state up
            start = stops[0] - model.context - n_early * self.step
            x, _ = self._inputs(test, rows[0], start, stops[-1], replacement)
            y = model.strided(x[None].to(like), self.step)[0].T
            y = y[n_early + (rows - rows[0]) // self.step]
        return test.decoder.predictor.in_units(y.T[None]).T.numpy()

    def _inputs(
        self, test: Tested, row: int, start: int, stop: int, replacement: Replacement | None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The cleaned samples ``start:stop`` around a row, and those that stand in for them."""
        spans, affine = self.excerpts.spans, test.affine
        first, last = spans[spans[:, 1].searchsorted(row, "right")]
        samples = np.arange(start, stop).clip(first, last - 1)  # as at a recording's ends
        x = other = affine((replacement or self.excerpts).eeg.take(samples, 1))
        if replacement and (replacement.window or replacement.channel is not None):
            x = affine(self.excerpts.eeg.take(samples, 1))
            if replacement.channel is not None:
                x[replacement.channel] = other[replacement.channel]
        return torch.from_numpy(x), torch.from_numpy(other)


def _evenly_spread(signals: Signals, positions: Sequence[int], most: float) -> list[int]:
    """Trials of about ``most`` samples in all, in ten stretches, as neighbours share a past."""
    total = sum(len(signals.trials[i].targets) for i in positions)
    count = min(max(round(len(positions) * most / total), 2), len(positions))
    groups = np.array_split(positions, min(count, 10))
    shares = np.array_split(np.arange(count), len(groups))
    return [
        int(i) for group, share in zip(groups, shares, strict=True) for i in group[: len(share)]
    ]
