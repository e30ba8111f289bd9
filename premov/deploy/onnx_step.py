"""A decoder's `step` with no memory and no branch on the data, which ONNX can express.

It reads its constants from the decoder's own stages, and an export checks that the two agree.
"""

import copy

import torch
from torch import Tensor, nn

from premov.deploy.decoder import Decoder
from premov.deploy.predictors import Predictor, RecurrentPredictor
from premov.device.cap_monitor import CapMonitor
from premov.device.detector import Detector
from premov.device.governor import Governor
from premov.device.range_monitor import RangeMonitor
from premov.preprocessing.stages import Fir
from premov.preprocessing.variation import variation


class State:
    """Named parts of one flat float64 tensor, laid out in the order in which they are first read.

    Without a tensor every part is zeros, which is how the size is found.
    """

    def __init__(self, flat: Tensor | None) -> None:
        self.flat, self.size = flat, 0
        self.old: dict[str, Tensor] = {}
        self.new: dict[str, Tensor] = {}
        self.started = self.read("started", 1) > 0
        self.write("started", torch.ones(1))

    def read(self, name: str, *shape: int) -> Tensor:
        first, self.size = self.size, self.size + torch.Size(shape).numel()
        if self.flat is None:
            self.old[name] = torch.zeros(shape, dtype=torch.float64)
        else:
            self.old[name] = self.flat[first : self.size].reshape(shape)
        return self.old[name]

    def write(self, name: str, value: Tensor) -> None:
        self.new[name] = value.double()

    def window(self, name: str, x: Tensor, before: int) -> Tensor:
        """``x`` [rows, samples] after ``before`` older samples, which begin as its first."""
        if before == 0:
            return x
        history = self.read(name, len(x), before)
        joined = torch.cat([torch.where(self.started, history, x[:, :1]), x], 1)
        self.write(name, joined[:, -before:])
        return joined

    def joined(self, names: list[str], new: bool = True) -> Tensor:
        return torch.cat([(self.new if new else self.old)[name].flatten() for name in names])


