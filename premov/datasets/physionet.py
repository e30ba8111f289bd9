"""PhysioNet's EEG Motor Movement/Imagery Dataset (Schalk et al., 2004)."""

import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.any_eeg import read_acquisition
from premov.readers.folders import visible_paths
from premov.recording import Recording

URL = "https://physionet.org/files/eegmmidb/1.0.0/"
IMAGINED_FISTS = (4, 8, 12)  # the runs that premov fetch downloads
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
        paths = {run: path for (name, run), path in self._paths().items() if name == subject}
        first, *others = self.assemble(
            self._read(paths[run], subject, run) for run in sorted(paths)
        )
        if missing := set(self.runs) - paths.keys():
            advice = self._download_advice(missing, subject)
            note = f"only {len(paths)} of the runs {list(self.runs)} are there; {advice}"
            first = replace(first, notes=(*first.notes, note))
        return [first, *others]

    def _read(self, path: Path, subject: str, run: int) -> Acquisition:
        try:
            return replace(read_acquisition(path), name=path.stem, subject=subject)
        except PremovError as error:
            advice = self._download_advice([run], subject)
            raise PremovError(f"{error} To replace it, {advice}") from error

    def _download_advice(self, runs: Collection[int], subject: str | None = None) -> str:
        """Say how to get these runs into ``root``, for one subject or for all."""
        advice = []
        if others := sorted(set(runs) - set(IMAGINED_FISTS)):
            folder = f"{URL}{subject}/" if subject else URL
            advice.append(f"download the runs {others} from {folder}")
        if fetched := sorted(set(runs) & set(IMAGINED_FISTS)):
            command = f"premov fetch physionet --out {shlex.quote(self.root.as_posix())}"
            if subject:
                command += f" --subjects {int(subject[1:])}"
            advice.append(f"download the runs {fetched} with: {command}")
        return " and ".join(advice)

    def _paths(self) -> dict[tuple[str, int], Path]:
        """Map each subject and run number to its file."""
        paths: dict[tuple[str, int], Path] = {}
        for subject, run, path in find_runs(self.root):
            if run not in self.runs:
                continue
            if (duplicate := paths.setdefault((subject, run), path)) != path:
                raise PremovError(
                    f"{duplicate} and {path} are one recording. Set data.root to a folder that "
                    "holds only one of them."
                )
        if not paths:
            raise PremovError(
                f"{self.root} holds no file like S010/S010R04.edf for the runs {list(self.runs)}. "
                f"Check data.root, or {self._download_advice(self.runs)}"
            )
        return paths


def find_runs(root: Path) -> list[tuple[str, int, Path]]:
    """List the subject, run number and path of each of the dataset's files below ``root``."""
    paths = visible_paths(root) if root.is_dir() else []
    return [
        (match[1], int(match[2]), path) for path in paths if (match := _FILE.fullmatch(path.name))
    ]
