"""The Decoder: fitted preprocessing, a model and the inverse target scaling, as one module."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from premov.deploy.detector import Detection, Detector
from premov.deploy.governor import Governor, Limits
from premov.deploy.range_monitor import EegRange, RangeMonitor
from premov.deploy.signal_monitor import SignalMonitor, frozen
from premov.models.base import Model
from premov.preprocessing.kernels import Filters
from premov.preprocessing.spatial import Affine
from premov.preprocessing.stages import RECOVERY_S, Fir, Resample, Sliding, extend, hold_last

TRAINED_WITH = ("preprocess", "target", "classify")  # the settings that say how it is scored
TOO_LATE = "the EEG arrives too late: check the network and the computer's load"
_ABSURD = 1e9  # times the training EEG. Larger samples would spread through the filters' rounding.


@dataclass(frozen=True, eq=False)
class Pipeline:
    """All that a decoder is made of, and so all that a checkpoint holds.

    ``options`` are the ``model`` settings. The model's output times ``gain`` plus ``origin``
    [targets] is in ``units``. The model's window ends ``gap`` samples before the one it predicts.
    To score it on other data, ``trained_with`` keeps the settings `TRAINED_WITH`,
    and ``trained_on`` digests of the EEG that it learned from. ``eeg_range`` decides which rows are
    valid. Only a device's decoder has ``limits``, and ``detection`` if it was shown rest. A
    ``warning`` is repeated to whoever exports or streams it.
    """

    channels: tuple[str, ...]
    units: tuple[str, ...]
    simulated: bool
    filters: Filters
    spatial: Affine
    options: dict[str, Any]
    model: Model
    gain: np.ndarray
    origin: np.ndarray
    gap: int = 0
    trained_with: dict[str, Any] = field(default_factory=dict)
    trained_on: tuple[str, ...] = ()
    eeg_range: EegRange | None = None
    rest_tested: bool = False
    limits: Limits | None = None
    detection: Detection | None = None
    warning: str = ""


class Predictor(Sliding):
    """The model at every sample, in the recording's units."""

    def __init__(self, parts: Pipeline) -> None:
        model = parts.model
        super().__init__(model.n_times + parts.gap, model.lookahead, model.shape.n_outputs)
        self.gap = parts.gap
        self.model: nn.Module = model.eval().requires_grad_(False)
        self.sequence, self.classifier = model.steps > 1, model.classifier
        self.gain, self.origin = torch.tensor(parts.gain), torch.tensor(parts.origin)
        self.batch = 16384 if self.sequence else max(16384 // self.width, 16)  # 0: all at once

    def slide(self, x: Tensor) -> Tensor:
        x, n = x.float(), x.shape[1] - self.width + 1
        if self.batch == 0 or n <= self.batch:
            return self.run(x)
        size = self.batch + self.width - 1
        return torch.cat([self.run(x[:, i : i + size]) for i in range(0, n, self.batch)], 1)

    def run(self, x: Tensor) -> Tensor:
        if self.gap > 0:
            x = x.narrow(1, 0, x.shape[1] - self.gap)
        if self.sequence:
            y = self.model(x[None])[0]
        else:  # [channels, samples] -> [windows, channels, width]
            y = self.model(x.unfold(1, self.width - self.gap, 1).transpose(0, 1))
        y = y.double()
        return (y.softmax(1) if self.classifier else torch.addcmul(self.origin, y, self.gain)).T


class Decoder(nn.Module):
    """Raw volts [channels, samples] at ``sfreq`` -> float32 [steps, targets] in ``units``.

    Row k is the estimate for time k / ``output_sfreq``, and reads ``lookahead_s`` past that time.
    A sample that is not finite is bridged by its channel's last value, and the rows from there to
    a quarter of a second later are NaN.

    After a call or a `step`, ``valid`` tells for each row whether the EEG behind it was like that
    of training. A device's decoder gives no NaN: it holds its output while the EEG is not valid.
    It also sets ``moving``, and keeps within ``low`` and ``high``.
    """

    def __init__(self, parts: Pipeline) -> None:
        super().__init__()
        self.parts, filters = parts, parts.filters
        used = np.abs(parts.spatial.matrix).max(0) > 0
        self.channels = [name for name, read in zip(parts.channels, used, strict=True) if read]
        self.targets, self.units = list(parts.model.shape.targets), list(parts.units)
        self.sfreq, self.output_sfreq = float(filters.raw_sfreq), float(filters.sfreq)
        self.simulated, self.classifier = parts.simulated, parts.model.classifier
        ahead = filters.band.delay + parts.model.lookahead + filters.smooth.delay
        raw_ahead_s = filters.resample.delay / filters.resample.up / self.sfreq
        self.lookahead_s = 0.0 if self.classifier else raw_ahead_s + ahead / self.output_sfreq
        self.epoch_samples = 0
        if self.classifier:
            self.epoch_samples = round(parts.model.n_times * self.sfreq / self.output_sfreq)

        self.resample = Resample(filters.resample)
        self.matrix = torch.tensor(parts.spatial.matrix[:, used])
        self.band = Fir(filters.band, len(self.channels))
        self.offset = torch.tensor(parts.spatial.offset)[:, None]
        self.predictor = Predictor(parts)
        self.smooth = Fir(filters.smooth, len(self.targets))
        self.monitor = SignalMonitor(self.resample.up, self.resample.down, self.sfreq)
        self.valid, self.reason = torch.ones(0, dtype=torch.bool), ""
        self.too_late, self.warning = TOO_LATE, parts.warning
        self.rest_tested, self.for_device = parts.rest_tested, parts.limits is not None

        self.range_monitor, self.largest = None, float("inf")
        if seen := parts.eeg_range:
            self.range_monitor = RangeMonitor(
                EegRange(*(values[used] for values in vars(seen).values())),
                self.channels,
                self.output_sfreq,
                settle=round(RECOVERY_S * self.output_sfreq) + parts.model.shape.n_times - 1,
                memory=self.band.width + self.predictor.width + self.smooth.width,
                for_device=self.for_device,
            )
            self.largest = _ABSURD * float(seen.jump.max()) or float("inf")
        self.detector = Detector(parts.detection) if parts.detection else None
        self.governor = None
        if limits := parts.limits:
            self.governor = Governor(limits, self.output_sfreq)
            self.moving = torch.ones(0, dtype=torch.bool)
            self.low, self.high = limits.low.tolist(), limits.high.tolist()
            self.max_speed = np.minimum(limits.speed, limits.total_speed).tolist()

    def forward(self, eeg: Tensor) -> Tensor:
        """A whole recording. A classifier takes one epoch, and gives one row of probabilities."""
        x = self.checked(eeg)
        if x.shape[1] == 0:
            return self.no_rows()
        if self.classifier:
            if abs(x.shape[1] - self.epoch_samples) > 1:
                raise ValueError(f"An epoch has {self.epoch_samples} samples, not {x.shape[1]}.")
            return self.decode_with_gaps(x)
        lost = ~torch.isfinite(x).all(0)
        x = hold_last(x) if bool(lost.any()) else x
        resampled = self.resample(x)
        filtered = self.band(resampled)
        cleaned = torch.addmm(self.offset, self.matrix, filtered)
        rows = self.smooth(self.predictor(cleaned)).T.float()
        valid = ~self.monitor(lost | frozen(x), rows.shape[0])
        if self.range_monitor is not None:
            valid &= self.range_monitor(resampled, filtered)
        self.valid = valid
        rows = rows.masked_fill(self.monitor(lost, rows.shape[0])[:, None], float("nan"))
        if self.governor is not None:
            self.moving = valid
            if self.detector is not None:
                self.moving = valid & self.detector(cleaned, rows, valid)
            rows = self.governor(rows, valid, self.moving)
        return rows

    def decode_with_gaps(self, x: Tensor) -> Tensor:
        """The model's rows with no branch on the data, and with no flags."""
        lost = ~torch.isfinite(x).all(0)
        x = self.matrix @ self.band(self.resample(hold_last(x))) + self.offset
        if self.classifier:
            rows = self.predictor.slide(extend(x, 0, 1)[:, : self.predictor.width]).T.float()
            return rows.masked_fill(lost.any(), float("nan"))
        rows = self.smooth(self.predictor(x)).T.float()
        return rows.masked_fill(self.monitor(lost, rows.shape[0])[:, None], float("nan"))

    @torch.jit.export
    def step(self, chunk: Tensor, late: bool = False) -> Tensor:
        """The rows that this chunk completes, which are those of the whole recording.

        If one of them is not ``valid``, ``reason`` says why. A chunk that came too ``late`` to act
        on still passes through the filters, and gives rows that are not valid.
        """
        x = self.checked(chunk)
        if self.classifier:
            raise ValueError("A classifier takes whole epochs: call it instead of step.")
        if x.shape[1] == 0:
            return self.no_rows()
        resampled = self.resample.step(self.monitor.bridge(x))
        filtered = self.band.step(resampled)
        cleaned = torch.addmm(self.offset, self.matrix, filtered)
        rows = self.smooth.step(self.predictor.step(cleaned)).T.float()
        rows, valid = self.monitor.flag(rows)
        self.reason = self.monitor.reason
        if self.range_monitor is not None:
            is_spoiled = self.range_monitor.step(resampled, filtered, rows.shape[0])
            if is_spoiled:
                valid = valid & self.range_monitor.sound
                self.reason = self.range_monitor.reason if self.reason == "" else self.reason
        if late:
            valid = torch.zeros_like(valid)
            self.reason = self.too_late if self.reason == "" else self.reason
        self.valid = valid
        if self.governor is not None:
            self.moving = valid
            if self.detector is not None:
                self.moving = valid & self.detector.step(cleaned, rows, valid)
            rows = self.governor.step(rows, valid, self.moving)
        return rows

    @torch.jit.export
    def reset(self) -> None:
        """Forget the signal so far. The next chunk is the start of a recording."""
        self.resample.reset()
        self.band.reset()
        self.predictor.reset()
        self.smooth.reset()
        self.monitor.reset()
        if self.range_monitor is not None:
            self.range_monitor.reset()
        if self.detector is not None:
            self.detector.reset()
        if self.governor is not None:
            self.governor.reset()

    def no_rows(self) -> Tensor:
        self.valid, self.reason = self.valid[:0], ""
        if self.governor is not None:
            self.moving = self.valid
        return torch.zeros(0, len(self.targets))

    def checked(self, eeg: Tensor) -> Tensor:
        if eeg.dim() != 2 or eeg.shape[0] != len(self.channels):
            raise ValueError(
                f"This decoder takes [{len(self.channels)} channels, samples], in the order of "
                f"its `channels`. It was given the shape {list(eeg.shape)}."
            )
        x = eeg.detach().double()
        return x.masked_fill(x.abs() > self.largest, float("nan")) if self.for_device else x
