"""What a run tells its user beside the scores."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Note:
    """A trial, component, channel or samples left out; a warning; or a choice that a fit made."""

    kind: Literal["trial", "component", "channel", "samples", "warning", "choice"]
    item: str
    reason: str
