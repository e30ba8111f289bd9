"""Random changes to training batches, from the ``augment`` settings.

A transform maps EEG [batch, channels, times] and its scaled targets to both again, as braindecode's
do. One that takes only the EEG will do too.
"""

import inspect
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from premov.channels import canonical, is_electrode
from premov.config.classes import import_class, with_class_names
from premov.config.instantiation import instantiate
from premov.config.typed import require, unknown
from premov.errors import PremovError
from premov.folds.windows import FitData, Shape
from premov.limits import MAX_MIXED, require_within
from premov.notes import listing

Batch = tuple[Tensor, Tensor]


class Mix(nn.Module):
    """Replaces an example by a sum of several with positive weights, which keeps the variance."""

    def __init__(self, data: FitData, probability: float, n_examples: int) -> None:
        super().__init__()
        require(n_examples > 0, "augment.mix.n_examples", n_examples, "1 or more")
        require_within(n_examples, MAX_MIXED, "augment.mix.n_examples is", "examples", "Lower it.")
        self.probability, self.n_examples = probability, n_examples
        self.has_classes = data.scaling.has_classes

    def forward(self, x: Tensor, y: Tensor) -> Batch:
        weights = torch.rand(self.n_examples, len(x), device=x.device)
        weights[1:] *= torch.rand(len(x), device=x.device) < self.probability
        weights[1:, 0] = 0  # the first stays, so that a batch of crops always has a known target
        weights = nn.functional.normalize(weights, dim=0)

        def mixed(values: Tensor, weights: Tensor, mean: Tensor | float) -> Tensor:
            each = weights.reshape(*weights.shape, *[1] * (values.dim() - 1))
            parts = [((values - mean).roll(i, 0) * w).where(w > 0, 0) for i, w in enumerate(each)]
            return torch.stack(parts).sum(0) + mean

        if self.has_classes:  # each class by its share of the variance
            return mixed(x, weights, _mean(x)), mixed(y, weights.square(), 0)
        return mixed(x, weights, _mean(x)), mixed(y, weights, _mean(y))


class Shift(nn.Module):
    """Rotates each trial in time. That keeps the power of its rhythms, and so its class."""

    def __init__(self, data: FitData) -> None:
        super().__init__()
        require(data.scaling.has_classes, "augment", "shift", "another: that one is for classes")

    def forward(self, x: Tensor) -> Tensor:
        shifts = torch.randint(x.size(2), (len(x),)).tolist()
        return torch.stack([trial.roll(shift, 1) for trial, shift in zip(x, shifts, strict=True)])


class Mirror(nn.Module):
    """Swaps each electrode with its twin. ``opposite`` targets change sign, or two classes swap."""

    def __init__(
        self, shape: Shape, data: FitData, probability: float, opposite: Sequence[str]
    ) -> None:
        super().__init__()
        names = [canonical(name) for name in shape.channels]
        self.order = [
            names.index(t) if (t := _twin(n)) in names else i for i, n in enumerate(names)
        ]
        if self.order == sorted(self.order):
            raise PremovError(
                f"No two of {listing(shape.channels, 6)} mirror each other, as C3 and C4 do. Name "
                "the channels by data.rename, or leave out augment=mirror."
            )
        opposite = [str(name) for name in ([opposite] if isinstance(opposite, str) else opposite)]
        for name in set(opposite) - set(shape.targets):
            raise unknown("target or class to mirror,", name, shape.targets)
        columns, n = [shape.targets.index(name) for name in opposite], shape.n_outputs
        self.probability, self.matrix, self.offset = probability, np.eye(n), np.zeros(n)
        if data.scaling.has_classes:
            require(len(columns) in (0, 2), "augment.mirror.opposite", opposite, "two classes")
            self.matrix[columns] = self.matrix[columns[::-1]]
            return
        for i, zero in zip(columns, data.scaling(np.zeros(n))[columns], strict=True):
            if not np.nanmin(data.train.targets[:, i]) < zero < np.nanmax(data.train.targets[:, i]):
                raise PremovError(
                    f"{shape.targets[i]} is never on both sides of 0, so it cannot change sign. "
                    "Put its origin at the body's midline, or decode target=velocity."
                )
            self.matrix[i, i], self.offset[i] = -1, 2 * zero

    def forward(self, x: Tensor, y: Tensor) -> Batch:
        chosen = torch.rand(len(x), 1, 1, device=x.device) < self.probability
        rows = y.reshape(len(y), len(self.offset), -1)
        mirrored = y.new_tensor(self.matrix) @ rows + y.new_tensor(self.offset)[:, None]
        return x[:, self.order].where(chosen, x), mirrored.where(chosen, rows).reshape(y.shape)


