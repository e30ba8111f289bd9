"""Held-out EEG laid end to end, so that a part of it can be replaced by that of another time."""

from collections.abc import Mapping

import numpy as np
from scipy import fft

from premov.preprocessing.signals import FilteredRecording, PreparedTrial
from premov.recording import true_runs
from premov.storage.on_disk import let_go

_FADE_S = 0.15  # at each join. A step there would look like activity in every band.
_STEEPNESS = 16  # the power of the frequency with which a band's edges fall


class Excerpts:
    """Some trials of one subject, each with ``before`` and ``after`` samples of its recording.

    ``eeg`` is float32 [channels, samples], and ``true`` [samples, targets] is NaN outside the
    trials. ``spans`` [spans, 2] are the ranges of samples that are continuous. ``rows`` holds the
    samples that have a target, by the trial's position.
    """

    def __init__(
        self, trials: Mapping[int, PreparedTrial], before: int, after: int, sfreq: float
    ) -> None:
        self.sfreq, fade = sfreq, round(_FADE_S * sfreq)
        wanted: dict[FilteredRecording, np.ndarray] = {}
        for trial in trials.values():
            mask = wanted.setdefault(trial.recording, np.zeros(trial.recording.band.shape[1], bool))
            mask[max(trial.start - before - fade, 0) : trial.stop + after + fade] = True
        pieces: list[np.ndarray] = []
        places = {}
        for recording, mask in wanted.items():
            places[recording] = sum(piece.shape[1] for piece in pieces) + mask.cumsum() - 1
            pieces += [np.array(recording.band[:, a:b]) for a, b in true_runs(mask)]
            let_go(recording.band)
        self.eeg = np.hstack(pieces)
        stops = np.cumsum([piece.shape[1] for piece in pieces])
        self.spans = np.c_[np.r_[0, stops[:-1]], stops]

        n_targets = next(iter(trials.values())).targets.shape[1]
        self.true, self.rows = np.full((stops[-1], n_targets), np.nan), {}
        for position, trial in trials.items():
            own = places[trial.recording][trial.start : trial.stop]
            self.true[own] = trial.targets
            self.rows[position] = own[np.isfinite(trial.targets[:, 0])]

        from_edge = np.concatenate(
            [np.minimum(np.arange(n), np.arange(n)[::-1]) for n in self.sizes]
        )
        self._fade = np.sin(np.pi / 2 * np.minimum((from_edge + 0.5) / (fade + 0.5), 1)) ** 2

    @property
    def sizes(self) -> np.ndarray:
        return np.asarray(self.spans[:, 1] - self.spans[:, 0])

    def shifts(self, count: int) -> list[int]:
        """How many samples away the other times lie, far apart from each other.

        Cues with a steady beat come again, so each is one at which the targets are least alike.
        """
        known = np.isfinite(self.true[:, 0])
        centred = np.where(known[:, None], self.true - self.true[known].mean(0), 0)
        products = fft.irfft(np.abs(fft.rfft(centred, axis=0)) ** 2, len(centred), axis=0)
        likeness = np.square(products / np.where(products[0] > 0, products[0], 1)).sum(1)
        far = np.arange(len(centred) // 5, len(centred) - len(centred) // 5)
        return [
            int(part[likeness[part].argmin()]) for part in np.array_split(far, count) if len(part)
        ]

    def elsewhere(self, x: np.ndarray, shift: int) -> np.ndarray:
        """Signals [any, samples] as they were ``shift`` samples earlier, with smooth joins."""
        mean = x.mean(1, keepdims=True)
        return np.roll((x - mean) * self._fade.astype(x.dtype) + mean, shift, axis=1)

    def band(self, x: np.ndarray, low_hz: float, high_hz: float | None = None) -> np.ndarray:
        """What signals [any, samples] hold in a band. Neighbouring bands add up to the whole."""
        parts = np.split(x, self.spans[1:, 0], axis=1)
        return np.hstack([in_band(part, self.sfreq, low_hz, high_hz) for part in parts])


def in_band(x: np.ndarray, sfreq: float, low_hz: float, high_hz: float | None) -> np.ndarray:
    """A zero-phase band of continuous signals [any, samples], however short they are."""
    n = x.shape[1]
    size = fft.next_fast_len(n, real=True)
    hz = np.arange(size) * sfreq / 2 / size

    def below(edge_hz: float) -> np.ndarray:
        return np.asarray(1 / (1 + (hz / edge_hz) ** _STEEPNESS)) if edge_hz else np.zeros(size)

    gains = (1 if high_hz is None else below(high_hz)) - below(low_hz)
    cosines = fft.dct(np.pad(x, ((0, 0), (0, size - n)), "symmetric"))
    return np.asarray(fft.idct(cosines * gains.astype(x.dtype))[:, :n])
