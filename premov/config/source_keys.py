"""The keys that a command takes from its SOURCE, and that a user therefore cannot set."""

import re
from collections.abc import Iterable

from premov.errors import PremovError

_OF_THE_DECODER = ("model", "preprocess", "window", "target", "classify")
_OF_ITS_FIT = ("device", "pool", "trainer", "optimizer", "scheduler", "loss", "score_uncleaned")
FIXED = {
    "adapt": _OF_THE_DECODER,
    "evaluate": _OF_THE_DECODER + _OF_ITS_FIT,
    "explain": _OF_THE_DECODER + _OF_ITS_FIT,
}
"""By command: keys, and whole groups of keys."""


def refuse_fixed(command: str, words: Iterable[str], source: object) -> None:
    """``words`` are keys, with or without their ``=value``."""
    for word in words:
        if (group := re.split("[.=]", word.lstrip("+~"))[0]) in FIXED[command]:
            raise PremovError(
                f"{group} comes from {source}, and is fixed. Leave out {word}, or train a new "
                "decoder with it."
            )
