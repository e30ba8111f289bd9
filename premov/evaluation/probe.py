"""Perturbation analysis: a decoder's output on held-out trials with part of the EEG replaced.

Nothing is refitted, so this works for any model. Post-processing is skipped: output smoothing, and
a device's rest detector and limits.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from premov.deploy.decoder import Decoder
from premov.limits import SCORING_REMEDY, memory_errors
from premov.preprocessing.signals import FilteredRecording, PreparedTrial, Signals
from premov.preprocessing.spatial import Affine
from premov.recording import true_spans
from premov.storage.memmap import release_pages

_FADE_S = 0.15  # the taper at each join, where a discontinuity would add power to every band
_ROLL_OFF = 16  # the exponent of frequency with which the gain falls outside a band

_STEP_S = 0.1  # the stride between scored estimates, since neighbouring ones are nearly equal
_MAX_STEPS_PER_WINDOW = 8  # where each estimate costs a forward pass over a whole window
_MAX_STEP_S = 0.5
# The history given to a recurrent network, whose receptive field is unbounded.
_WARM_UP_S = 30
_WINDOW_WARM_UP_S = 10  # the same, when each estimate has its own window
_MIN_ROWS = 50
_BATCH_SAMPLES = 4096


class Excerpts:
    """One subject's trials end to end, each with ``before`` and ``after`` samples of context.

    ``eeg`` is float32 [channels, samples], and ``true`` [samples, targets] is NaN outside the
    trials. ``spans`` [spans, 2] are the continuous ranges of samples. ``rows`` maps a trial's
    position to the indices of its samples that have a target.
    """

    def __init__(
        self, trials: Mapping[int, PreparedTrial], before: int, after: int, sfreq: float
    ) -> None:
        self.sfreq, fade = sfreq, round(_FADE_S * sfreq)
        masks: dict[FilteredRecording, np.ndarray] = {}
        for trial in trials.values():
            mask = masks.setdefault(trial.recording, np.zeros(trial.recording.band.shape[1], bool))
            mask[max(trial.start - before - fade, 0) : trial.stop + after + fade] = True
        pieces: list[np.ndarray] = []
        excerpt_index = {}
        for recording, mask in masks.items():
            excerpt_index[recording] = sum(piece.shape[1] for piece in pieces) + mask.cumsum() - 1
            pieces += [np.array(recording.band[:, a:b]) for a, b in true_spans(mask)]
            release_pages(recording.band)
        self.eeg = np.hstack(pieces)
        stops = np.cumsum([piece.shape[1] for piece in pieces])
        self.spans = np.c_[np.r_[0, stops[:-1]], stops]

        n_targets = next(iter(trials.values())).targets.shape[1]
        self.true, self.rows = np.full((stops[-1], n_targets), np.nan), {}
        for position, trial in trials.items():
            indices = excerpt_index[trial.recording][trial.start : trial.stop]
            self.true[indices] = trial.targets
            self.rows[position] = indices[np.isfinite(trial.targets[:, 0])]

        from_edge = np.concatenate(
            [np.minimum(np.arange(n), np.arange(n)[::-1]) for n in self.sizes]
        )
        self._fade = np.sin(np.pi / 2 * np.minimum((from_edge + 0.5) / (fade + 0.5), 1)) ** 2

    @property
    def sizes(self) -> np.ndarray:
        return np.asarray(self.spans[:, 1] - self.spans[:, 0])

    def shifts(self, count: int) -> list[int]:
        """Choose ``count`` circular shifts, in samples, that are far from 0 and from each other.

        Periodic cues recur, so each shift minimises the targets' autocorrelation in its range.
        """
        known = np.isfinite(self.true[:, 0])
        centred = np.where(known[:, None], self.true - self.true[known].mean(0), 0)
        autocovariance = fft.irfft(np.abs(fft.rfft(centred, axis=0)) ** 2, len(centred), axis=0)
        similarity = np.square(
            autocovariance / np.where(autocovariance[0] > 0, autocovariance[0], 1)
        ).sum(1)
        candidates = np.arange(len(centred) // 5, len(centred) - len(centred) // 5)
        return [
            int(part[similarity[part].argmin()])
            for part in np.array_split(candidates, count)
            if len(part)
        ]

    def shifted(self, x: np.ndarray, shift: int) -> np.ndarray:
        """Shift signals [any, samples] circularly by ``shift`` samples, tapering each join."""
        mean = x.mean(1, keepdims=True)
        return np.roll((x - mean) * self._fade.astype(x.dtype) + mean, shift, axis=1)

    def band(self, x: np.ndarray, low_hz: float, high_hz: float | None = None) -> np.ndarray:
        """Band-pass each span of signals [any, samples]. Adjacent bands sum to the input."""
        parts = np.split(x, self.spans[1:, 0], axis=1)
        return np.hstack([in_band(part, self.sfreq, low_hz, high_hz) for part in parts])


@dataclass(frozen=True, eq=False)
class Tested:
    """A decoder under test, with one subject's spatial transform and test trial positions."""

    decoder: Decoder
    affine: Affine
    positions: Collection[int]


