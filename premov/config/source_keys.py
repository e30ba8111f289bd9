"""The keys that a command takes from its SOURCE, and that a user therefore cannot set."""

import re
from collections.abc import Iterable

from premov.errors import PremovError

_DECODER_KEYS = ("model", "preprocess", "window", "target", "classify")
_TRAINING_KEYS = ("device", "pool", "trainer", "optimizer", "scheduler", "loss", "score_uncleaned")
FIXED = {
    "adapt": _DECODER_KEYS,
    "evaluate": _DECODER_KEYS + _TRAINING_KEYS,
    "explain": _DECODER_KEYS + _TRAINING_KEYS,
}
"""The fixed keys and groups of each command."""


def refuse_fixed(command: str, words: Iterable[str], source: object) -> None:
    """Refuse the first fixed key among ``words``, which may have their ``=value``."""
    for word in words:
        if (group := re.split("[.=]", word.lstrip("+~"))[0]) in FIXED[command]:
            raise PremovError(
                f"{group} comes from {source}, and is fixed. Leave out {word}, or train a new "
                "decoder with it."
            )
