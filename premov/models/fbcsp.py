"""Filter-bank CSP with sliding log variance and linear regression (Heger et al. 2012)."""

from itertools import pairwise
from typing import Self

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from premov.config.fields import (
    BandEdges,
)
from premov.config.typed import require
from premov.folds.windows import FitData, Shape
from premov.limits import MAX_SOLVED_WEIGHTS, require_within
from premov.models.base import FitReport, Model, TrainNetwork, refuse_start
from premov.notes import Code, Note
from premov.preprocessing.kernels import band_taps
from premov.solvers.csp import csp_filters
from premov.solvers.information import mutual_information

_TAPS_S = 2.0  # of each band's impulse response
_BAND_DELAY_S = 0.11  # of a second-order Butterworth band, 4 Hz wide, at its centre
_MIN_CLASS_FRACTION = 0.02  # of the samples
_MI_SAMPLES = 1000  # the features are smooth, so a subsample estimates their mutual information
_EPS = 1e-12
# Of the strongest band's power. Real EEG has over 1e-2 at 26 Hz, and under 1e-4 behind a 3 Hz
# low-pass.
_EMPTY_BAND = 1e-3


class Fbcsp(Model):
    """Filter bank, CSP, sliding log variance, linear regression.

    The variance is taken over the window, which ``centred`` centres on the decoded sample. Each
    target has its own ``n_selected`` filters. ``threshold`` is in cm or cm/s for a length, and
    otherwise in the target's own unit.
    """

    name = "fbcsp"
    filters: Tensor
    taps: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        edges_hz: BandEdges,
        threshold: float,
        filters_per_class: PositiveInt,
        n_selected: int,
        centred: bool,
    ) -> None:
        super().__init__(shape)
        require(len(edges_hz) > 1, "model.edges_hz", list(edges_hz), "two or more edges")
        n_features = 3 * filters_per_class * (len(edges_hz) - 1)
        cause = "With model.filters_per_class and model.edges_hz there are"
        require_within(n_features, MAX_SOLVED_WEIGHTS, cause, "features", "Ask for fewer.")
        require(0 < n_selected <= n_features, "model.n_selected", n_selected, f"1 to {n_features}")
        self.bands = list(pairwise(edges_hz))
        self.threshold = threshold
        self.filters_per_class, self.n_selected = filters_per_class, n_selected
        n_taps, n = round(_TAPS_S * shape.sfreq), shape.n_outputs
        self.bank = band_taps(shape.sfreq, self.bands, n_taps)
        self.context += n_taps - 1
        self.shift = shape.n_times // 2 * centred
        self.lookahead = self.shift + round(_BAND_DELAY_S * shape.sfreq) * centred
        self.register_buffer("filters", torch.zeros(n * n_selected, shape.n_chans))
        self.register_buffer("taps", torch.zeros(n * n_selected, 1, n_taps))
        self.register_buffer("weight", torch.zeros(n, n_selected, 1))
        self.register_buffer("bias", torch.zeros(n))

    def forward(self, x: Tensor) -> Tensor:
        sources = self.filters @ x  # [batch, targets x n_selected, times]
        bands = nn.functional.conv1d(sources, self.taps, groups=len(self.taps))
        variance = nn.functional.avg_pool1d(bands.square(), self.shape.n_times, 1)
        features = (variance + _EPS).log().unflatten(1, (-1, self.n_selected))
        rows = (features * self.weight).sum(2)  # [batch, targets, steps]
        return rows + self.bias[:, None]

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        from scipy.signal import oaconvolve

        refuse_start(self, start)
        windows = data.train
        index, width = windows.index(), self.shape.n_times
        y = windows.targets[index].T
        signal = np.ascontiguousarray(windows.signal.T, float)
        per_cm = [{"mm": 10, "m": 0.01}.get(u.partition("/")[0], 1) for u in data.scaling.units]
        in_cm = ((y.T * data.scaling.gain + data.scaling.origin) / per_cm).T
        classes, rules = zip(*(movement_classes(v, self.threshold) for v in in_cm), strict=True)

        # Fit CSP in each band, on the classes of movement.
        per_band = []  # the filters, patterns and features of every target
        for taps in self.bank:
            band = oaconvolve(signal, taps[None], "valid", axes=1)
            samples = band[:, index + width - 1 - self.shift]
            filters = np.vstack([self._one_vs_rest(samples, labels) for labels in classes])
            sums = np.pad(np.square(filters @ band).cumsum(1), ((0, 0), (1, 0)))
            features = np.log((sums[:, index + width] - sums[:, index]).clip(0) / width + _EPS)
            parts = filters, filters @ samples @ samples.T / len(index), features.astype("f4")
            per_band.append([part.reshape(len(y), -1, part.shape[1]) for part in parts])
        filters, patterns, features = (np.concatenate(p, 1) for p in zip(*per_band, strict=True))

        # Select features by mutual information, and regress each target on its own.
        report = FitReport(self._warn_of_empty_bands(windows.signals()))
        subsample = slice(None, None, 1 + len(index) // _MI_SAMPLES)
        for i, target in enumerate(self.shape.targets):
            information = mutual_information(features[i, :, subsample], y[i, subsample])
            best = np.argsort(-information, kind="stable")[: self.n_selected]
            bands = best // (3 * self.filters_per_class)
            chosen = features[i, best].astype(float)
            weight = np.linalg.lstsq(chosen.T - chosen.mean(1), y[i] - y[i].mean(), 1e-5)[0]
            rows = slice(i * self.n_selected, (i + 1) * self.n_selected)
            self.filters[rows] = torch.tensor(filters[i, best])
            self.taps[rows, 0] = torch.tensor(self.bank[bands]).flip(1)
            self.weight[i, :, 0] = torch.tensor(weight)
            self.bias[i] = y[i].mean() - chosen.mean(1) @ weight
            report.notes.append(Code.CSP_CLASSES.note(target=target, rule=rules[i]))
            report.patterns[target] = patterns[i, best[0]]
            report.selected[target] = ["{:g}-{:g} Hz".format(*self.bands[b]) for b in bands]
        return report

    def _warn_of_empty_bands(self, trials: list[np.ndarray]) -> list[Note]:
        """Check the spectrum of each trial [channels, samples], as it may have come prefiltered."""
        from scipy.signal import periodogram

        last_seconds = np.array([eeg[:, -round(self.shape.sfreq) :] for eeg in trials], float)
        hz, power = periodogram(last_seconds, self.shape.sfreq, "hann")
        in_bands = np.interp(np.mean(self.bands, 1), hz, np.median(power, (0, 1)))
        if in_bands.min() >= _EMPTY_BAND * in_bands.max():
            return []
        return [
            Code.BAND_EMPTY.note(
                model=self.name, low_hz=self.bands[0][0], high_hz=self.bands[-1][1]
            )
        ]

    def _one_vs_rest(self, samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Fit CSP filters [3 x filters_per_class, channels] to one band's [channels, samples]."""
        sums = np.array([(x := samples[:, labels == label]) @ x.T for label in range(3)])
        counts = np.bincount(labels)
        pairs = (
            np.array([class_sum / n, (sums.sum(0) - class_sum) / (len(labels) - n)])
            for class_sum, n in zip(sums, counts, strict=True)
        )
        return np.vstack([csp_filters(p, self.filters_per_class, alternate=False) for p in pairs])


def movement_classes(values: np.ndarray, threshold: float) -> tuple[np.ndarray, str]:
    """Label each sample 0 to 2, by the first of three rules that populates all three classes."""
    moving = values[values > threshold]
    rules = {
        "negative, still, positive": [-threshold, threshold],
        "still, slow, fast": [threshold, np.median(moving) if len(moving) else np.inf],
    }
    for rule, edges in rules.items():
        labels = np.searchsorted(edges, values)
        if np.bincount(labels, minlength=3).min() >= _MIN_CLASS_FRACTION * len(values):
            return labels, rule
    return values.argsort().argsort() * 3 // len(values), "low, middle and high third"
