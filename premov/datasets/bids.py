"""EEG or iEEG in BIDS, with channels or Motion-BIDS columns as targets."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from premov.datasets.base import Dataset
from premov.datasets.joining.row_choice import RowChoice
from premov.datasets.parking import Parking
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.any_eeg import checked_hints
from premov.readers.bids_layout import bids_root, bids_sidecars, entities
from premov.readers.bids_recording import read_bids
from premov.readers.eeg.formats import eeg_format, is_eeg_file
from premov.readers.folders import natural_order, visible_paths
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Bids(RowChoice, Dataset):
    """``root`` is the top of the tree, a folder within it, or one recording."""

    name = "bids"
    root: Path
    task: str | None = None
    eeg_unit: str | None = None

    def find_subjects(self) -> list[str]:
        return sorted({entities(path)["sub"] for path in self._paths()}, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        found = []
        for path in self._paths():
            if entities(path)["sub"] == subject:
                found += eeg_format(path).files(path) + bids_sidecars(path, self._reads_motion)
        return list(dict.fromkeys(found))

    def _files_of_single_hash(self, subject: str) -> list[Path]:
        """What older run folders hashed. They are recognised only while this stays as it is."""
        top = bids_root(self._paths()[0])
        assert top is not None
        found = [*sorted(top.glob("*.*")), *visible_paths(top / f"sub-{subject}")]
        foreign = ("anat", "func", "dwi", "fmap", "meg")
        return [path for path in found if path.is_file() and path.parent.name not in foreign]

    def load(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject))

    def _load_parked(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject), parking=Parking())

    def _acquisitions(self, subject: str) -> Iterator[Acquisition]:
        paths = [path for path in self._paths() if entities(path)["sub"] == subject]
        eeg_unit = checked_hints(None, self.eeg_unit, None).eeg_unit
        return (read_bids(path, self._reads_motion, eeg_unit) for path in paths)

    @property
    def _reads_motion(self) -> bool:
        return bool(self.targets or self.trials or self.label_column)

    def _paths(self) -> list[Path]:
        candidates = [self.root] if self.root.is_file() else visible_paths(self.root)
        found = []
        for path in candidates:
            is_copy = {"derivatives", "sourcedata"} & set(path.relative_to(self.root).parts)
            if is_eeg_file(path) and bids_root(path) and not is_copy:
                found.append(path)
        if not found:
            raise PremovError(
                f"{self.root} holds no recording like sub-01/eeg/sub-01_task-reach_eeg.vhdr. "
                "Set data.root to a BIDS folder, or use data=files."
            )
        tasks = {path: entities(path).get("task", "") for path in found}
        if self.task not in (None, *tasks.values()):
            raise PremovError(
                f"{self.root} has no task {self.task}. "
                f"Set data.task to one of: {listing(sorted(set(tasks.values())))}."
            )
        return [path for path in found if self.task in (None, tasks[path])]