class StatelessStep(nn.Module):
    """Float32 volts [channels, ``n_samples``] and the state -> ``outputs``.

    The chunk is short enough to complete one row at most. If it completes none, ``ready`` is
    false, and the row and its flags are the previous ones.
    """

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = copy.deepcopy(decoder)
        self.n_samples = decoder.resample.down // decoder.resample.up
        self.outputs = ["row", "ready", "valid", *["moving"] * decoder.for_device, "next_state"]
        with torch.no_grad():
            self.state_size = len(
                self(torch.zeros(len(decoder.channels), self.n_samples), None)[-1]
            )

    def forward(self, eeg: Tensor, flat: Tensor | None) -> tuple[Tensor, ...]:
        state, resample = State(flat), self.decoder.resample
        x, faults = self.bridged(eeg.double(), state)
        x = state.window("raw", x, resample.width - 1)
        faults = state.window("faults", faults, self.decoder.monitor.recovery)

        # The next row's place from the chunk's first sample, at ``up`` times the raw rate.
        place, span = state.read("place", 1).long(), self.n_samples * resample.up
        ready = place < span
        state.write("place", place + ready.long() * resample.down - span)
        at = place.clamp(max=span - 1) // resample.up
        taps = resample.phases.index_select(0, place % resample.up)
        resampled = x.index_select(1, at + torch.arange(resample.width)) @ taps.T
        recent = faults.index_select(1, at + torch.arange(self.decoder.monitor.recovery + 1))
        lost, faulty = (recent.amax(1) > 0).split(1)

        each_chunk = list(state.old)
        result = self.decoded(resampled, lost, ~faulty, state)
        previous = state.read("result", len(result))
        state.write("result", result)
        each_row = [name for name in state.old if name not in each_chunk]
        rest = state.joined(each_row)
        if resample.up > 1:  # else every chunk completes a row
            rest = torch.where(ready, rest, state.joined(each_row, new=False))
            result = torch.where(ready, result, previous)
        n = len(self.decoder.targets)
        row, flags = result[:n], (result[n:] > 0).split(1)
        if (governor := self.decoder.governor) is not None:
            row = _within_limits(governor, row)
        return row.float(), ready, *flags, torch.cat([state.joined(each_chunk), rest])

    def bridged(self, x: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """As `SignalMonitor`: the chunk with nothing lost, and its lost and faulty samples."""
        known = x.abs() < float("inf")
        if self.decoder.for_device:
            known = known & (x.abs() <= _exactly(self.decoder.largest))
        held = [state.read("last", len(x), 1)]
        for i in range(self.n_samples):
            held.append(torch.where(known[:, i : i + 1], x[:, i : i + 1], held[-1]))
        state.write("last", held[-1])
        joined = torch.cat(held, 1)
        lost = ~known.all(0)
        has_forerunner = state.started | (torch.arange(self.n_samples) > 0)
        frozen = (joined[:, 1:] == joined[:, :-1]).all(0) & has_forerunner
        return joined[:, 1:], torch.stack([lost, lost | frozen]).double()

    def decoded(self, resampled: Tensor, lost: Tensor, valid: Tensor, state: State) -> Tensor:
        """From one resampled sample [channels, 1]: the row, ``valid`` and a device's ``moving``."""
        decoder = self.decoder
        filtered = _filtered(decoder.band, "band", resampled, state)
        cleaned = decoder.matrix @ filtered + decoder.offset
        window = state.window("model", cleaned, decoder.predictor.width - 1)
        y = _filtered(decoder.smooth, "smooth", _predicted(decoder.predictor, window, state), state)
        row = y[:, 0].float().masked_fill(lost, float("nan")).double()
        if decoder.range_monitor is not None:
            valid = valid & _in_range(decoder.range_monitor, resampled, filtered, state)
        if decoder.cap_monitor is not None:
            valid = valid & _cap_fits(decoder.cap_monitor, filtered, valid, state)
        if decoder.governor is None:
            return torch.cat([row, valid.double()])
        moving = valid
        if decoder.detector is not None:
            moving = valid & _detected(decoder.detector, cleaned, row, valid, state)
        position = _governed(decoder.governor, row, valid, moving, state)
        return torch.cat([position, valid.double(), moving.double()])


def _exactly(value: float | list[float]) -> Tensor:
    """The exporter would round a plain number to float32."""
    return torch.tensor(value, dtype=torch.float64)


def _filtered(fir: Fir, name: str, x: Tensor, state: State) -> Tensor:
    return state.window(name, x, fir.width - 1) @ fir.taps[:, None]


def _predicted(predictor: Predictor, window: Tensor, state: State) -> Tensor:
    if not isinstance(predictor, RecurrentPredictor):
        return predictor.run(window)
    y, memory = predictor.advance(window, state.read("memory", len(predictor.state)))
    state.write("memory", memory)
    return y


def _in_range(monitor: RangeMonitor, resampled: Tensor, filtered: Tensor, state: State) -> Tensor:
    """In place of a list of faults, it counts down the rows that they still spoil."""
    inputs = state.window("inputs", resampled, monitor.width)
    jumps, activity = variation(inputs, monitor.span, monitor.width)
    excess = torch.cat([jumps / monitor.most_jump, filtered.abs() / monitor.most_amplitude])
    n_rows = state.read("n_rows", 1)
    state.write("n_rows", n_rows + 1)
    if monitor.drift is not None:
        drift = _filtered(monitor.drift, "drift", filtered, state).abs() / monitor.most_drift
        excess = torch.cat([excess, drift.masked_fill(n_rows < monitor.first_drift, 0)])
    worst = excess.nan_to_num(1e30).amax(0)
    flat = (activity < monitor.least_activity).any(0) & (n_rows >= monitor.width)
    n_flat = (state.read("n_flat", 1) + 1) * flat.double()
    state.write("n_flat", n_flat)
    more = torch.where(n_flat >= monitor.long_flat, monitor.after_long_flat, monitor.after_flat)
    spoiled = torch.maximum(state.read("spoiled", 1) - 1, flat.double() * (more + 1))
    spoiled = torch.where(worst > 1, torch.maximum(spoiled, monitor.wait(worst) + 1), spoiled)
    state.write("spoiled", spoiled)
    return spoiled <= 0


def _cap_fits(monitor: CapMonitor, filtered: Tensor, valid: Tensor, state: State) -> Tensor:
    window = state.window("cap", torch.cat([filtered, valid.double()[None]]), monitor.width - 1)
    sums = torch.where(state.started, state.read("cap_sums", len(monitor.first)), monitor.first)
    in_block = state.read("in_block", 1) + 1
    is_full = in_block >= monitor.block
    state.write("in_block", in_block.masked_fill(is_full, 0))
    state.write("cap_sums", torch.where(is_full, monitor.update(window, sums), sums))
    return sums[-3:].sum() <= 0


def _detected(
    detector: Detector, cleaned: Tensor, row: Tensor, valid: Tensor, state: State
) -> Tensor:
    boxes = state.window("boxes", detector.weights @ cleaned, detector.boxes.width - 1)
    evidence = detector.with_distance(detector.boxes.slide(boxes), row[None])
    evidence = _filtered(detector.smooth, "evidence", evidence, state)
    starts = valid & (evidence > detector.start).all(0)
    stops = valid & (evidence[0] < _exactly(detector.stop))
    left = (state.read("left", 1) - 1).clamp(min=0).masked_fill(stops, 0)  # as `latch` counts
    left = left.masked_fill(starts, detector.longest)
    state.write("left", left)
    return left > 0


def _governed(
    governor: Governor, row: Tensor, valid: Tensor, moving: Tensor, state: State
) -> Tensor:
    position = torch.where(state.started, state.read("position", len(row)), float("nan"))
    position = _within_limits(governor, position)
    # Runtimes differ in whether a minimum passes NaN on, so none is given to one.
    goal = torch.where(valid, torch.where(moving, row, governor.at_rest), governor.at_fault)
    goal = _within_limits(governor, torch.where(goal.isnan(), position, goal))
    longest = _exactly(governor.longest)
    stride = (_exactly(governor.share) * (goal - position)).clamp(-longest, longest)
    slowed = (stride.square().sum().sqrt() / _exactly(governor.longest_total)).clamp(min=1.0)
    position = position + stride / slowed
    state.write("position", position)
    return position


def _within_limits(governor: Governor, position: Tensor) -> Tensor:
    """NaN becomes the start. The state is an input too, so even a damaged one is kept in bounds."""
    known = torch.where(position.isnan(), _exactly(governor.start), position)
    return known.clamp(governor.low, governor.high)
