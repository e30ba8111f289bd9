"""What every model provides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor, nn

from premov.errors import PremovError
from premov.notes import Note
from premov.plugins import find_class
from premov.typed import keywords
from premov.windows import Windows


@dataclass(frozen=True)
class Shape:
    """What a model is built for. ``n_times`` is the window that the settings ask for."""

    channels: tuple[str, ...]
    n_times: int
    targets: tuple[str, ...]
    sfreq: float

    @property
    def n_chans(self) -> int:
        return len(self.channels)

    @property
    def n_outputs(self) -> int:
        return len(self.targets)


@dataclass(frozen=True)
class Solution:
    """What a closed-form fit found: its choices, scalp patterns [channels] and chosen features."""

    notes: list[Note] = field(default_factory=list)
    patterns: dict[str, np.ndarray] = field(default_factory=dict)
    selected: dict[str, list[str]] = field(default_factory=dict)


class Model(nn.Module):
    """A function of the last ``n_times`` samples. Its keyword-only arguments are its config keys.

    ``forward`` maps float32 [batch, channels, n_times], oldest sample first, to [batch, outputs].
    If ``steps`` is above 1 it is a sequence model, which trains on that many windows at once and
    maps [batch, channels, samples] to [batch, samples - n_times + 1, outputs]. The output belongs
    ``lookahead`` samples before the window's end. A classifier returns logits.
    """

    name: ClassVar[str]
    classifier: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    in_centimetres: ClassVar[bool] = False  # if so, it gets lengths in cm, and the rest unscaled

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.n_times, self.lookahead, self.steps = shape.n_times, 0, 1

    def solve(self, windows: Windows) -> Solution:
        """Fit what has a closed form. Unless ``closed_form``, gradient descent follows."""
        return Solution()

    def start_from(self, source: Self) -> None:
        """Have the fit that follows begin from what ``source`` learned from other people."""
        if self.closed_form:
            raise PremovError(
                f"{self.name} cannot be adapted, since its fit has no place for earlier weights. "
                "Train the source with model=fusion_net, ridge, long_ridge or a network."
            )
        self.load_state_dict(source.state_dict())

    def calibrated(self, windows: Windows) -> Self:
        """This model for another person's EEG, with whatever it can learn from that alone."""
        return self

    def branches(self) -> dict[str, "Model"]:
        """If it joins several kinds of signal: by name, a model that uses one of them alone."""
        return {}

    def network_inputs(self, train: Windows, val: Windows) -> tuple[Windows, Windows]:
        """What gradient descent runs on. A model with a solved first part can skip that part."""
        return train, val

    def network_output(self, x: Tensor) -> Tensor:
        """The model's output for a batch of `network_inputs`."""
        return self(x)


def model_class(options: Mapping[str, Any]) -> type[Model]:
    """For a network from outside premov, ``name`` is only its label in the results."""
    name = options["name"]
    if "_target_" in options:
        name = "hydra_target"
    elif "module" in options:
        name = "custom"
    elif "network" in options:
        name = "braindecode"
    found: type[Model] = find_class("premov.models", name, "model")
    return found


def create_model(options: Mapping[str, Any], shape: Shape) -> Model:
    """From the ``model`` settings: a ``name``, and the arguments of that class."""
    cls, arguments = model_class(options), {k: v for k, v in options.items() if k != "name"}
    return cls(
        shape, **(arguments if "_target_" in options else keywords(cls, arguments, "model."))
    )
