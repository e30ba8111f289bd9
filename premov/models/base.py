"""The contract: all that fitting, scoring, the audit, export and streaming know of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from premov import compat
from premov.errors import PremovError
from premov.folds.windows import FitData, Shape, Windows
from premov.notes import Note
from premov.solvers.csp import CspCourse

DELTA_BAND_HZ = (0.5, 3.0)  # the slow potentials that follow the hand


@dataclass(frozen=True)
class FitReport:
    """The results of a fit, besides the weights.

    ``curve`` holds each epoch's training and validation loss, and ``best_epochs`` the number of
    epochs up to the best one. ``patterns`` [channels] and the ``selected`` features are by target.
    Each of the ``variants`` is scored beside the model, as ``r_<name>``. ``course`` can refit a
    classifier in each short window of its epochs.
    """

    notes: list[Note] = field(default_factory=list)
    curve: list[tuple[float, float]] = field(default_factory=list)
    best_epochs: int = 0
    patterns: dict[str, np.ndarray] = field(default_factory=dict)
    selected: dict[str, list[str]] = field(default_factory=dict)
    variants: dict[str, "Model"] = field(default_factory=dict)
    course: CspCourse | None = None


TrainNetwork = Callable[["Model", FitData], FitReport]
"""Trains the model's weights on the data by gradient descent, as the run's settings say."""
Descend, SLOW_HZ = TrainNetwork, DELTA_BAND_HZ  # their released names


class Model(nn.Module):
    """Maps float32 [batch, channels, times] to [batch, outputs, times - context + 1].

    Each output reads ``context`` samples, oldest first, and is the estimate for ``lookahead``
    samples before the last of them. One training example has ``crop`` outputs, which is 1 if
    neighbouring windows share no computation. Keyword-only arguments are config keys.
    """

    name: ClassVar[str]
    classifier: ClassVar[bool] = False  # if so, it is given whole epochs, and returns logits
    refit = True  # the default for refit=null
    stops_early = True  # if False, it keeps its last weights, and a refit trains as long
    fine_tuning_epochs = 0  # if set, the default of trainer.max_epochs in premov adapt
    frozen_layers: Sequence[str] = ()  # the default for adapt.freeze=null
    reads = ""  # its input, for the methods paragraph, unless that is just window.lag_ms
    bands_hz: Sequence[tuple[float, float]] = ()  # the frequency bands that it reads, if known
    has_whitening = False  # if so, Euclidean alignment would undo its shrinkage
    notes: Sequence[Note] = ()  # on how it was built
    state_size = 0  # of `step`

    adapting_epochs = compat.Renamed("fine_tuning_epochs")
    frozen_in_adapting = compat.Renamed("frozen_layers")
    whitens_gently = compat.Renamed("has_whitening")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        compat.move_renamed_attributes(cls, Model)

    def __init__(self, shape: Shape, context: int | None = None, crop: int = 256) -> None:
        super().__init__()
        self.shape, self.crop = shape, crop
        self.context, self.lookahead = context or shape.n_times, 0

    @property
    def receptive_field(self) -> int:
        """The samples behind an output in training. Purging keeps held-out trials that far away."""
        return self.reach

    @property
    def reach(self) -> int:
        """The released name of `receptive_field`, which a subclass may still override."""
        return self.context

    def fit(self, data: FitData, descend: TrainNetwork, start: Self | None = None) -> FitReport:
        """Solve for the weights, or hand the model to ``descend``, which trains it.

        ``start`` is a pretrained model of the same kind, to fine-tune.
        """
        if start is not None:
            self.load_state_dict(start.state_dict())
        return descend(self, data)

    def check(self) -> None:
        """Refuse a model whose streamed output would differ from its scored output."""

    def strided(self, x: Tensor, step: int) -> Tensor:
        """Return every ``step``-th output, from the first. A model may compute them faster."""
        return self(x)[..., ::step]

    def members(self) -> list["Model"]:
        """Return the members of an ensemble, or else the model itself."""
        return [self]

    def is_trainable(self) -> bool:
        return any(weight.requires_grad for weight in self.parameters())

    def calibrated(self, windows: Windows) -> Self:
        """Return the model calibrated to a new subject, using their EEG but not their targets."""
        return self

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return a recurrent model's output for one sample, and its next state (initially 0)."""
        raise NotImplementedError


def solved_linear(n_inputs: int, n_outputs: int) -> nn.Linear:
    """Make a frozen layer for a closed-form solve. Band-limited lags are collinear, so float64."""
    return nn.Linear(n_inputs, n_outputs, dtype=torch.float64).requires_grad_(False)


def refuse_start(model: Model, start: Model | None) -> None:
    """Refuse pretrained weights, for a model that cannot be fine-tuned."""
    if start is not None:
        name = getattr(model, "name", type(model).__name__)  # a user's class need not have one
        raise PremovError(
            f"{name} cannot be adapted, since its fit has no place for earlier weights. "
            "Train the source with model=fusion_net, ridge, long_ridge or a network."
        )


def are_probabilities(outputs: Tensor) -> Tensor:
    """Return whether a batch [batch, classes] comes from a softmax. Logits could not all fit."""
    return (outputs >= 0).all() & ((outputs.sum(1) - 1).abs() < 0.01).all()  # bf16 rounds that much


def weight_arrays(model: Model) -> list[np.ndarray]:
    """Return the model's weights and buffers as arrays, for hashing."""
    return [w.cpu().numpy() for w in model.state_dict().values() if isinstance(w, Tensor)]
