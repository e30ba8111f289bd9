"""The labels and folders of a sweep's jobs, which name the values that were swept.

A job is identified by all its overrides, which it records in its folder. So it finds that folder
again when other keys are swept, and a job with another fixed override never takes it. Only a
search's budget may differ, unless it is swept, so that raising it extends the search.
"""

import json
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import count
from pathlib import Path

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from premov.cli.folders import LONGEST_JOB_NAME, effective_overrides, job_name
from premov.errors import PremovError
from premov.storage.files import shortened
from premov.storage.run_folder import RunFolder

_RECORD = ".overrides"
_BUDGET = frozenset({"tune.n_trials", "tune.timeout_min"})


def key_of(word: str) -> str:
    return word.partition("=")[0].lstrip("+~")


def path_safe(text: str) -> str:
    """Spell text for a file's name on any system. The list ``[8,4]`` becomes ``8+4``."""
    text = re.sub(r"""[\[\]{}'" ]""", "", text).replace(",", "+")
    return re.sub(r"[^\w.=+-]", "_", text).strip(".+")


@dataclass(frozen=True)
class JobNames:
    """Names the jobs of one sweep.

    ``fixed`` holds the keys that are not swept. A sweeper plugin may add keys of its own to a job.
    ``ambiguous`` holds the spellings that several swept values share.
    """

    fixed: frozenset[str] = frozenset()
    ambiguous: frozenset[str] = frozenset()

    @classmethod
    def of(cls, overrides: Sequence[Override]) -> "JobNames":
        fixed = (item.get_key_element() for item in overrides if not item.is_sweep_override())
        words = {
            f"{item.get_key_element()}={value}"
            for item in overrides
            if item.is_discrete_sweep()
            for value in item.sweep_string_iterator()
        }
        spellings = Counter(path_safe(word).casefold() for word in words)
        shared = (spelling for spelling, n_words in spellings.items() if n_words > 1)
        return cls(frozenset(map(key_of, fixed)), frozenset(shared))

    def swept(self, overrides: Sequence[str]) -> list[str]:
        return [word for word in overrides if key_of(word) not in self.fixed]

    def folder(self, overrides: Sequence[str], *, _parent_: DictConfig) -> str:
        """Resolve ``hydra.sweep.subdir``. OmegaConf passes ``hydra.sweep`` as the parent."""
        sweep_dir, words = Path(str(_parent_.dir)), effective_overrides(overrides)
        for released in (job_name(overrides, cut=False), job_name(overrides)):
            if os.path.lexists(sweep_dir / released):
                return released
        for record in sweep_dir.glob(f"*/{_RECORD}"):
            if _recorded(record.parent) == words:
                return record.parent.name
        if extended := self._with_other_budget(overrides, sweep_dir):
            return extended
        return next(
            name
            for name in self._candidates(overrides, sweep_dir)
            if _recorded(sweep_dir / name) in (None, words)
        )

    def _with_other_budget(self, overrides: Sequence[str], sweep_dir: Path) -> str | None:
        """Find the folder of the same search, with the most trials if there are several."""
        free = _BUDGET - set(map(key_of, self.swept(overrides)))
        words, found = _without(effective_overrides(overrides), free), []
        for file in sweep_dir.glob("*/study.*"):
            folder, n_trials = file.parent, 0
            with suppress(PremovError, KeyError):  # it may have no config yet
                n_trials = RunFolder(folder).config["tune"]["n_trials"]
            if (recorded := _recorded(folder)) is not None:
                is_same = _without(recorded, free) == words
            else:  # an earlier release recorded the overrides only in the name
                guesses = words, [*words, f"tune.n_trials={n_trials}"]
                is_same = any(folder.name in (job_name(w), job_name(w, cut=False)) for w in guesses)
            if is_same:
                found.append((n_trials, folder.name))
        return max(found)[1] if found else None

    def _candidates(self, overrides: Sequence[str], sweep_dir: Path) -> Iterator[str]:
        """Yield the swept values. If they are taken, add what differs from the job there."""
        words = effective_overrides(overrides)
        shown = [word for word in self.swept(overrides) if word in words]
        yield (name := self._spell(shown))
        theirs = _recorded(sweep_dir / name) or []
        shown += [word for word in words if word not in theirs and word not in shown]
        yield (name := self._spell(shown))
        yield from (f"{name}_{number}" for number in count(2))

    def _spell(self, words: Sequence[str]) -> str:
        parts = []
        for word in words:
            if (part := path_safe(word)).casefold() in self.ambiguous:
                part += f"~{sha256(word.encode()).hexdigest()[:6]}"
            parts.append(part)
        return shortened(",".join(parts) or "job", LONGEST_JOB_NAME)


def claim(folder: Path, overrides: Sequence[str]) -> bool:
    """Record the job in a folder that is not another's. Return whether the folder is this job's."""
    words = effective_overrides(overrides)
    recorded = _recorded(folder)
    if recorded == words:
        return True
    if recorded is not None and _without(recorded, _BUDGET) != _without(words, _BUDGET):
        return False
    with suppress(OSError):  # the run itself explains a folder that cannot be written
        (folder / _RECORD).write_text(json.dumps(words), "utf-8")
    return True


def _without(words: Sequence[str], keys: Collection[str]) -> list[str]:
    return [word for word in words if key_of(word) not in keys]


def _recorded(folder: Path) -> list[str] | None:
    try:
        return list(json.loads((folder / _RECORD).read_text("utf-8")))
    except (OSError, ValueError, TypeError):  # another copy of the sweep may be writing it
        return None
