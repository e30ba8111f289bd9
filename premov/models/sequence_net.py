"""premov's own causal network on broadband EEG, trained end to end.

Learned filters in space and time give slow potentials and the log power of rhythms, in frames of
0.1 s. Their means over stretches of the past feed a linear path, and beside it one hidden layer.
"""

from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from premov.config.typed import require
from premov.folds.windows import FitData, Shape, Windows
from premov.limits import MAX_SAMPLES, require_network_size, require_span
from premov.models.base import SLOW_HZ, Descend, FitReport, Model
from premov.preprocessing.kernels import band_taps
from premov.preprocessing.stages import buffer
from premov.preprocessing.whitening import whitening
from premov.solvers.box_regression import box_ages
from premov.storage.on_disk import let_go

_FRAME_S, _TAPS_S = 0.1, 0.25
_EDGES = np.array([0, 0.025, 0.05, 0.1, 0.175, 0.3, 0.5, 0.75, 1])  # as shares of the history
_SHRINKAGE, _POWER_FLOOR, _LIMIT = 0.3, 0.1, 4.0  # the last in SD, beyond which lie artefacts
_OWN_RATES = 0.3, 6.0  # how fast a new person's filters learn, across time and the channels
_MOST_RUNS = 500  # of the training EEG, which are enough to whiten it by
_COMMON = 0.85  # of a change of power in all channels, which is seldom the hand, is taken out


