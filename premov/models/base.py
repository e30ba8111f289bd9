"""The contract: all that fitting, scoring, the audit, export and streaming know of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from premov.errors import PremovError
from premov.folds.windows import FitData, Shape, Windows
from premov.notes import Note
from premov.solvers.csp_course import CspCourse

SLOW_HZ = (0.5, 3.0)  # of the potentials that follow the hand, as far as every recipe keeps them


@dataclass(frozen=True)
class FitReport:
    """What a fit has to tell.

    ``curve`` holds each epoch's training and validation loss, and ``best_epochs`` how many were
    worth training. ``patterns`` [channels] and the ``selected`` features are by target. Each of the
    ``variants`` is scored beside the model, as ``r_<name>``. ``course`` can repeat a classifier's
    fit in each short window of its epochs.
    """

    notes: list[Note] = field(default_factory=list)
    curve: list[tuple[float, float]] = field(default_factory=list)
    best_epochs: int = 0
    patterns: dict[str, np.ndarray] = field(default_factory=dict)
    selected: dict[str, list[str]] = field(default_factory=dict)
    variants: dict[str, "Model"] = field(default_factory=dict)
    course: CspCourse | None = None


Descend = Callable[["Model", FitData], FitReport]
"""Trains the model's weights on the data by gradient descent, as the run's settings say."""


class Model(nn.Module):
    """Maps float32 [batch, channels, times] to [batch, outputs, times - context + 1].

    Each output reads the ``context`` samples up to its own, oldest first, and belongs ``lookahead``
    samples before the last of them. ``crop`` outputs are computed together, in one example of
    training: 1 if neighbouring windows share no work. Keyword-only arguments are config keys.
    """

    name: ClassVar[str]
    classifier: ClassVar[bool] = False  # if so, it is given whole epochs, and returns logits
    refit = True  # what refit=null means for it
    stops_early = True  # or it keeps its last weights, and its refit trains for as long
    adapting_epochs = 0  # if set, they replace the default of trainer.max_epochs in adapting
    frozen_in_adapting: Sequence[str] = ()  # what adapt.freeze=null means for it
    reads = ""  # for the methods paragraph, unless it reads just window.lag_ms
    bands_hz: Sequence[tuple[float, float]] = ()  # what it reads, if that is known
    whitens_gently = False  # if so, alignment before it would undo that
    notes: Sequence[Note] = ()  # on how it was built
    state_size = 0  # of `step`

    def __init__(self, shape: Shape, context: int | None = None, crop: int = 256) -> None:
        super().__init__()
        self.shape, self.crop = shape, crop
        self.context, self.lookahead = context or shape.n_times, 0

    @property
    def reach(self) -> int:
        """How many samples lie behind an output in training. Held-out trials stay that far away."""
        return self.context

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        """Learn from ``data``. ``start`` is the same kind of model, fitted to other people."""
        if start is not None:
            self.load_state_dict(start.state_dict())
        return descend(self, data)

    def check(self) -> None:
        """Refuse a model that would stream other rows than it is scored on."""

    def strided(self, x: Tensor, step: int) -> Tensor:
        """Every ``step``-th output, from the first. A model may have a quicker way to them."""
        return self(x)[..., ::step]

    def members(self) -> list["Model"]:
        """Those of an ensemble, whose mean it gives."""
        return [self]

    def is_trainable(self) -> bool:
        return any(weight.requires_grad for weight in self.parameters())

    def calibrated(self, windows: Windows) -> Self:
        """This model for another person, with whatever it can learn from their EEG alone."""
        return self

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """If it has a state, which starts as zeros: one sample's output, and the next state."""
        raise NotImplementedError


def solved_linear(n_inputs: int, n_outputs: int) -> nn.Linear:
    """A layer that an exact solve fills. Band-limited lags need large opposing weights: float64."""
    return nn.Linear(n_inputs, n_outputs, dtype=torch.float64).requires_grad_(False)


def refuse_start(model: Model, start: Model | None) -> None:
    if start is not None:
        raise PremovError(
            f"{model.name} cannot be adapted, since its fit has no place for earlier weights. "
            "Train the source with model=fusion_net, ridge, long_ridge or a network."
        )


def weight_arrays(model: Model) -> list[np.ndarray]:
    """All that it has learned, to hash."""
    return [w.cpu().numpy() for w in model.state_dict().values() if isinstance(w, Tensor)]
