"""What a run tells its user beside the scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

SEEN = "Not held out"  # the item of the warning that a decoder was scored on its training trials
AUGMENTATION = "augmentation"  # the item of the choice that lists a fit's transforms
FROZEN = "layers that stay as in the source"  # likewise
EPOCHS = "epochs, of which the last was kept"  # likewise
KEPT = "it was kept unchanged"  # begins the warning that adapting did not help
COPY = "are a copy of"  # in the warning that such EEG is left out
NO_EEG = "no EEG was being recorded at their times"  # why markers are left out
FILLED = "missing or bad, and filled in"  # begins the warning about such channels


@dataclass(frozen=True)
class Note:
    """A trial, component, channel or samples left out; a warning; or a choice that a fit made."""

    kind: Literal["trial", "component", "channel", "samples", "warning", "choice"]
    item: str
    reason: str


def listing(names: Sequence[str], limit: int = 24) -> str:
    """The first names, and a count of the rest."""
    if not names:
        return "none"
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
