"""Data augmentation of training batches, from the ``augment`` settings.

As in braindecode, a transform takes EEG [batch, channels, times] and its scaled targets, and
returns both. A transform may also take and return the EEG alone.
"""

import inspect
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from premov.channels import canonical, is_electrode
from premov.config.classes import import_class, instantiate, with_class_names
from premov.config.presets import configure, preset_names
from premov.config.typed import require, unknown
from premov.errors import PremovError
from premov.folds.windows import FitData, Shape
from premov.limits import MAX_MIXED, require_within
from premov.notes import listing

Batch = tuple[Tensor, Tensor]


class GaussianNoise(nn.Module):
    """Adds white noise. Like the next two, it is braindecode's transform, drawn on the device."""

    def __init__(self, probability: float, std: float) -> None:
        super().__init__()
        require(0 <= std < math.inf, "augment.noise.std", std, "a number, 0 or more")
        self.probability, self.std = _checked(probability, "noise.probability"), std

    def forward(self, x: Tensor) -> Tensor:
        return x.addcmul(
            torch.randn(x.shape, device=x.device), _chosen(x, self.probability) * self.std
        )


class AmplitudeScale(nn.Module):
    """Multiplies each channel by a gain, drawn uniformly from ``interval``."""

    def __init__(self, probability: float, interval: Sequence[float]) -> None:
        super().__init__()
        is_valid = len(interval) == 2 and all(map(math.isfinite, interval))
        require(is_valid, "augment.gain.interval", interval, "two numbers, [low,high]")
        self.probability, (self.low, self.high) = (
            _checked(probability, "gain.probability"),
            interval,
        )

    def forward(self, x: Tensor) -> Tensor:
        gain = self.low + (self.high - self.low) * torch.rand_like(x[:, :, :1])
        return x * gain.where(_chosen(x, self.probability), 1)


class ChannelsDropout(nn.Module):
    """Sets each channel to zero with the probability ``p_drop``."""

    def __init__(self, probability: float, p_drop: float) -> None:
        super().__init__()
        self.probability = _checked(probability, "dropout.probability")
        self.p_drop = _checked(p_drop, "dropout.p_drop")

    def forward(self, x: Tensor) -> Tensor:
        is_dropped = torch.rand_like(x[:, :, :1]) < self.p_drop
        return x * ~(is_dropped & _chosen(x, self.probability))


class Mix(nn.Module):
    """Mixup: replaces an example by a weighted sum of ``n_examples`` from its batch.

    The weights are positive and have unit norm, which preserves the variance.
    """

    def __init__(self, data: FitData, probability: float, n_examples: int) -> None:
        super().__init__()
        require(n_examples > 0, "augment.mix.n_examples", n_examples, "1 or more")
        require_within(n_examples, MAX_MIXED, "augment.mix.n_examples is", "examples", "Lower it.")
        self.probability, self.n_examples = probability, n_examples
        self.has_classes = data.scaling.has_classes

    def forward(self, x: Tensor, y: Tensor) -> Batch:
        weights = torch.rand(self.n_examples, len(x), device=x.device)
        weights[1:] *= torch.rand(len(x), device=x.device) < self.probability
        # The first example is not mixed, so a batch of crops always has a target that is not NaN.
        weights[1:, 0] = 0
        weights = nn.functional.normalize(weights, dim=0)
        # Time before channels, as the batch lies in memory, is six times as fast.
        x = _mix(x.mT, weights, x.mean([0, 2])).mT
        if self.has_classes:  # each label is weighted by its example's share of the variance
            return x, _mix(y, weights.square(), 0)
        mean = y.nanmean([0, 2] if y.dim() > 2 else [0], keepdim=True)
        # A NaN target with weight 0 must stay out of the sum.
        is_unknown = _mix(y.isnan().float(), weights, 0) > 0
        return x, _mix(y.nan_to_num(), weights, mean).masked_fill(is_unknown, torch.nan)


