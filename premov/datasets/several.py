"""The subjects of several datasets, combined into one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.joining.cues import Cues
from premov.datasets.joining.repairs import CheckKeys
from premov.datasets.memory import InMemory, flattened
from premov.datasets.opening import is_checked, open_dataset
from premov.errors import PremovError
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Several(CheckKeys, Dataset):
    """Combined ``sources``: datasets, or their ``data`` keys.

    ``cues``, ``checks`` and ``repair`` are the defaults of the sources that are given by keys.

    A subject's name is prefixed with its source, as in ``physionet-S010``, or ``files2-anna`` for
    the second source of the same name.
    """

    name = "several"
    sources: tuple[Any, ...]
    cues: Cues | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(bool(self.sources), "data.sources", "empty", "a list of sources")
        object.__setattr__(self, "sources", tuple(map(self._open_source, self.sources)))

    def _open_source(self, source: Any) -> Dataset:
        if isinstance(source, Dataset):
            return source
        is_named = isinstance(source, dict) and ("name" in source or "_target_" in source)
        require(is_named, "One of data.sources", source, "keys like {name:files,root:FOLDER}")
        keys = {"name": None, "cues": self.cues} | source
        if is_checked(keys):
            if not self.checks:
                keys.setdefault("checks", False)
            if self.repair and isinstance(repair := keys.get("repair", {}), dict):
                keys["repair"] = self.repair | repair
        return open_dataset(**keys)

    @cached_property
    def _origins(self) -> dict[str, tuple[Dataset, str]]:
        """Each prefixed subject name, mapped to its source and its name there."""
        origins = {}
        names = [source.name for source in self.sources]
        for index, source in enumerate(self.sources):
            number = names[: index + 1].count(source.name) if names.count(source.name) > 1 else ""
            for subject in source.chosen_subjects():
                origins[f"{source.name}{number}-{subject}"] = source, subject
        return origins

    def find_subjects(self) -> list[str]:
        return list(self._origins)

    def load(self, subject: str) -> list[Recording]:
        source, source_subject = self._origins[subject]
        return [replace(recording, subject=subject) for recording in source.load(source_subject)]


def owner(dataset: Dataset, subject: str) -> tuple[Dataset, str]:
    """Return the source that holds a subject, and the subject's name in it."""
    return owner(*dataset._origins[subject]) if isinstance(dataset, Several) else (dataset, subject)


def as_dataset(data: Dataset | Recording | Sequence[Any]) -> Dataset:
    """Make one dataset of what a user gives: a dataset, several, or recordings."""
    if isinstance(data, Dataset):
        return data
    items = flattened(data)
    if items and all(isinstance(item, Recording) for item in items):
        return InMemory(recordings=tuple(items))
    for item in items:
        if not (isinstance(item, dict) and item.keys() & {"name", "_target_"}):
            require_dataset(item)
    return Several(sources=tuple(items))


def require_dataset(data: object) -> None:
    """Refuse any other object, and name the ways to make a dataset of it."""
    if not isinstance(data, Dataset):
        raise PremovError(
            f"The data is of type {type(data).__name__}, which is not a dataset. Make recordings "
            "with premov.from_raw from an MNE Raw or Epochs, or with premov.from_arrays from NumPy "
            "arrays, and give premov.InMemory(recordings=...). For files, use premov.open_dataset."
        )
