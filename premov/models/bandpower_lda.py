"""Band powers from a short-time Fourier transform, and LDA (Günay et al.)."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from premov.config.fields import (
    Fraction,
    StepSeconds,
    WindowSeconds,
)
from premov.config.typed import require
from premov.folds.windows import Shape
from premov.models.base import FitReport
from premov.models.discriminant import Discriminant


class BandpowerLda(Discriminant):
    """Detrend, STFT, band power, LDA. A band holds the bins in (low edge, high edge]."""

    name = "bandpower_lda"
    trend: Tensor
    waves: Tensor
    bands: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        edges_hz: tuple[float, ...],
        segment_s: WindowSeconds,
        hop_s: StepSeconds,
        log: bool,
        shrinkage: Fraction,
    ) -> None:
        from scipy.signal import get_window

        size = round(segment_s * shape.sfreq)
        self.hop = max(round(hop_s * shape.sfreq), 1)
        require(1 < size <= shape.n_times, "model.segment_s", segment_s, "less than an epoch")
        hz = np.fft.rfftfreq(size, 1 / shape.sfreq)
        edges = np.array(edges_hz)[:, None]
        inside = (hz > edges[:-1] + 1e-9) & (hz <= edges[1:] + 1e-9)  # [bands, bins]
        require(
            len(inside) > 0 and bool(inside.any(1).all()),
            "model.edges_hz",
            list(edges_hz),
            f"rising edges with a multiple of {hz[1]:g} Hz, up to {hz[-1]:g} Hz, in each band",
        )
        super().__init__(shape, shape.n_chans * len(inside), shrinkage)
        self.log, self.edges_hz, used = log, edges_hz, inside.any(0)
        self.bands_hz = list(pairwise(edges_hz))
        window = get_window("hann", size)
        waves = np.fft.rfft(np.diag(window))[:, used] * np.sqrt(2 / (size * window @ window))
        buffers = {
            "trend": np.linalg.qr(np.vander(np.arange(shape.n_times), 2))[0],
            "waves": np.hstack([waves.real, waves.imag]),
            "bands": np.tile(inside[:, used], 2).T,
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values).float().contiguous())

    def features(self, x: Tensor) -> Tensor:
        x = x - x @ self.trend @ self.trend.T  # remove each epoch's linear trend
        # [batch, channels, segments, samples]
        segments = x.unfold(2, len(self.waves), self.hop).contiguous()
        spectrum = (segments @ self.waves).square().mean(2)  # [batch, channels, 2 x bins]
        power = (spectrum @ self.bands).flatten(1)  # [batch, channels x bands]
        return (power + 1e-20).log() if self.log else power

    def solve(self, x: Tensor, labels: np.ndarray) -> FitReport:
        features = self.discriminate(x, labels)
        weight = self.linear.weight.detach().numpy()
        features_and_score = np.vstack([features.T, (weight[-1] - weight[0]) @ features.T])
        with np.errstate(invalid="ignore"):
            r = np.nan_to_num(np.corrcoef(features_and_score)[-1, :-1]).reshape(
                self.shape.n_chans, -1
            )
        band = np.square(r).sum(0).argmax()
        low, high = self.edges_hz[band : band + 2]
        return FitReport(patterns={f"{low:g}-{high:g} Hz": r[:, band]})