class Shift(nn.Module):
    """Shifts each trial circularly in time, which preserves its band power and so its class."""

    def __init__(self, data: FitData) -> None:
        super().__init__()
        require(data.scaling.has_classes, "augment", "shift", "another: shift is for classifiers")

    def forward(self, x: Tensor) -> Tensor:
        shifts = torch.randint(x.size(2), (len(x),)).tolist()
        return torch.stack([trial.roll(shift, 1) for trial, shift in zip(x, shifts, strict=True)])


class Mirror(nn.Module):
    """Swaps the electrodes of the left and right hemispheres, such as C3 and C4.

    ``opposite`` names the targets that change sign, or the two classes that swap.
    """

    def __init__(
        self, shape: Shape, data: FitData, probability: float, opposite: Sequence[str]
    ) -> None:
        super().__init__()
        names = [canonical(name) for name in shape.channels]
        self.order = [
            names.index(twin) if twin in names else i for i, twin in enumerate(map(_twin, names))
        ]
        if self.order == sorted(self.order):
            raise PremovError(
                f"No two of {listing(shape.channels, 6)} mirror each other, as C3 and C4 do. Name "
                "the channels by data.rename, or leave out augment=mirror."
            )
        if isinstance(opposite, str):
            opposite = [opposite]
        opposite = [str(name) for name in opposite]
        for name in set(opposite) - set(shape.targets):
            raise unknown("target or class to mirror,", name, shape.targets)
        columns = [shape.targets.index(name) for name in opposite]
        self.probability = probability
        # The mirrored targets are matrix @ targets + offset, in scaled units.
        self.matrix, self.offset = np.eye(shape.n_outputs), np.zeros(shape.n_outputs)
        if data.scaling.has_classes:
            require(len(columns) in (0, 2), "augment.mirror.opposite", opposite, "two classes")
            self.matrix[columns] = self.matrix[columns[::-1]]
            return
        scaled_zeros = data.scaling(np.zeros(shape.n_outputs))
        for i in columns:
            values, zero = data.train.targets[:, i], scaled_zeros[i]
            if not np.nanmin(values) < zero < np.nanmax(values):
                raise PremovError(
                    f"{shape.targets[i]} is never on both sides of 0, so it cannot change sign. "
                    "Put its origin at the body's midline, or decode target=velocity."
                )
            self.matrix[i, i], self.offset[i] = -1, 2 * zero

    def forward(self, x: Tensor, y: Tensor) -> Batch:
        mask = _chosen(x, self.probability)
        targets = y.reshape(len(y), len(self.offset), -1)  # [batch, n_outputs, crop]
        mirrored = y.new_tensor(self.matrix) @ targets + y.new_tensor(self.offset)[:, None]
        return x[:, self.order].where(mask, x), mirrored.where(mask, targets).reshape(y.shape)


_NEVER_MIXING = (GaussianNoise, AmplitudeScale, ChannelsDropout, Shift, Mirror)