class Augmentation:
    """Every ``_target_`` in ``data.augment``, in order.

    A class gets those of ``n_chans``, ``sfreq``, ``ordered_ch_names``, ``shape`` and ``data`` that
    it takes and is not given.
    """

    def __init__(self, shape: Shape, data: FitData) -> None:
        offered = {"shape": shape, "data": data, "ordered_ch_names": list(shape.channels)}
        offered |= {"n_chans": shape.n_chans, "sfreq": shape.sfreq}
        self.transforms, self.descriptions = [], []
        for options in _with_target(data.augment):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # braindecode's, of what its libraries deprecate
                cls = import_class(options["_target_"], "augment._target_")
            given = {k: v for k, v in options.items() if k not in ("_target_", "name")}
            taken = inspect.signature(cls).parameters
            sizes = {key: value for key, value in offered.items() if key in taken}
            try:
                self.transforms.append(cls(**sizes | instantiate(given, "augment")))
            except (TypeError, ValueError, AssertionError) as error:
                raise PremovError(
                    f"Cannot make {cls.__name__} ({error}). Check the augment keys."
                ) from error
            keys = ", ".join(f"{key}={value}" for key, value in with_class_names(given).items())
            self.descriptions.append(f"{cls.__name__}({keys})")

    def __call__(self, x: Tensor, y: Tensor) -> Batch:
        for transform in self.transforms:
            _seed(transform)
            takes = inspect.signature(getattr(transform, "forward", transform)).parameters
            try:
                changed = transform(x, y) if len(takes) > 1 else transform(x)
            except OverflowError as error:  # as of a draw from a range that is not finite
                raise PremovError(f"{error}. Check the augment keys.") from error
            x, y = (changed, y) if isinstance(changed, Tensor) else changed
            if isinstance(y, tuple):  # braindecode's Mixup leaves the mixing of targets to a loss
                y = y[1].lerp(y[0], y[2].reshape(-1, *[1] * (y[0].dim() - 1)))
        return x, y


def _with_target(options: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(options, Mapping) and "_target_" in options:
        yield options
    elif isinstance(options, Mapping | list):
        for item in options.values() if isinstance(options, Mapping) else options:
            yield from _with_target(item)


def _seed(transform: object) -> None:
    """braindecode's transforms draw from NumPy. Seeded from torch, they repeat and resume."""
    if isinstance(getattr(transform, "rng", None), np.random.RandomState):
        transform.rng = np.random.RandomState(int(torch.randint(2**31, ())))  # type: ignore[attr-defined]
    for inner in getattr(transform, "transforms", ()):
        _seed(inner)


def _mean(values: Tensor) -> Tensor:
    """Of each channel or target, over the batch and over time."""
    return values.nanmean([0, 2][: values.dim() - 1], keepdim=True)


def _twin(name: str) -> str:
    """Odd numbers lie on the left, and the next even one on the right."""
    if not is_electrode(name) or name.endswith("@?"):
        return name
    return re.sub(r"\d+", lambda n: str(int(n[0]) + (1 if int(n[0]) % 2 else -1)), name, count=1)
