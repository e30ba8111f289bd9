"""Data augmentation of training batches, from the ``augment`` settings.

As in braindecode, a transform takes EEG [batch, channels, times] and its scaled targets, and
returns both. A transform may also take and return the EEG alone.
"""

import inspect
import re
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from premov.channels import canonical, is_electrode
from premov.config.classes import import_class, instantiate, outermost_targets, with_class_names
from premov.config.typed import require, unknown
from premov.errors import PremovError
from premov.folds.windows import FitData, Shape
from premov.limits import MAX_MIXED, require_within
from premov.notes import listing

Batch = tuple[Tensor, Tensor]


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
        if self.has_classes:  # each label is weighted by its example's share of the variance
            return _mix(x, weights, _channel_mean(x)), _mix(y, weights.square(), 0)
        return _mix(x, weights, _channel_mean(x)), _mix(y, weights, _channel_mean(y))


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
        mask = torch.rand(len(x), 1, 1, device=x.device) < self.probability
        targets = y.reshape(len(y), len(self.offset), -1)  # [batch, n_outputs, crop]
        mirrored = y.new_tensor(self.matrix) @ targets + y.new_tensor(self.offset)[:, None]
        return x[:, self.order].where(mask, x), mirrored.where(mask, targets).reshape(y.shape)


class Augmentation:
    """Applies every ``_target_`` in ``data.augment``, in order.

    A transform's constructor is passed ``n_chans``, ``sfreq``, ``ordered_ch_names``, ``shape`` and
    ``data``, if it has that parameter and the settings do not give it.
    """

    def __init__(self, shape: Shape, data: FitData) -> None:
        available = {"shape": shape, "data": data, "ordered_ch_names": list(shape.channels)}
        available |= {"n_chans": shape.n_chans, "sfreq": shape.sfreq}
        self.transforms, self.descriptions = [], []
        for options in outermost_targets(data.augment):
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

    def __call__(self, x: Tensor, y: Tensor) -> Batch:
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
    terms = [  # where() keeps a NaN target with weight 0 out of the sum
        (centred.roll(shift, 0) * weight).where(weight > 0, 0)
        for shift, weight in enumerate(weights)
    ]
    return torch.stack(terms).sum(0) + mean


def _channel_mean(values: Tensor) -> Tensor:
    """Average each channel or target over the batch and over time."""
    return values.nanmean([0, 2] if values.dim() > 2 else [0], keepdim=True)


def _twin(name: str) -> str:
    """Return the contralateral electrode: an odd number is left, and the next even one right."""
    if not is_electrode(name) or name.endswith("@?"):
        return name

    def other_side(match: re.Match[str]) -> str:
        number = int(match[0])
        return str(number + 1 if number % 2 else number - 1)

    return re.sub(r"\d+", other_side, name, count=1)
