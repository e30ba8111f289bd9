"""Annotated types for settings, with the ranges and size limits that pydantic checks."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo

from premov.limits import (
    MAX_NETWORK_WEIGHTS,
    MAX_SAMPLES,
    MAX_WINDOW,
    require_span,
    require_within,
)


@dataclass(frozen=True)
class FieldContext:
    """The key that is being validated and, for a model's key, the sampling rate of its input."""

    key: str
    sfreq: float = 0.0


def at_most(limit: int, unit: str) -> AfterValidator:
    """Make a validator that enforces a limit from `premov.limits`."""

    def check(value: float, info: ValidationInfo) -> float:
        assert isinstance(info.context, FieldContext)
        require_within(value, limit, f"{info.context.key} is", unit, "Lower it.")
        return value

    return AfterValidator(check)


def at_most_samples(limit: int) -> AfterValidator:
    """Make a validator for a duration in seconds that may span at most ``limit`` samples."""

    def check(seconds: float, info: ValidationInfo) -> float:
        assert isinstance(info.context, FieldContext)
        require_span(info.context.key, seconds, seconds * info.context.sfreq, limit)
        return seconds

    return AfterValidator(check)


def _rising(edges: tuple[float, ...]) -> tuple[float, ...]:
    if not all(low < high for low, high in pairwise((0, *edges))):
        raise ValueError("rising edges above 0")
    return edges


Fraction = Annotated[float, Field(ge=0, le=1)]
DropoutRate = Annotated[float, Field(ge=0, lt=1)]
BandEdges = Annotated[tuple[float, ...], AfterValidator(_rising)]
SampleCount = Annotated[int, Field(gt=0), at_most(MAX_SAMPLES, "samples")]
WindowSeconds = Annotated[float, Field(ge=0), at_most_samples(MAX_WINDOW)]
StepSeconds = Annotated[float, at_most_samples(MAX_SAMPLES)]
LayerSize = Annotated[int, Field(gt=0), at_most(MAX_NETWORK_WEIGHTS, "units")]
"""`create_model` also limits the number of weights that these sizes give together."""
