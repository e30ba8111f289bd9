"""The Decoder: fitted preprocessing, a model and the inverse target scaling, as one module."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from premov.device.cap_monitor import Cap, CapMonitor
from premov.device.detector import Detection, Detector
from premov.device.governor import Governor, Limits
from premov.device.guard import Guard
from premov.device.range_monitor import EegRange, RangeMonitor
from premov.device.signal_monitor import SignalMonitor, frozen
from premov.errors import PremovError
from premov.folds.windows import TargetScaling
from premov.models.base import Model, are_probabilities
from premov.notes import Code
from premov.preprocessing.kernels import Filters
from premov.preprocessing.spatial import Affine
from premov.preprocessing.stages import (
    RECOVERY_S,
    Fir,
    Resample,
    Sliding,
    buffer,
    extend,
    hold_last,
)
from premov.preprocessing.step_state import StepState

_SAMPLES_AT_ONCE, _MAX_ROWS = 16384, 4096  # these bound the memory for a long recording
TRAINED_WITH = ("preprocess", "target", "classify")  # the settings that say how it is scored
TOO_LATE = "the EEG arrives too late: check the network and the computer's load"
# Times the training EEG. A larger sample's rounding error would spread through the filters.
_MAX_AMPLITUDE_FACTOR = 1e9


class Predictor(Sliding):
    """Runs the model at every sample. Its window ends ``gap`` samples before the predicted one.

    The model may be on another accelerator than the other stages, or in another precision.
    """

    def __init__(self, model: Model, scaling: TargetScaling, gap: int) -> None:
        super().__init__(model.context + gap, model.lookahead, model.shape.n_outputs)
        self.model, self.gap = model.eval().requires_grad_(False), gap
        self.gain = buffer(scaling.gain[:, None])
        self.origin = buffer(scaling.origin[:, None])
        self.like = buffer(dtype=torch.float32)  # gives the model's input dtype and device
        self.like = self.like.to(next(model.parameters(), self.like).device)
        n_examples = max(_SAMPLES_AT_ONCE // self.width, 16)
        self.batch = min(n_examples * model.crop, _MAX_ROWS)  # rows; 0 is all at once

    def slide(self, x: Tensor) -> Tensor:
        n = x.shape[1] - self.width + 1
        if self.batch == 0 or n <= self.batch:
            return self.run(x)
        size = self.batch + self.width - 1
        return torch.cat([self.run(x[:, i : i + size]) for i in range(0, n, self.batch)], 1)

    def run(self, x: Tensor) -> Tensor:
        return self.in_units(self.model(self.as_input(x)))

    def as_input(self, x: Tensor) -> Tensor:
        return x.narrow(1, 0, x.shape[1] - self.gap)[None].to(self.like)

    def in_units(self, y: Tensor) -> Tensor:
        return torch.addcmul(self.origin, y[0].to(self.gain.device).to(self.gain.dtype), self.gain)


class RecurrentPredictor(Predictor):
    """A `Predictor` for a model whose state persists from the start of the recording."""

    def __init__(self, model: Model, scaling: TargetScaling, gap: int) -> None:
        super().__init__(model, scaling, gap)
        self.state = buffer([0] * model.state_size, torch.float32)

    def slide(self, x: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # a trace of a loop over time would hold for one length only
            return self.recur(x, torch.zeros_like(self.state))[0]
        return self.run(x)

    def slide_chunk(self, x: Tensor) -> Tensor:
        rows, state = self.recur(x, self.state)
        self.state = state
        return rows

    def advance(self, x: Tensor, state: StepState) -> Tensor:
        window = state.window(self, x, self.width - 1)
        row, hidden = self.recur(window, state.read(self, "hidden", len(self.state)))
        state.write(self, "hidden", hidden)
        return row

    def recur(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        rows, state = [], state.to(self.like)
        for sample in self.as_input(x).split(1, 2):
            row, state = self.model.step(sample, state)
            rows.append(row)
        return self.in_units(torch.cat(rows, 2)), state

    def reset(self) -> None:
        self.seen, self.state = 0, torch.zeros_like(self.state)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The parts of a decoder, which are what a checkpoint holds.

    ``options`` are the ``model`` settings. The model's output times ``gain`` plus ``origin``
    [targets] is in ``units``. The model's window ends ``gap`` samples before the predicted one. For
    scoring on other data, ``trained_with`` keeps the settings in `TRAINED_WITH`, and ``trained_on``
    digests of the training EEG. ``eeg_range`` decides which rows are valid. Only a device's decoder
    has ``limits``, a ``detection`` if its data had rest, and a ``cap`` if it is for one subject.
    ``warning_codes`` are logged on export and on streaming. ``rename`` is the ``data.rename`` of
    training.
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
    warning_codes: tuple[Code, ...] = ()
    cap: Cap | None = None
    rename: dict[str, str] = field(default_factory=dict)
    classifier: bool = False

    @property
    def warning(self) -> str:
        return " ".join(f"{str(code.note()).removesuffix('.')}." for code in self.warning_codes)

    @property
    def has_features(self) -> bool:
        return bool(self.trained_with.get("preprocess", {}).get("inputs") == "features")

    @property
    def scaling(self) -> TargetScaling:
        return TargetScaling(self.gain, self.origin, self.units, self.classifier)


class Decoder(nn.Module):
    """Raw volts [channels, samples] at ``sfreq`` -> float32 [steps, targets] in ``units``.

    Row k is the estimate for time k / ``output_sfreq``, and reads ``lookahead_s`` past that time.
    A sample that is not finite is bridged by its channel's last value, and the rows from there to
    a quarter of a second later are NaN.

    After a call or a `step`, ``valid`` tells for each row whether the EEG behind it was like that
    of training. A device's decoder gives no NaN: it holds its output while the EEG is not valid.
    It also sets ``moving``, and keeps within ``low`` and ``high``.

    The volts may be a NumPy array. A ``classifier`` takes one epoch of ``epoch_samples``, and gives
    one row of probabilities.
    """

    rename: dict[str, str]
    # Released names of three stages.
    __jit_unused_properties__: ClassVar = ["watch", "range_monitor", "cap_monitor"]
    watch = property(lambda self: self.monitor)
    range_monitor = property(lambda self: getattr(self.guards, "eeg_range", None))
    cap_monitor = property(lambda self: getattr(self.guards, "cap", None))

    def __init__(self, parts: Pipeline) -> None:
        super().__init__()
        self.parts, filters = parts, parts.filters
        used = np.abs(parts.spatial.matrix).max(0) > 0
        self.channels = [name for name, read in zip(parts.channels, used, strict=True) if read]
        self.targets = list(parts.model.shape.targets)
        self.units = list(parts.units)
        self.rename = dict(parts.rename)
        self.checks = bool(parts.trained_with.get("preprocess", {}).get("checks", True))
        self.sfreq = float(filters.raw_sfreq)
        self.output_sfreq = float(filters.sfreq)
        self.simulated, self.classifier, self.epoch_samples = parts.simulated, False, 0
        lookahead = filters.band.delay + parts.model.lookahead + filters.smooth.delay
        raw_ahead_s = filters.resample.delay / filters.resample.up / self.sfreq
        self.lookahead_s = raw_ahead_s + lookahead / self.output_sfreq

        self.resample = Resample(filters.resample)
        self.matrix = buffer(parts.spatial.matrix[:, used])
        self.band = Fir(filters.band, len(self.channels))
        self.offset = buffer(parts.spatial.offset[:, None])
        predictor_class = RecurrentPredictor if parts.model.state_size else Predictor
        self.predictor = predictor_class(parts.model, parts.scaling, parts.gap)
        self.smooth = Fir(filters.smooth, len(self.targets))
        self.monitor = SignalMonitor(self.resample.up, self.resample.down, self.sfreq)
        self.valid, self.reason = buffer(dtype=torch.bool), ""
        self.too_late, self.warning = TOO_LATE, parts.warning
        self.rest_tested, self.for_device = parts.rest_tested, parts.limits is not None

        guards: dict[str, Guard] = {}
        self.largest = float("inf")
        if eeg_range := parts.eeg_range:
            detector_rows = int(parts.detection.ages[-1]) if parts.detection else 0
            guards["eeg_range"] = RangeMonitor(
                EegRange(*(values[used] for values in vars(eeg_range).values())),
                self.channels,
                self.output_sfreq,
                settle=round(RECOVERY_S * self.output_sfreq) + parts.model.shape.n_times - 1,
                window=max(parts.model.receptive_field + parts.gap, detector_rows),
                memory=self.band.width + self.predictor.width + self.smooth.width,
                for_device=self.for_device,
            )
            self.largest = _MAX_AMPLITUDE_FACTOR * float(eeg_range.jump.max()) or float("inf")
        if parts.cap:
            guards["cap"] = CapMonitor(parts.cap, self.channels, self.output_sfreq)
        self.guards: Any = nn.ModuleDict(guards)  # in order: each sees the flags of those before
        self.detector = Detector(parts.detection) if parts.detection else None
        self.governor = None
        if limits := parts.limits:
            self.governor = Governor(limits, self.output_sfreq)
            self.moving = buffer(dtype=torch.bool)
            self.low, self.high = limits.low.tolist(), limits.high.tolist()
            self.max_speed = np.minimum(limits.speed, limits.total_speed).tolist()

    def forward(self, eeg: Tensor) -> Tensor:
        """Decode a whole recording.

        Args:
            eeg: Raw volts [channels, samples], in the order of ``channels`` and at ``sfreq``.

        Returns:
            The estimates [steps, targets] in ``units``, at ``output_sfreq``.
        """
        x = self.checked(eeg)
        if x.shape[1] == 0:
            return self.no_rows()
        lost = ~torch.isfinite(x).all(0)
        x = hold_last(x) if bool(lost.any()) else x
        resampled = self.resample(x)
        filtered = self.band(resampled)
        cleaned = torch.addmm(self.offset, self.matrix, filtered)
        rows = self.smooth(self.predictor(cleaned)).T.float()
        valid = ~self.monitor(lost | frozen(x), rows.shape[0])
        for guard in self.guards.values():
            valid = guard(resampled, filtered, valid)
        self.valid = valid
        rows = rows.masked_fill(self.monitor(lost, rows.shape[0])[:, None], float("nan"))
        if self.governor is not None:
            self.moving = valid
            if self.detector is not None:
                self.moving = valid & self.detector(cleaned, rows, valid)
            rows = self.governor(rows, valid, self.moving)
        return rows

    def decode(self, x: Tensor) -> Tensor:
        """Return the output for finite float64 volts, without flags or a device's stages."""
        return self.smooth(self.predictor(self.cleaned(x))).T.float()

    def cleaned(self, x: Tensor) -> Tensor:
        """Resample, band-pass and spatially filter raw volts into the model's input."""
        return self.matrix @ self.band(self.resample(x)) + self.offset

    def decode_with_gaps(self, x: Tensor) -> Tensor:
        """Run `decode`, with NaN where a sample was lost. It has no branch on the data."""
        rows = self.decode(hold_last(x))
        lost = ~torch.isfinite(x).all(0)
        return rows.masked_fill(self.monitor(lost, rows.shape[0])[:, None], float("nan"))

    @torch.jit.export
    def step(self, chunk: Tensor, late: bool = False) -> Tensor:
        """Decode the next piece of a live signal. The rows are those of the whole recording.

        Args:
            chunk: Raw volts [channels, samples], of any length.
            late: Whether it came too late to act on. It then still passes through the filters, and
                gives rows that are not valid.

        Returns:
            The rows [steps, targets] that this chunk completes, in ``units``. There may be none. If
                one of them is not ``valid``, ``reason`` says why.
        """
        x = self.checked(chunk)
        if x.shape[1] == 0:
            return self.no_rows()
        resampled = self.resample.step(self.monitor.bridge(x))
        filtered = self.band.step(resampled)
        cleaned = torch.addmm(self.offset, self.matrix, filtered)
        rows = self.smooth.step(self.predictor.step(cleaned)).T.float()
        rows, valid = self.monitor.flag(rows)
        self.reason = self.monitor.reason
        for guard in self.guards.values():
            valid = guard.step(resampled, filtered, valid)
            if self.reason == "" and not bool(valid.all()):
                self.reason = guard.reason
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

    def advance(self, resampled: Tensor, lost: Tensor, valid: Tensor, state: StepState) -> Tensor:
        """Run `step` on one resampled sample [channels, 1], for a `StatelessStep`.

        Returns the row, ``valid`` and a device's ``moving``, as one float64 vector.
        """
        filtered = self.band.advance(resampled, state)
        cleaned = self.matrix @ filtered + self.offset
        rows = self.smooth.advance(self.predictor.advance(cleaned, state), state)
        row = rows[:, 0].float().masked_fill(lost, float("nan")).double()
        for guard in self.guards.values():
            valid = guard.advance(resampled, filtered, valid, state)
        if self.governor is None:
            return torch.cat([row, valid.double()])
        moving = valid
        if self.detector is not None:
            moving = valid & self.detector.advance(cleaned, row[None], valid, state)
        position = self.governor.advance(row, valid, moving, state)
        return torch.cat([position, valid.double(), moving.double()])

    @torch.jit.export
    def reset(self) -> None:
        """Forget the signal so far. The next chunk is the start of a recording."""
        self.resample.reset()
        self.band.reset()
        self.predictor.reset()
        self.smooth.reset()
        self.monitor.reset()
        for guard in self.guards.values():
            guard.reset()
        if self.detector is not None:
            self.detector.reset()
        if self.governor is not None:
            self.governor.reset()

    def no_rows(self) -> Tensor:
        self.valid, self.reason = self.valid[:0], ""
        if self.governor is not None:
            self.moving = self.valid
        return torch.zeros(0, len(self.targets), device=self.matrix.device)

    def checked(self, eeg: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            eeg = _as_tensor(eeg)
        if eeg.dim() != 2 or eeg.shape[0] != len(self.channels):
            raise ValueError(
                f"This decoder takes [{len(self.channels)} channels, samples], in the order of "
                f"its `channels`. It was given the shape {list(eeg.shape)}."
            )
        x = eeg.detach().to(self.matrix)
        return x.masked_fill(x.abs() > self.largest, float("nan")) if self.for_device else x


class EpochDecoder(Decoder):
    """A classifier's `Decoder`."""

    def __init__(self, parts: Pipeline) -> None:
        super().__init__(parts)
        self.classifier, self.lookahead_s = True, 0.0
        self.epoch_samples = round(parts.model.context * self.sfreq / self.output_sfreq)
        size = (8, parts.model.shape.n_chans, parts.model.context)
        noise = torch.randn(size, generator=torch.Generator().manual_seed(0))
        self.ends_in_softmax = bool(are_probabilities(parts.model(noise.to(self.predictor.like))))

    def probabilities(self, outputs: Tensor, dim: int) -> Tensor:
        return outputs if self.ends_in_softmax else outputs.softmax(dim)

    def forward(self, eeg: Tensor) -> Tensor:
        x = self.checked(eeg)
        if x.shape[1] == 0:
            return self.no_rows()
        if abs(x.shape[1] - self.epoch_samples) > 1:
            raise ValueError(f"An epoch has {self.epoch_samples} samples, not {x.shape[1]}.")
        return self.decode_with_gaps(x)

    def decode(self, x: Tensor) -> Tensor:
        epoch = extend(self.cleaned(x), 0, 1)[:, : self.predictor.width]
        return self.probabilities(self.predictor.slide(epoch), 0).T.float()

    def decode_with_gaps(self, x: Tensor) -> Tensor:
        return self.decode(hold_last(x)).masked_fill(~torch.isfinite(x).all(), float("nan"))

    @torch.jit.export
    def step(self, chunk: Tensor, late: bool = False) -> Tensor:
        raise ValueError("A classifier takes whole epochs: call it instead of step.")


def decoder_of(parts: Pipeline) -> Decoder:
    """Build the `Decoder`, or the `EpochDecoder` of a classifier."""
    return EpochDecoder(parts) if parts.classifier else Decoder(parts)


@torch.jit.unused
def _as_tensor(eeg: Any) -> Tensor:
    if not isinstance(eeg, Tensor | np.ndarray):
        raise PremovError(
            f"A decoder takes volts [channels, samples] as a tensor or an array, and was given a "
            f"{type(eeg).__name__}. premov.predict(decoder, raw) takes a Raw or a Recording."
        )
    return eeg if isinstance(eeg, Tensor) else torch.from_numpy(eeg.astype(float))
