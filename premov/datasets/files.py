"""A lab's own files: an amplifier's recordings, and perhaps a tracker's table beside each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.joining.table_beside import TableBeside
from premov.datasets.parking import Parking
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.any_eeg import checked_hints, read_acquisition
from premov.readers.bids_layout import bids_root, bids_sidecars
from premov.readers.eeg.formats import EEG_SUFFIXES, PLAIN_SUFFIXES, eeg_format, is_eeg_file
from premov.readers.eeg.rates import at_rate
from premov.readers.folders import natural_order, stem, visible_paths
from premov.recording import Recording


@dataclass(frozen=True)
class _Run:
    path: Path
    name: str
    subject: str
    table: Path | None


@dataclass(frozen=True, kw_only=True)
class Files(TableBeside, Dataset):
    """``root`` is one file, one subject's folder, or a folder with a folder for each subject.

    ``conf/data/files.yaml`` describes each key.
    """

    name = "files"
    root: Path
    pattern: str | None = None
    sfreq: float | None = None
    eeg_unit: str | None = None
    stream: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_hints(self.sfreq, self.eeg_unit, self.stream)
        fields = set(re.findall(r"\{(.*?)\}", self.pattern or ""))
        require(
            fields <= {"subject", "run"},
            "data.pattern",
            self.pattern,
            "a name with {subject}, {run} and *",
        )
        known = set(re.findall(r"\{(.*?)\}", self.kinematics or "")) <= {"stem", "subject", *fields}
        require(
            known, "data.kinematics", self.kinematics, "a name with {stem} or data.pattern's fields"
        )

    def find_subjects(self) -> list[str]:
        return sorted({run.subject for run in self._runs()}, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        found = []
        for run in self._runs():
            if run.subject != subject:
                continue
            found += eeg_format(run.path).files(run.path)
            if bids_root(run.path):
                found += bids_sidecars(run.path, motion=bool(self.targets) and not run.table)
            if run.table and run.table.is_file():
                found.append(run.table)
        return list(dict.fromkeys(found))

    def _files_of_single_hash(self, subject: str) -> list[Path]:
        """What older run folders hashed. They are recognised only while this stays as it is."""
        runs = [run for run in self._runs() if run.subject == subject]
        if any(bids_root(run.path) for run in runs):
            return []
        tables = [run.table for run in runs if run.table and run.table.is_file()]
        return [file for run in runs for file in eeg_format(run.path).companions(run.path)] + tables

    def load(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject))

    def _load_parked(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject), parking=Parking())

    def _acquisitions(self, subject: str) -> Iterator[Acquisition]:
        return (self._read(run) for run in self._runs() if run.subject == subject)

    def _runs(self) -> list[_Run]:
        if not self.root.exists():
            raise PremovError(f"There is no file or folder {self.root}. Check data.root.")
        if self.root.is_file() or is_eeg_file(self.root):  # an EGI recording is a folder
            top, paths = self.root.parent, [self.root]
        else:
            top, paths = self.root, [p for p in visible_paths(self.root) if self._may_be_eeg(p)]
        matching = [run for path in paths if (run := self._run_at(path, top))]
        beside = {run.table for run in matching if run.table != run.path}
        runs: dict[tuple[str, str], _Run] = {}
        for run in matching:
            if (path := run.path) in beside:  # a pattern like *.csv matches the tracker's too
                continue
            if twin := runs.get((run.subject, run.name)):
                raise PremovError(
                    f"{twin.path} and {path} look like one recording, which could then be in both "
                    f"training and test. Choose one format with \"data.pattern='*{path.suffix}'\"."
                )
            runs[run.subject, run.name] = run
        if not runs:
            wanted = (
                f"matches {self.pattern}" if self.pattern else f"ends in {', '.join(EEG_SUFFIXES)}"
            )
            raise PremovError(
                f"No file in {self.root} {wanted}. Check data.root and data.pattern. EEG in a "
                "table or a matrix needs a pattern with its suffix: \"data.pattern='*_eeg.csv'\"."
            )
        tables = [run.table for run in runs.values() if run.table]
        if len(set(tables)) < len(tables) and not self.sync:
            raise PremovError(
                f"Several recordings in {self.root} would share the table {self.kinematics}. "
                "Put {stem} in data.kinematics, or align them with data.sync."
            )
        return list(runs.values())

    def _may_be_eeg(self, path: Path) -> bool:
        """A table or a MATLAB file counts only if ``pattern`` ends in its suffix."""
        if (suffix := path.suffix.lower()) in PLAIN_SUFFIXES:
            return (self.pattern or "").lower().endswith(suffix)
        return is_eeg_file(path)

    def _run_at(self, path: Path, top: Path) -> _Run | None:
        """The file's subject, name and table, or None if ``pattern`` leaves it out."""
        relative = path.relative_to(top)
        matched = _match_pattern(self.pattern or "*", relative)
        if matched is None:
            return None
        folders = relative.parts[:-1]
        subject_by_folder = folders[0] if folders else top.resolve().name or "1"
        fields = {"subject": subject_by_folder, "stem": stem(path)} | matched
        subject = fields["subject"]
        name = "/".join([*(folder for folder in folders if folder != subject), stem(path)])
        if not self.kinematics:
            return _Run(path, name, subject, None)
        table = self.kinematics
        for field, value in fields.items():
            table = table.replace("{" + field + "}", value)
        return _Run(path, name, subject, path.parent / table)

    def _read(self, run: _Run) -> Acquisition:
        """The run's file, with its table on the EEG's clock."""
        hints = checked_hints(self.sfreq, self.eeg_unit, self.stream)
        acquisition = read_acquisition(run.path, bool(self.targets) and not run.table, hints)
        acquisition = replace(acquisition, name=run.name, subject=run.subject)
        if run.table is None:
            return acquisition
        # The table's times are the computer's, by which the amplifier may run fast or slow.
        sfreq = acquisition.raw.info["sfreq"]
        as_measured = at_rate(acquisition, acquisition.measured_sfreq or sfreq)
        return at_rate(self.join_table(as_measured, run.path, run.table), sfreq)


def _match_pattern(pattern: str, relative: Path) -> dict[str, str] | None:
    """The pattern's fields, if it matches the end of the path from a folder's start on."""
    regex = re.escape(pattern).replace(r"\*", "[^/]*")
    for field in ("subject", "run"):
        mark = rf"\{{{field}\}}"
        regex = regex.replace(mark, f"(?P<{field}>[^/]+?)", 1).replace(mark, f"(?P={field})")
    match = re.search(f"(?:^|/){regex}$", relative.as_posix(), re.IGNORECASE)
    return match.groupdict() if match else None
