"""premov's own causal network on broadband EEG, trained end to end.

Learned temporal and spatial filters give slow potentials and log band power, in frames of 0.1 s.
Their means over time bins of the past feed a linear path, in parallel with one hidden layer.
"""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from premov.config.fields import (
    BandEdges,
    DropoutRate,
    LayerSize,
    StepSeconds,
    WindowSeconds,
)
from premov.config.typed import require
from premov.folds.windows import FitData, Shape, Windows
from premov.models.base import DELTA_BAND_HZ, FitReport, Model, TrainNetwork
from premov.preprocessing.kernels import band_taps
from premov.preprocessing.spatial import whitening
from premov.preprocessing.stages import buffer
from premov.solvers.box_regression import box_ages
from premov.storage.memmap import release_pages

_FRAME_S, _TAPS_S = 0.1, 0.25
_EDGES = np.array([0, 0.025, 0.05, 0.1, 0.175, 0.3, 0.5, 0.75, 1])  # fractions of the history
_SHRINKAGE, _POWER_FLOOR = 0.3, 0.1
_LIMIT = 4.0  # soft clipping of artefacts, in standard deviations
_SUBJECT_RATES = 0.3, 6.0  # relative learning rates of a new subject's temporal and spatial filters
_MAX_WHITENING_SPANS = 500  # of the training EEG, which are enough to estimate its covariance
_COMMON = 0.85  # the fraction of common-mode log power to remove: it is seldom the hand