class SequenceNet(Model):
    """It has rhythms for each band between ``edges_hz`` that the rate can hold."""

    name = "sequence_net"
    stops_early = False  # its r goes on rising, and a few validation trials would stop it by chance
    adapting_epochs = 8

    def __init__(
        self,
        shape: Shape,
        *,
        edges_hz: tuple[float, ...],
        slow: bool,
        history_s: float,
        hidden: int,
        dropout: float,
        filter_rates: tuple[float, float],
        crop_s: float,
    ) -> None:
        require_span("model.history_s", history_s, history_s * shape.sfreq)
        require_span("model.crop_s", crop_s, crop_s * shape.sfreq, MAX_SAMPLES)
        super().__init__(shape, crop=round(crop_s * shape.sfreq))
        require(crop_s >= 1, "model.crop_s", crop_s, "1 or more")
        rising = bool((np.diff([0, *edges_hz]) > 0).all())
        require(rising, "model.edges_hz", list(edges_hz), "rising edges above 0")
        require(history_s > 1e-9, "model.history_s", history_s, "a number above 1e-9")
        require(hidden > 0, "model.hidden", hidden, "1 or more")
        require(0 <= dropout < 1, "model.dropout", dropout, "at least 0 and below 1")
        bands = [band for band in pairwise(edges_hz) if band[1] < shape.sfreq / 2]
        require(slow or bool(bands), "model.slow", "false", "true, since no rhythm is read")
        self.bands_hz = [SLOW_HZ, *bands] if slow else bands
        self.slow, self.has_rhythms, self.filter_rates = slow, bool(bands), filter_rates
        if not slow:  # people differ in where their rhythms lie, and `own` learns that
            self.frozen_in_adapting = ("temporal", "spatial", "norm", "linear", "hidden", "out")
        self.reads = f"learned filters over the last {history_s:g} s of EEG"
        self.frame, self.n_taps = (max(round(s * shape.sfreq), 1) for s in (_FRAME_S, _TAPS_S))
        ages = box_ages(_EDGES * history_s, shape.sfreq / self.frame)  # in frames
        self.n_frames = int(ages[-1])
        self.context = self.n_frames * self.frame + self.n_taps - 1

        # A filter is where it starts, plus what it has learned. The first band is the slow one,
        # whose channels the last layers mix. Only adapting trains a person's `own` part.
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
        require_network_size("model.hidden", size * hidden)
        self.linear = nn.Parameter(torch.zeros(size, shape.n_outputs))
        self.hidden = nn.Parameter(0.6 * torch.randn(size, hidden))
        self.dropout, self.out = nn.Dropout(dropout), nn.Linear(hidden, shape.n_outputs)
        self.out.weight.data *= 0.1

        fading = np.exp(-2 * ages[:-1] / ages[-1])  # an older stretch must earn its weight
        self.scale = buffer(_LIMIT * fading / np.diff(ages) / size**0.5, torch.float32)
        self.edges = buffer(ages[-1] - ages)
        self.later = buffer(np.tri(self.frame, k=-1), torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        n_rows = x.size(2) - self.context + 1
        if not self.training:
            return self.estimates(x, n_phases=n_rows)[..., :n_rows]
        # Training computes one estimate a frame, up to the last, and joins them by lines.
        skipped = (n_rows - 1) % self.frame
        y = self.estimates(x[..., skipped:], n_phases=1)
        y = functional.interpolate(y, n_rows - skipped, mode="linear", align_corners=True)
        return functional.pad(y, (skipped, 0), "replicate")

    def strided(self, x: Tensor, step: int) -> Tensor:
        return self.estimates(x, n_phases=1) if step == self.frame else super().strided(x, step)

    def estimates(self, x: Tensor, n_phases: int) -> Tensor:
        """Those at the first ``n_phases`` samples of each frame."""
        # -> [samples behind a frame, batch, frames, channels]
        x = functional.pad(x, (0, self.frame)).unfold(2, self.frame + self.n_taps - 1, self.frame)
        x = x.permute(3, 0, 2, 1).contiguous()
        bands = []
        if self.slow:
            bands += [self.frame_means(x[None, self.n_taps - 1 :], n_phases) @ self.whitening[0].T]
        if self.has_rhythms:
            power = (self.frame_means(self.rhythms(x).square(), n_phases) + _POWER_FLOOR).log()
            bands += [power - _COMMON * power.mean(4, keepdim=True)]
        features = torch.cat(bands, 3)
        features = self.norm(features.flatten(0, 2).flatten(1)).view_as(features.flatten(3))
        past = self.dropout(self.stretch_means((features / _LIMIT).tanh()))
        y = past @ self.linear + self.out(self.dropout(functional.gelu(past @ self.hidden)))
        return y.transpose(1, 2)

    def rhythms(self, x: Tensor) -> Tensor:
        """[bands, samples of a frame, batch, frames, channels]. Products beat convolutions here."""
        taps = self.taps + self.filter_rates[0] * self.temporal + _OWN_RATES[0] * self.own[0]
        taps = taps - taps.mean(1, keepdim=True)  # slow potentials are far larger than rhythms
        padded = functional.pad(taps, (self.frame - 1, self.frame - 1))
        shifted = padded.unfold(1, self.frame + self.n_taps - 1, 1).flip(2)  # one for each sample
        start, n_chans = self.whitening[1:], self.shape.n_chans
        learned = self.filter_rates[1] * self.spatial + _OWN_RATES[1] * self.own[1]
        spatial = start + learned / n_chans**0.5 @ start
        y = (shifted.flatten(0, 1) @ x.flatten(1)).view(len(self.taps), -1, n_chans) @ spatial.mT
        return y.view(len(self.taps), self.frame, x.size(1), -1, n_chans)

    def frame_means(self, x: Tensor, n_phases: int) -> Tensor:
        """[bands, samples, batch, frames, channels] -> [batch, frames, phases, bands, channels].

        The frames of phase i begin i samples later, so their end lies in the next frame of phase 0.
        """
        later = self.later[:n_phases]
        means = torch.cat([1 - later, later]) / self.frame @ x.flatten(2)
        means = means.view(x.size(0), -1, x.size(2), x.size(3), x.size(4)).permute(2, 3, 1, 0, 4)
        own, following = means.chunk(2, 2)
        return own[:, :-1] + following[:, 1:]

    def stretch_means(self, features: Tensor) -> Tensor:
        """[batch, frames, phases, features] -> [batch, steps x phases, stretches x features]."""
        sums = functional.pad(features.cumsum(1), (0, 0, 0, 0, 1, 0))
        steps = torch.arange(sums.size(1) - self.n_frames, device=self.edges.device)
        at_edges = sums.index_select(1, (steps[:, None] + self.edges).flatten())
        at_edges = at_edges.unflatten(1, (-1, len(self.edges))).transpose(2, 3).flatten(1, 2)
        return ((at_edges[:, :, :-1] - at_edges[:, :, 1:]) * self.scale[:, None]).flatten(2)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        self.own.requires_grad_(start is not None)
        if start is None:
            self._whiten(data.train)
            self.out.bias.data = torch.tensor(np.nanmean(data.train.targets, 0)).float()
        return super().fit(data, descend, start)

    @torch.no_grad()
    def _whiten(self, windows: Windows) -> None:
        """Start the spatial filters as those that whiten each band of the training EEG."""
        taps = torch.cat([torch.full((1, self.n_taps), 1 / self.n_taps), self.taps]).flip(1)
        sums = np.zeros(self.whitening.shape)
        runs = windows.runs() + windows.n_times - 1
        runs = runs[:: 1 + len(runs) // _MOST_RUNS]
        for start, stop in runs:
            x = torch.from_numpy(windows.signal[start - self.n_taps + 1 : stop].T)
            each = functional.conv1d(x[:, None], taps[:, None]).transpose(0, 1)
            sums += (each @ each.mT).numpy()  # [bands, channels, channels]
            let_go(windows.signal)
        for matrix, covariance in zip(self.whitening, sums / np.diff(runs).sum(), strict=True):
            found = whitening(covariance, _SHRINKAGE)
            spread = np.sqrt((found @ covariance * found).sum(1, keepdims=True).clip(0))
            matrix[:] = torch.tensor(found / np.where(spread > 1e-3, spread, 1))  # or it is silent
