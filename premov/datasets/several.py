"""The people of several sources, as one dataset."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.joining.cues import Cues
from premov.datasets.opening import open_dataset
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Several(Dataset):
    """``sources`` are datasets, or their ``data`` keys, for which ``cues`` is the default.

    A person is named after their source, as in ``physionet-S010``, or ``files2-anna`` for the
    second source of a kind.
    """

    name = "several"
    sources: tuple[Any, ...]
    cues: Cues | None = None

    def __post_init__(self) -> None:
        require(bool(self.sources), "data.sources", "empty", "a list of sources")
        object.__setattr__(self, "sources", tuple(map(self._opened, self.sources)))

    def _opened(self, source: Any) -> Dataset:
        if isinstance(source, Dataset):
            return source
        is_named = isinstance(source, dict) and ("name" in source or "_target_" in source)
        require(is_named, "One of data.sources", source, "keys like {name:files,root:FOLDER}")
        return open_dataset(**{"name": None, "cues": self.cues} | source)

    @cached_property
    def _people(self) -> dict[str, tuple[Dataset, str]]:
        people, kinds = {}, [source.name for source in self.sources]
        for i, source in enumerate(self.sources):
            number = kinds[: i + 1].count(source.name) if kinds.count(source.name) > 1 else ""
            for subject in source.chosen_subjects():
                people[f"{source.name}{number}-{subject}"] = source, subject
        return people

    def find_subjects(self) -> list[str]:
        return list(self._people)

    def load(self, subject: str) -> list[Recording]:
        source, own = self._people[subject]
        return [replace(recording, subject=subject) for recording in source.load(own)]


def owner(dataset: Dataset, subject: str) -> tuple[Dataset, str]:
    """The source that holds a person, and their name there."""
    return owner(*dataset._people[subject]) if isinstance(dataset, Several) else (dataset, subject)
