"""Filter-bank CSP with sliding log variance and linear regression (Heger et al. 2012)."""

from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.config.typed import require
from premov.folds.windows import FitData, Shape
from premov.limits import MAX_SOLVED_WEIGHTS, require_within
from premov.models.base import Descend, FitReport, Model, refuse_start
from premov.notes import Note
from premov.preprocessing.kernels import band_taps
from premov.solvers.csp import csp_filters
from premov.solvers.information import mutual_information

_TAPS_S = 2.0  # of each band's impulse response
_BAND_DELAY_S = 0.11  # of a second-order Butterworth band, 4 Hz wide, at its centre
_SMALLEST_CLASS = 0.02  # of the samples
_MI_SAMPLES = 1000  # the features are smooth, so evenly spread samples hold their information
_TINY = 1e-12
# Of the strongest band's power. Real EEG has over 1e-2 at 26 Hz, and under 1e-4 behind a 3 Hz
# low-pass.
_EMPTY_BAND = 1e-3


class Fbcsp(Model):
    """The variance spans the window. With ``centred`` it lies around the decoded sample.

    Each target has its own ``n_selected`` filters. ``threshold`` is in cm or cm/s for a length,
    and else in the target's own unit.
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
        edges_hz: tuple[float, ...],
        threshold: float,
        filters_per_class: int,
        n_selected: int,
        centred: bool,
    ) -> None:
        super().__init__(shape)
        rising = len(edges_hz) > 1 and bool((np.diff([0, *edges_hz]) > 0).all())
        require(rising, "model.edges_hz", list(edges_hz), "two or more rising edges above 0")
        require(filters_per_class > 0, "model.filters_per_class", filters_per_class, "1 or more")
        most = 3 * filters_per_class * (len(edges_hz) - 1)
        cause = "With model.filters_per_class and model.edges_hz there are"
        require_within(most, MAX_SOLVED_WEIGHTS, cause, "features", "Ask for fewer.")
        require(0 < n_selected <= most, "model.n_selected", n_selected, f"1 to {most}")
        self.bands, self.threshold = list(pairwise(edges_hz)), threshold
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
        bands = nn.functional.conv1d(self.filters @ x, self.taps, groups=len(self.taps))
        features = (nn.functional.avg_pool1d(bands.square(), self.shape.n_times, 1) + _TINY).log()
        # [batch, targets x filters, steps] -> [batch, targets, steps]
        rows = (features.unflatten(1, (-1, self.n_selected)) * self.weight).sum(2)
        return rows + self.bias[:, None]

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        from scipy.signal import oaconvolve

        refuse_start(self, start)
        windows = data.train
        index, width = windows.index(), self.shape.n_times
        y, signal = windows.targets[index].T, np.ascontiguousarray(windows.signal.T, float)
        per_cm = [{"mm": 10, "m": 0.01}.get(u.partition("/")[0], 1) for u in data.scaling.units]
        in_cm = ((y.T * data.scaling.gain + data.scaling.origin) / per_cm).T
        classes, rules = zip(*(movement_classes(v, self.threshold) for v in in_cm), strict=True)
        found = []  # for each band: filters, patterns and features of every target
        for taps in self.bank:
            band = oaconvolve(signal, taps[None], "valid", axes=1)
            samples = band[:, index + width - 1 - self.shift]
            filters = np.vstack([self._one_against_rest(samples, labels) for labels in classes])
            sums = np.pad(np.square(filters @ band).cumsum(1), ((0, 0), (1, 0)))
            features = np.log((sums[:, index + width] - sums[:, index]).clip(0) / width + _TINY)
            parts = filters, filters @ samples @ samples.T / len(index), features.astype("f4")
            found.append([part.reshape(len(y), -1, part.shape[1]) for part in parts])
        filters, patterns, features = (np.concatenate(p, 1) for p in zip(*found, strict=True))

        report = FitReport(self._warn_of_empty_bands(windows.signals()))
        some = slice(None, None, 1 + len(index) // _MI_SAMPLES)
        for i, target in enumerate(self.shape.targets):
            information = mutual_information(features[i, :, some], y[i, some])
            best = np.argsort(-information, kind="stable")[: self.n_selected]
            bands, chosen = best // (3 * self.filters_per_class), features[i, best].astype(float)
            weight = np.linalg.lstsq(chosen.T - chosen.mean(1), y[i] - y[i].mean(), 1e-5)[0]
            rows = slice(i * self.n_selected, (i + 1) * self.n_selected)
            self.filters[rows] = torch.tensor(filters[i, best])
            self.taps[rows, 0] = torch.tensor(self.bank[bands]).flip(1)
            self.weight[i, :, 0] = torch.tensor(weight)
            self.bias[i] = y[i].mean() - chosen.mean(1) @ weight
            report.notes.append(Note("choice", f"CSP classes for {target}", rules[i]))
            report.patterns[target] = patterns[i, best[0]]
            report.selected[target] = ["{:g}-{:g} Hz".format(*self.bands[b]) for b in bands]
        return report

    def _warn_of_empty_bands(self, trials: list[np.ndarray]) -> list[Note]:
        """Judged on the EEG [channels, samples], as it may have been filtered before premov."""
        from scipy.signal import periodogram

        last_seconds = np.array([eeg[:, -round(self.shape.sfreq) :] for eeg in trials], float)
        hz, power = periodogram(last_seconds, self.shape.sfreq, "hann")
        in_bands = np.interp(np.mean(self.bands, 1), hz, np.median(power, (0, 1)))
        if in_bands.min() >= _EMPTY_BAND * in_bands.max():
            return []
        reason = (
            f"it reads {self.bands[0][0]:g}-{self.bands[-1][1]:g} Hz, and a filter seems to have "
            "removed part of that from the EEG. Use preprocess=heger or "
            '"preprocess.band_hz=[null,null]", or narrow model.edges_hz'
        )
        return [Note("warning", self.name, reason)]

    def _one_against_rest(self, samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Filters [3 x filters_per_class, channels] for one band's [channels, samples]."""
        sums = np.array([(x := samples[:, labels == label]) @ x.T for label in range(3)])
        counts = np.bincount(labels)
        pairs = (
            np.array([own / n, (sums.sum(0) - own) / (len(labels) - n)])
            for own, n in zip(sums, counts, strict=True)
        )
        return np.vstack([csp_filters(p, self.filters_per_class, alternate=False) for p in pairs])


def movement_classes(values: np.ndarray, threshold: float) -> tuple[np.ndarray, str]:
    """Each sample's class, 0 to 2, by the first of three rules that fills all three."""
    moving = values[values > threshold]
    rules = {
        "negative, still, positive": [-threshold, threshold],
        "still, slow, fast": [threshold, np.median(moving) if len(moving) else np.inf],
    }
    for rule, edges in rules.items():
        labels = np.searchsorted(edges, values)
        if np.bincount(labels, minlength=3).min() >= _SMALLEST_CLASS * len(values):
            return labels, rule
    return values.argsort().argsort() * 3 // len(values), "low, middle and high third"
