"""The base class of all datasets."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from premov.datasets.memmap_raw import memmap_recordings
from premov.errors import PremovError
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Dataset(ABC):
    """A source of recordings. Its fields are the keys of ``conf/data/<name>.yaml``.

    ``subjects`` selects subjects by name or number. The default is all of them.
    """

    name: ClassVar[str] = "own"
    subjects: tuple[str, ...] | None = None

    @abstractmethod
    def find_subjects(self) -> list[str]:
        """List all subjects in natural order, without reading any signal."""

    @abstractmethod
    def load(self, subject: str) -> list[Recording]:
        """Load one subject's recordings, in chronological order."""

    def _load_memmapped(self, subject: str) -> list[Recording]:
        """Load read-only recordings, whose EEG is moved to a temporary file if it is large."""
        return memmap_recordings(self._iter_recordings(subject))

    def _iter_recordings(self, subject: str) -> Iterable[Recording]:
        """Override this to create recordings lazily, so that only one is in memory at a time."""
        return self.load(subject)

    def files(self, subject: str) -> list[Path]:
        """List every file that `load` reads, or none.

        For premov's own datasets, this lets the cache skip `load`. Any other class is loaded on
        every run, since its code may have changed.
        """
        return []

    def chosen_subjects(self) -> list[str]:
        """List the subjects that ``subjects`` selects."""
        available = self.find_subjects()
        if self.subjects is None:
            return available
        return list(
            dict.fromkeys(match_subject(str(wanted), available) for wanted in self.subjects)
        )


def match_subject(wanted: str, available: Sequence[str]) -> str:
    """Find a subject by name, or by the one number in the name: 7 matches ``P07``."""
    if wanted in available:
        return wanted
    if wanted.isdecimal():
        numbered = [
            subject
            for subject in available
            if [int(digits) for digits in re.findall(r"\d+", subject)] == [int(wanted)]
        ]
        if len(numbered) == 1:
            return numbered[0]
    raise PremovError(
        f"There is no subject {wanted}. Set data.subjects to some of: {', '.join(available)}."
    )
