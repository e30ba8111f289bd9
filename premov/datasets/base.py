"""What every source of recordings provides."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from premov.datasets.parking import parked
from premov.errors import PremovError
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Dataset(ABC):
    """A source of recordings. Its fields are the keys of ``conf/data/<name>.yaml``.

    ``subjects`` picks people by name or number; the default is all that are found.
    """

    name: ClassVar[str] = "own"
    subjects: tuple[str, ...] | None = None

    @abstractmethod
    def find_subjects(self) -> list[str]:
        """Everyone that the source holds, in natural order, without reading any signal."""

    @abstractmethod
    def load(self, subject: str) -> list[Recording]:
        """One person's recordings, in the order in which they were made."""

    def _load_parked(self, subject: str) -> list[Recording]:
        """As `load`, for reading only. A source with large recordings parks each as it is made."""
        return parked(self._one_by_one(subject))

    def _one_by_one(self, subject: str) -> Iterable[Recording]:
        return self.load(subject)

    def files(self, subject: str) -> list[Path]:
        """Every file that `load` reads, or none.

        For premov's own sources, naming them lets the cache skip `load`. Any other class is loaded
        for every run, since its code may have changed.
        """
        return []

    def chosen_subjects(self) -> list[str]:
        found = self.find_subjects()
        if self.subjects is None:
            return found
        return list(dict.fromkeys(match_subject(str(wanted), found) for wanted in self.subjects))


def match_subject(wanted: str, found: Sequence[str]) -> str:
    if wanted in found:
        return wanted
    if wanted.isdecimal():
        numbered = [s for s in found if [int(n) for n in re.findall(r"\d+", s)] == [int(wanted)]]
        if len(numbered) == 1:
            return numbered[0]
    raise PremovError(
        f"There is no subject {wanted}. Set data.subjects to some of: {', '.join(found)}."
    )
