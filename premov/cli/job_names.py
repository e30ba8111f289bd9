"""The folder of a sweep's job. It depends on the job's settings, not on its place in the sweep."""

import os
import re
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path

from omegaconf import DictConfig, Node

from premov.config.settings import NO_EFFECT, keys_marked

# These may change when a sweep is run again, and its jobs must still find their folders.
_NOT_IN_NAME = re.compile(rf"[+~]*({'|'.join(map(re.escape, keys_marked(NO_EFFECT)))})\b")
_LONGEST = 72  # Windows allows 260 characters for a whole path


def job_name(
    overrides: Sequence[str], *, _parent_: DictConfig | None = None, _node_: Node | None = None
) -> str:
    """A resolver for ``hydra.sweep.subdir``. OmegaConf passes that node and ``hydra.sweep``.

    A job that an earlier premov began under a longer name keeps it.
    """
    words = sorted(word for word in overrides if not _NOT_IN_NAME.match(word))
    shown = [word for word in words if re.fullmatch(r"[\w.]+=[\w.-]{1,24}", word)]
    shown.sort(key=lambda word: not word.startswith(("model", "window", "seed", "data.subjects")))
    digest = sha256(" ".join(words).encode()).hexdigest()
    whole = f"{','.join(shown)[:120]}_{digest[:6]}"
    sweep = _parent_ if _node_ is not None and _node_._key() == "subdir" else None
    if len(whole) <= _LONGEST or (sweep and os.path.lexists(Path(str(sweep.dir), whole))):
        return whole
    # Jobs may now differ in the digest alone, so it is longer.
    while len(name := f"{','.join(shown)}_{digest[:10]}") > _LONGEST:
        shown.pop()
    return name
