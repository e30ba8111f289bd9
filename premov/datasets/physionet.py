"""PhysioNet's EEG Motor Movement/Imagery Dataset (Schalk et al., 2004)."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.readers.any_eeg import read_acquisition
from premov.readers.folders import visible_paths
from premov.recording import Recording

IMAGINED_FISTS = (4, 8, 12)
_FISTS = (3, 7, 11, *IMAGINED_FISTS)  # in the other runs, T1 and T2 are both fists and both feet
_CUES = {"active": {"T1": 1.0, "T2": 1.0}, "side": {"T1": -1.0, "T2": 1.0}}
_FILE = re.compile(r"(S\d{3})R(\d\d)\.edf")


@dataclass(frozen=True, kw_only=True)
class Physionet(Paradigm, Dataset):
    """Files like ``S010R04.edf`` at any depth below ``root``, so MNE's layout works too."""

    name = "physionet"
    root: Path
    runs: tuple[int, ...] = IMAGINED_FISTS

    def __post_init__(self) -> None:
        if self.cues is None and not self.targets:
            are_fists = bool(self.classes) or set(self.runs) <= set(_FISTS)
            expected = f"runs of one fist, from {list(_FISTS)}, or set data.cues for the others"
            require(are_fists, "data.runs", list(self.runs), expected)
            object.__setattr__(self, "cues", _CUES)
        super().__post_init__()

    def find_subjects(self) -> list[str]:
        return sorted({subject for subject, _ in self._paths()})

    def files(self, subject: str) -> list[Path]:
        return [
            path
            for (file_subject, _), path in sorted(self._paths().items())
            if file_subject == subject
        ]

    def load(self, subject: str) -> list[Recording]:
        paths = self.files(subject)
        first, *others = self.assemble(
            replace(read_acquisition(path), name=path.stem, subject=subject) for path in paths
        )
        if len(paths) < len(set(self.runs)):
            note = (
                f"only {len(paths)} of the runs {list(self.runs)} are there; premov fetch adds them"
            )
            first = replace(first, notes=(*first.notes, note))
        return [first, *others]

    def _paths(self) -> dict[tuple[str, int], Path]:
        """Map each subject and run number to its file."""
        paths: dict[tuple[str, int], Path] = {}
        for path in visible_paths(self.root) if self.root.is_dir() else ():
            if not (match := _FILE.fullmatch(path.name)) or int(match[2]) not in self.runs:
                continue
            if (duplicate := paths.setdefault((match[1], int(match[2])), path)) != path:
                raise PremovError(
                    f"{duplicate} and {path} are one recording. Set data.root to a folder that "
                    "holds only one of them."
                )
        if not paths:
            raise PremovError(
                f"{self.root} holds no file like S010/S010R04.edf for the runs {list(self.runs)}. "
                "Check data.root, or download them with: premov fetch physionet"
            )
        return paths
