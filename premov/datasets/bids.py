"""EEG or iEEG in BIDS, with channels or Motion-BIDS columns as targets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from premov.checks.policy import Review
from premov.datasets.base import Dataset
from premov.datasets.joining.paradigm import RowChoice
from premov.datasets.joining.repairs import repair_timestamps
from premov.datasets.memmap_raw import RawSpool
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.any_eeg import checked_hints
from premov.readers.bids import bids_root, bids_sidecars, entities, read_bids
from premov.readers.eeg.formats import eeg_format, is_eeg_file
from premov.readers.folders import natural_order, visible_paths
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Bids(RowChoice, Dataset):
    """A BIDS dataset. ``root`` is the top of the tree, a folder within it, or one recording."""

    name = "bids"
    root: Path
    task: str | None = None
    eeg_unit: str | None = None

    def find_subjects(self) -> list[str]:
        return sorted({entities(path)["sub"] for path in self._paths()}, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        files = []
        for path in self._paths():
            if entities(path)["sub"] == subject:
                files += eeg_format(path).files(path) + bids_sidecars(path, self._reads_motion)
        return list(dict.fromkeys(files))

    def _files_of_single_hash(self, subject: str) -> list[Path]:
        """List the files that older run folders hashed. Changing this list breaks their check."""
        root = bids_root(self._paths()[0])
        assert root is not None
        paths = [*sorted(root.glob("*.*")), *visible_paths(root / f"sub-{subject}")]
        other_modalities = ("anat", "func", "dwi", "fmap", "meg")
        return [
            path for path in paths if path.is_file() and path.parent.name not in other_modalities
        ]

    def load(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject))

    def _load_memmapped(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject), spool=RawSpool())

    def _acquisitions(self, subject: str) -> Iterator[Acquisition]:
        paths = [path for path in self._paths() if entities(path)["sub"] == subject]
        eeg_unit = checked_hints(None, self.eeg_unit, None).eeg_unit
        return (self._read(path, eeg_unit) for path in paths)

    def _read(self, path: Path, eeg_unit: str | None) -> Acquisition:
        review = Review(self.policy, path.stem)
        retime = partial(repair_timestamps, review)
        acquisition = read_bids(path, self._reads_motion, eeg_unit, retime)
        return replace(acquisition, decisions=tuple(review.notes))

    @property
    def _reads_motion(self) -> bool:
        return bool(self.targets or self.trials or self.label_column)

    def _paths(self) -> list[Path]:
        """List the recordings of the selected task, leaving out derivatives and source data."""
        candidates = [self.root] if self.root.is_file() else visible_paths(self.root)
        paths = []
        for path in candidates:
            is_copy = {"derivatives", "sourcedata"} & set(path.relative_to(self.root).parts)
            if is_eeg_file(path) and bids_root(path) and not is_copy:
                paths.append(path)
        if not paths:
            raise PremovError(
                f"{self.root} holds no recording like sub-01/eeg/sub-01_task-reach_eeg.vhdr. "
                "Set data.root to a BIDS folder, or use data=files."
            )
        tasks = {path: entities(path).get("task", "") for path in paths}
        if self.task not in (None, *tasks.values()):
            raise PremovError(
                f"{self.root} has no task {self.task}. "
                f"Set data.task to one of: {listing(sorted(set(tasks.values())))}."
            )
        return [path for path in paths if self.task in (None, tasks[path])]