class Augmentation:
    """Applies every ``_target_`` in ``data.augment``, in order.

    A transform's constructor is passed ``n_chans``, ``sfreq``, ``ordered_ch_names``, ``shape`` and
    ``data``, if it has that parameter and the settings do not give it.
    """

    def __init__(self, shape: Shape, data: FitData) -> None:
        available = {"shape": shape, "data": data, "ordered_ch_names": list(shape.channels)}
        available |= {"n_chans": shape.n_chans, "sfreq": shape.sfreq}
        self.transforms, self.descriptions = [], []
        for options in _transform_options(data.augment):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # deprecations in braindecode's dependencies
                cls = import_class(options["_target_"], "augment._target_")
            configured = {
                key: value for key, value in options.items() if key not in ("_target_", "name")
            }
            parameters = inspect.signature(cls).parameters
            supplied = {key: value for key, value in available.items() if key in parameters}
            try:
                self.transforms.append(cls(**supplied | instantiate(configured, "augment")))
            except (TypeError, ValueError, AssertionError) as error:
                raise PremovError(
                    f"Cannot make {cls.__name__} ({error}). Check the augment keys."
                ) from error
            arguments = [f"{key}={value}" for key, value in with_class_names(configured).items()]
            self.descriptions.append(f"{cls.__name__}({', '.join(arguments)})")

    def __call__(self, x: Tensor, y: Tensor, subject: Tensor | None = None) -> tuple[Tensor, ...]:
        """Augment a batch. If it says whose each example is, no two subjects are ever mixed."""
        if subject is None:
            return self._transform(x, y)
        if all(isinstance(transform, _NEVER_MIXING) for transform in self.transforms):
            return *self._transform(x, y), subject
        subject, order = subject.sort(stable=True)
        groups = order.split(subject.unique_consecutive(return_counts=True)[1].tolist())
        xs, ys = zip(*(self._transform(x[group], y[group]) for group in groups), strict=True)
        return torch.cat(xs), torch.cat(ys), subject

    def _transform(self, x: Tensor, y: Tensor) -> Batch:
        for transform in self.transforms:
            _seed(transform)
            parameters = inspect.signature(getattr(transform, "forward", transform)).parameters
            try:
                output = transform(x, y) if len(parameters) > 1 else transform(x)
            except OverflowError as error:  # such as from sampling a range that is not finite
                raise PremovError(f"{error}. Check the augment keys.") from error
            x, y = (output, y) if isinstance(output, Tensor) else output
            if isinstance(y, tuple):  # braindecode's Mixup leaves the mixing of targets to a loss
                original, partner, weight = y
                y = partner.lerp(original, weight.reshape(-1, *[1] * (original.dim() - 1)))
        return x, y


def _transform_options(options: Any, key: str = "augment") -> Iterator[Mapping[str, Any]]:
    """Yield each transform's keys. Keys under a preset's name, with no class, get that preset's."""
    if isinstance(options, Mapping) and "_target_" in options:
        yield options
    elif isinstance(options, Mapping):
        for name, item in options.items():
            if isinstance(item, Mapping) and "_target_" not in item:
                if name == "mirror" and list(item) == ["opposite"] and "name" in options:
                    continue  # an experiment's fact about its targets, left by another preset
                presets = configure(augment=name).augment if name in preset_names("augment") else {}
                item = (presets or {}).get(name, {}) | dict(item)
            if name != "name":
                yield from _transform_options(item, f"{key}.{name}")
    elif isinstance(options, list | tuple):
        for i, item in enumerate(options):
            yield from _transform_options(item, f"{key}.{i}")
    elif options is not None:
        raise PremovError(
            f"{key} reaches no transform. Put it under its transform's name, as in augment=noise "
            "augment.noise.std=0.5, or beside the _target_ of your own."
        )


def _chosen(x: Tensor, probability: float) -> Tensor:
    """Draw the mask [batch, 1, 1] of the examples to augment."""
    return torch.rand(len(x), 1, 1, device=x.device) < probability


def _checked(probability: float, key: str) -> float:
    require(0 <= probability <= 1, f"augment.{key}", probability, "from 0 to 1")
    return probability


def _seed(transform: object) -> None:
    """Seed a braindecode transform's NumPy generator from torch, so a fit repeats and resumes."""
    if isinstance(getattr(transform, "rng", None), np.random.RandomState):
        transform.rng = np.random.RandomState(int(torch.randint(2**31, ())))  # type: ignore[attr-defined]
    for inner in getattr(transform, "transforms", ()):
        _seed(inner)


def _mix(values: Tensor, weights: Tensor, mean: Tensor | float) -> Tensor:
    """Sum rolled copies of a batch around its ``mean``, with ``weights`` [n_examples, batch]."""
    weights = weights.reshape(*weights.shape, *[1] * (values.dim() - 1))
    centred = values - mean
    mixed = centred * weights[0]
    for shift in range(1, len(weights)):
        mixed += centred.roll(shift, 0).mul_(weights[shift])
    return mixed + mean


def _twin(name: str) -> str:
    """Return the contralateral electrode: an odd number is left, and the next even one right."""
    if not is_electrode(name) or name.endswith("@?"):
        return name

    def other_side(match: re.Match[str]) -> str:
        number = int(match[0])
        return str(number + 1 if number % 2 else number - 1)

    return re.sub(r"\d+", other_side, name, count=1)