class SequenceNet(Model):
    """Filter bank, log power, batch norm, box means, and a linear and a hidden path.

    The filter bank has a band for each pair of ``edges_hz`` below the Nyquist frequency.
    """

    name = "sequence_net"
    stops_early = False  # r keeps rising, and a few validation trials would stop it by chance
    fine_tuning_epochs = 8

    def __init__(
        self,
        shape: Shape,
        *,
        edges_hz: BandEdges,
        slow: bool,
        history_s: Annotated[WindowSeconds, Field(gt=1e-9)],
        hidden: LayerSize,
        dropout: DropoutRate,
        filter_rates: tuple[float, float],
        crop_s: Annotated[StepSeconds, Field(ge=1)],
    ) -> None:
        super().__init__(shape, crop=round(crop_s * shape.sfreq))
        bands = [band for band in pairwise(edges_hz) if band[1] < shape.sfreq / 2]
        require(slow or bool(bands), "model.slow", "false", "true, since no rhythm is read")
        self.bands_hz = [DELTA_BAND_HZ, *bands] if slow else bands
        self.slow = slow
        self.has_rhythms = bool(bands)
        self.filter_rates = filter_rates
        if not slow:  # subjects differ in their rhythms' bands and sites, which `own` learns
            self.frozen_layers = ("temporal", "spatial", "norm", "linear", "hidden", "out")
        self.reads = f"learned filters over the last {history_s:g} s of EEG"
        self.frame, self.n_taps = (max(round(s * shape.sfreq), 1) for s in (_FRAME_S, _TAPS_S))
        ages = box_ages(_EDGES * history_s, shape.sfreq / self.frame)  # in frames
        self.n_frames = int(ages[-1])
        self.context = self.n_frames * self.frame + self.n_taps - 1

        # Each filter is a fixed initial value plus a learned residual. The first band is the slow
        # one, whose channels the last layers mix. `own` holds the subject-specific residuals, which
        # only fine-tuning trains.
        self.taps = nn.Buffer(torch.tensor(band_taps(shape.sfreq, bands, self.n_taps)).float())
        self.whitening = nn.Buffer(torch.eye(shape.n_chans).repeat(1 + len(bands), 1, 1))
        self.own = nn.ParameterList()
        if bands:
            self.temporal = nn.Parameter(torch.zeros_like(self.taps))
            self.spatial = nn.Parameter(torch.zeros_like(self.whitening[1:]))
            self.own.extend(map(torch.zeros_like, (self.temporal, self.spatial)))
            self.own.requires_grad_(False)
        self.norm = nn.BatchNorm1d(len(self.bands_hz) * shape.n_chans, affine=False)
        size = self.norm.num_features * (len(ages) - 1)
        self.linear = nn.Parameter(torch.zeros(size, shape.n_outputs))
        self.hidden = nn.Parameter(0.6 * torch.randn(size, hidden))
        self.dropout = nn.Dropout(dropout)
        self.out = nn.Linear(hidden, shape.n_outputs)
        self.out.weight.data *= 0.1

        decay = np.exp(-2 * ages[:-1] / ages[-1])  # older boxes are scaled down
        self.scale = buffer(_LIMIT * decay / np.diff(ages) / size**0.5, torch.float32)
        self.edges = buffer(ages[-1] - ages)
        self.later = buffer(np.tri(self.frame, k=-1), torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        n_rows = x.size(2) - self.context + 1
        if not self.training:
            return self.estimates(x, n_phases=n_rows)[..., :n_rows]
        # Training computes one estimate per frame, ending at the last row, and interpolates.
        skipped = (n_rows - 1) % self.frame
        y = self.estimates(x[..., skipped:], n_phases=1)
        if y.is_cpu:  # rounds as in stored runs
            y = functional.interpolate(y, n_rows - skipped, mode="linear", align_corners=True)
        else:
            y = upsample_linearly(y, self.frame)
        return functional.pad(y, (skipped, 0), "replicate")

    def strided(self, x: Tensor, step: int) -> Tensor:
        return self.estimates(x, n_phases=1) if step == self.frame else super().strided(x, step)

    def estimates(self, x: Tensor, n_phases: int) -> Tensor:
        """Compute the estimates at the first ``n_phases`` samples of each frame."""
        # -> [samples behind a frame, batch, frames, channels]
        x = functional.pad(x, (0, self.frame)).unfold(2, self.frame + self.n_taps - 1, self.frame)
        x = x.permute(3, 0, 2, 1).contiguous()
        bands = []
        if self.slow:
            bands += [self.frame_means(x[None, self.n_taps - 1 :], n_phases) @ self.whitening[0].T]
        if self.has_rhythms:
            power = (self.frame_means(self.rhythms(x).square(), n_phases) + _POWER_FLOOR).log()
            bands += [power - _COMMON * power.mean(4, keepdim=True)]
        features = torch.cat(bands, 3)  # [batch, frames, phases, bands, channels]
        features = self.norm(features.flatten(0, 2).flatten(1)).view_as(features.flatten(3))
        features = (features / _LIMIT).tanh()
        past = self.dropout(self.box_means(features))  # [batch, steps, boxes x features]
        y = past @ self.linear + self.out(self.dropout(functional.gelu(past @ self.hidden)))
        return y.transpose(1, 2)

    def rhythms(self, x: Tensor) -> Tensor:
        """Apply the temporal and spatial filters, as matrix products, which beat convolutions here.

        Returns [bands, samples of a frame, batch, frames, channels].
        """
        taps = self.taps + self.filter_rates[0] * self.temporal + _SUBJECT_RATES[0] * self.own[0]
        taps = taps - taps.mean(1, keepdim=True)  # slow potentials are far larger than rhythms
        padded = functional.pad(taps, (self.frame - 1, self.frame - 1))
        shifted = padded.unfold(1, self.frame + self.n_taps - 1, 1).flip(2)  # one for each sample
        initial, n_chans = self.whitening[1:], self.shape.n_chans
        learned = self.filter_rates[1] * self.spatial + _SUBJECT_RATES[1] * self.own[1]
        spatial = initial + learned / n_chans**0.5 @ initial
        y = (shifted.flatten(0, 1) @ x.flatten(1)).view(len(self.taps), -1, n_chans) @ spatial.mT
        return y.view(len(self.taps), self.frame, x.size(1), -1, n_chans)

    def frame_means(self, x: Tensor, n_phases: int) -> Tensor:
        """Average [bands, samples, batch, frames, channels] over each frame, at each phase.

        Returns [batch, frames, phases, bands, channels]. The frames of phase i begin i samples
        later, so they end in the next frame of phase 0.
        """
        later = self.later[:n_phases]
        means = torch.cat([1 - later, later]) / self.frame @ x.flatten(2)
        means = means.view(x.size(0), -1, x.size(2), x.size(3), x.size(4)).permute(2, 3, 1, 0, 4)
        current, following = means.chunk(2, 2)
        return current[:, :-1] + following[:, 1:]

    def box_means(self, features: Tensor) -> Tensor:
        """Map [batch, frames, phases, features] to [batch, steps x phases, boxes x features]."""
        sums = functional.pad(features.cumsum(1), (0, 0, 0, 0, 1, 0))
        steps = torch.arange(sums.size(1) - self.n_frames, device=self.edges.device)
        at_edges = sums.index_select(1, (steps[:, None] + self.edges).flatten())
        at_edges = at_edges.unflatten(1, (-1, len(self.edges))).transpose(2, 3).flatten(1, 2)
        return ((at_edges[:, :, :-1] - at_edges[:, :, 1:]) * self.scale[:, None]).flatten(2)

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        self.own.requires_grad_(start is not None)
        if start is None:
            self._whiten(data.train)
            self.out.bias.data = torch.tensor(np.nanmean(data.train.targets, 0)).float()
        return super().fit(data, train_network, start)

    @torch.no_grad()
    def _whiten(self, windows: Windows) -> None:
        """Initialise the spatial filters to whiten each band of the training EEG."""
        taps = torch.cat([torch.full((1, self.n_taps), 1 / self.n_taps), self.taps]).flip(1)
        sums = np.zeros(self.whitening.shape)
        spans = windows.runs() + windows.n_times - 1
        spans = spans[:: 1 + len(spans) // _MAX_WHITENING_SPANS]
        for start, stop in spans:
            x = torch.from_numpy(windows.signal[start - self.n_taps + 1 : stop].T)
            bands = functional.conv1d(x[:, None], taps[:, None]).transpose(0, 1)
            sums += (bands @ bands.mT).numpy()  # [bands, channels, channels]
            release_pages(windows.signal)
        for matrix, covariance in zip(self.whitening, sums / np.diff(spans).sum(), strict=True):
            whitener = whitening(covariance, _SHRINKAGE)
            spread = np.sqrt((whitener @ covariance * whitener).sum(1, keepdims=True).clip(0))
            spread = np.where(spread > 1e-3, spread, 1)  # leave a silent channel unscaled
            matrix[:] = torch.tensor(whitener / spread)


def upsample_linearly(y: Tensor, factor: int) -> Tensor:
    """Interpolate [batch, outputs, steps]. torch's own has no deterministic gradient on CUDA."""
    weights = torch.arange(factor, device=y.device).to(y.dtype) / factor
    between = torch.lerp(y[..., :-1, None], y[..., 1:, None], weights)
    return torch.cat([between.flatten(2), y[..., -1:]], 2)