@dataclass(frozen=True, eq=False)
class Replacement:
    """Surrogate ``eeg`` [channels, samples] for the excerpts, before the spatial transform.

    ``channel`` restricts it to one input of the model, and ``window`` to a range of samples within
    the model's window.
    """

    eeg: np.ndarray
    channel: int | None = None
    window: slice | None = None


class Probe:
    """Decodes up to ``max_s`` seconds of one subject's trials, with or without a replacement.

    Each trial uses the first decoder that tests it. Estimates are made at the samples ``rows`` of
    ``excerpts``, where the targets are ``true``. With ``by_window``, each estimate has its own
    window, which replacing a range of lags needs. In that case, and for a window network, long
    windows lengthen the stride.
    """

    def __init__(
        self, signals: Signals, tests: Sequence[Tested], max_s: float, by_window: bool = False
    ) -> None:
        parts = tests[0].decoder.parts
        sfreq, self.channels = parts.filters.sfreq, tests[0].affine.channels
        self.receptive_field = max(test.decoder.parts.model.receptive_field for test in tests)
        if parts.model.state_size:
            self.receptive_field = max(
                self.receptive_field,
                round((_WINDOW_WARM_UP_S if by_window else _WARM_UP_S) * sfreq),
            )
        self.by_window = by_window
        costs_a_window = by_window or parts.model.crop == 1
        test_of_trial = {int(i): test for test in reversed(tests) for i in test.positions}
        positions = _subsample_trials(signals, sorted(test_of_trial), max_s * sfreq)
        before = self.receptive_field + max(test.decoder.parts.gap for test in tests)
        after = max(test.decoder.parts.model.lookahead for test in tests)
        trials = {i: signals.trials[i] for i in positions}
        self.excerpts = excerpts = Excerpts(trials, before, after, sfreq)

        step_s = costs_a_window * self.receptive_field / sfreq / _MAX_STEPS_PER_WINDOW
        step = round(np.clip(step_s, _STEP_S, _MAX_STEP_S) * sfreq)
        n_rows = sum(map(len, excerpts.rows.values()))
        self.step = max(min(step, n_rows // _MIN_ROWS), 1)
        self._batches: list[tuple[Tested, np.ndarray]] = []
        for test in tests:
            rows = np.sort(
                [row for i in positions if test_of_trial[i] is test for row in excerpts.rows[i]]
            )
            self._batches += [(test, batch) for batch in self._split(rows[rows % self.step == 0])]
        self.rows = np.concatenate([rows for _, rows in self._batches])
        self.true = excerpts.true[self.rows]

    @memory_errors(SCORING_REMEDY)
    @torch.no_grad()
    def estimates(self, replacement: Replacement | None = None) -> np.ndarray:
        """Return the model's output [rows, targets], in the targets' units."""
        return np.concatenate([self._decode(*batch, replacement) for batch in self._batches])

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split the rows into batches that each take one forward pass."""
        span = self.excerpts.spans[:, 1].searchsorted(rows, "right")
        breaks = (np.diff(span) > 0) | (np.diff(rows) > self.receptive_field + self.step)
        return [
            part
            for batch in np.split(rows, np.flatnonzero(breaks) + 1)
            if len(batch)
            for part in np.array_split(batch, 1 + len(batch) * self.step // _BATCH_SAMPLES)
        ]

    def _decode(
        self, test: Tested, rows: np.ndarray, replacement: Replacement | None
    ) -> np.ndarray:
        model, like = test.decoder.parts.model, test.decoder.predictor.like
        n_times = self.receptive_field if model.state_size else model.receptive_field
        stops = rows + model.lookahead - test.decoder.parts.gap + 1
        if self.by_window:
            x, surrogate = self._inputs(test, rows[0], stops[0] - n_times, stops[-1], replacement)
            windows = x.unfold(1, n_times, 1).transpose(0, 1)[rows - rows[0]]
            if replacement and (part := replacement.window):  # of [rows, channels, times]
                surrogate_windows = surrogate.unfold(1, n_times, 1).transpose(0, 1)
                windows[..., part] = surrogate_windows[rows - rows[0], :, part]
            y = model(windows.contiguous().to(like))[..., -1]
        else:
            n_warm_up = -((model.context - n_times) // self.step)  # steps to warm up a state
            start = stops[0] - model.context - n_warm_up * self.step
            x, _ = self._inputs(test, rows[0], start, stops[-1], replacement)
            y = model.strided(x[None].to(like), self.step)[0].T
            y = y[n_warm_up + (rows - rows[0]) // self.step]
        return test.decoder.predictor.in_units(y.T[None]).T.numpy()

    def _inputs(
        self, test: Tested, row: int, start: int, stop: int, replacement: Replacement | None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the model's input ``start:stop`` in the span of ``row``, and its surrogate."""
        spans, affine = self.excerpts.spans, test.affine
        first, last = spans[spans[:, 1].searchsorted(row, "right")]
        samples = np.arange(start, stop).clip(first, last - 1)  # edge padding, as in a recording
        x = surrogate = affine((replacement or self.excerpts).eeg.take(samples, 1))
        if replacement and (replacement.window or replacement.channel is not None):
            x = affine(self.excerpts.eeg.take(samples, 1))
            if replacement.channel is not None:
                x[replacement.channel] = surrogate[replacement.channel]
        return torch.from_numpy(x), torch.from_numpy(surrogate)


def in_band(x: np.ndarray, sfreq: float, low_hz: float, high_hz: float | None) -> np.ndarray:
    """Band-pass signals [any, samples] of any length, with zero phase, through the DCT."""
    n = x.shape[1]
    size = fft.next_fast_len(n, real=True)
    hz = np.arange(size) * sfreq / 2 / size

    def lowpass_gain(edge_hz: float) -> np.ndarray:
        return np.asarray(1 / (1 + (hz / edge_hz) ** _ROLL_OFF)) if edge_hz else np.zeros(size)

    gains = (1 if high_hz is None else lowpass_gain(high_hz)) - lowpass_gain(low_hz)
    coefficients = fft.dct(np.pad(x, ((0, 0), (0, size - n)), "symmetric"))
    return np.asarray(fft.idct(coefficients * gains.astype(x.dtype))[:, :n])


def _subsample_trials(signals: Signals, positions: Sequence[int], max_samples: float) -> list[int]:
    """Subsample the trials to about ``max_samples``, in ten groups of consecutive trials.

    Consecutive trials share their history, which is then decoded only once.
    """
    total = sum(len(signals.trials[i].targets) for i in positions)
    count = min(max(round(len(positions) * max_samples / total), 2), len(positions))
    groups = np.array_split(positions, min(count, 10))
    shares = np.array_split(np.arange(count), len(groups))
    return [
        int(i) for group, share in zip(groups, shares, strict=True) for i in group[: len(share)]
    ]
